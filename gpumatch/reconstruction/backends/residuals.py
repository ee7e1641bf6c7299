"""The residual images and the particles, as the kernels and their NumPy reference hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array
from ...matching.frame import Candidates, OrderedFrame, RayArrays
from ..images.preprocessing import Preprocessed
from ..optics.otf import Otf
from ..optics.ray_table import RayTable
from ..optics.rig import Projection
from ..units import MARGIN, SEGMENT, STRIP, TILE, TYPICAL_PEAK

DROPPED, MOVING, RESTING = range(3)
# The iterations in which tracks' particles count as found, so that the older of two wins.
ESTABLISHED = -2
YOUNG = -1
STREAK_SUMS = 5  # that a view tells of its streak

# The structs of kernels/reconstruction, which explains their fields.
PARTICLE = np.dtype(
    [
        ("position", "f4", 3),
        ("brightness", "f4"),
        ("misfit", "f4"),
        ("iteration", "i4"),
        ("state", "i4"),
        ("track", "i4"),
    ]
)
SPOT = np.dtype(
    [
        *((name, "f4") for name in ("u", "v", "peak", "uu", "uv", "vv", "ridge_u", "ridge_v")),
        ("half_rows", "i4"),
        ("strips", "i4"),
    ]
)
VIEW = np.dtype(
    [
        ("spot", SPOT),
        ("intensity", "f4"),
        ("gain", "f4"),
        ("area", "f4"),
        ("full_strips", "i4"),
        ("streak", "f4", 2),
    ]
)
SENSOR = np.dtype(
    [
        (name, "i4")
        for name in (
            "first",
            "pitch",
            "width",
            "height",
            "columns",
            "rows",
            "first_tile",
            "is_masked",
        )
    ]
)


class ImageLayout:
    """Where each camera's image lies in the buffer of all."""

    def __init__(self, images: Sequence[Preprocessed]) -> None:
        self.cameras = len(images)
        sensors = self.sensors = np.zeros(len(images), SENSOR)
        sensors["height"], sensors["width"] = np.transpose([image.grey.shape for image in images])
        sensors["columns"] = -(-sensors["width"] // TILE)
        sensors["rows"] = -(-sensors["height"] // TILE)
        sensors["pitch"] = TILE * sensors["columns"] + 2 * MARGIN
        pixels = sensors["pitch"] * (TILE * sensors["rows"] + 2 * MARGIN)
        tiles = sensors["columns"] * sensors["rows"]
        sensors["first"] = pixels.cumsum() - pixels
        sensors["first_tile"] = tiles.cumsum() - tiles
        sensors["is_masked"] = [image.is_masked for image in images]
        self.pixels = int(pixels.sum())

    def threads(self, camera: int) -> int:
        """The threads of a launch that gives a team each segment of one camera's image."""
        sensor = self.sensors[camera]
        return int(sensor["width"]) * int(sensor["height"]) * STRIP // SEGMENT

    def image_in(self, images: Array, camera: int) -> Array:
        """A view of one camera's pixels in the buffer of all."""
        first, pitch, width, height, *_ = self.sensors[camera].tolist()
        rows = images[first + MARGIN * pitch :][: height * pitch].reshape(height, pitch)
        return rows[:, MARGIN : MARGIN + width]


@dataclass(frozen=True)
class ShakeSettings:
    """How particles are shaken and judged. Intensities are in the residual images' units."""

    # The share of a Gauss-Newton step that is taken, as neighbours step at the same time.
    damping: float = 0.9
    longest_step: float = 0.3  # px; a spot's slope tells nothing of longer ones
    intensity_damping: float = 0.9  # the same share, for intensities
    coupling: float = 0.25  # how far an intensity moves towards the particle's others, in a step
    penalty: float = 0.01 * TYPICAL_PEAK**2  # over its brightness: what a particle loses in a step
    highest_ratio: float = 3  # of an intensity to the brightness; more is another's light
    faintest: float = 0  # the least brightness
    dimmest: float = 0.25  # of the brightness: an intensity below it counts as dark
    fewest_views: int = 3  # that are not dark
    most_dark: int = 0  # where all cameras see a particle, and in proportion where fewer do
    hidden_views_allowed: int = 0  # further dark views that a tracked particle may have
    rest: float = 0.012  # px, and the share of the intensity: a change that is not worth drawing
    wake: bool = False  # the particles at rest are shaken too
    prune: bool = False  # those that fail are dropped


@dataclass(frozen=True, eq=False)
class Peaks:
    """The peaks of all images, camera by camera, in any order. The arrays may lie on a device."""

    counts: Array  # (cameras,)
    places: ArrayLike  # (n, 2), from the centre of the first pixel
    heights: ArrayLike  # (n,)
    columns: ArrayLike  # (n,) uint8: each one's camera


@dataclass(frozen=True, eq=False)
class NewParticles:
    """Matches that become particles. The sizes of the frame's rays are their peaks' heights."""

    frame: OrderedFrame
    matches: Candidates
    centre: Array  # of the volume
    unit: float  # its half diagonal
    share: float  # of a match's lowest peak, which is its brightness
    iteration: int
    streaks: Array | None = None  # (n, 3) float32: their likely ways while the shutter is open


def pixels_of_spots(spots: Array) -> Array:
    """(..., 2) places of ``SPOT`` records, counted from the centre of the first pixel."""
    return np.stack([spots["u"], spots["v"]], axis=-1).astype(float) - MARGIN


class Residuals(Protocol):
    """One frame's residual images, and the particles that have been subtracted from them."""

    layout: ImageLayout

    def use(self, projection: Projection, otf: Otf) -> None:
        """Draw all spots with these from now on, the present ones too."""

    @property
    def count(self) -> int:
        """The number of particles. The dropped ones count until the next ``tidy``."""

    def peaks(self, thresholds: Array) -> Peaks:
        """Find the peaks that reach their tile's int32 threshold."""

    def rays(self, peaks: Peaks, table: RayTable) -> RayArrays:
        """Trace the rays through the peaks, with their heights as sizes."""

    def add_matches(self, new_particles: NewParticles) -> None:
        """Subtract more particles."""

    def add_tracked(self, particles: Array, intensities: Array, streaks: Array | None) -> None:
        """Subtract predicted ``PARTICLE`` records, with (n, cameras) float32 intensities.

        ``streaks`` are their (n, 3) float32 ways while the shutter is open.
        """

    def shake(self, settings: ShakeSettings, batches: int) -> None:
        """One step of all particles. Each batch sees what those before it have done."""

    def shake_streaks(self, batches: int) -> None:
        """One step of all particles' streaks."""

    def tidy(self, cells: float, reach: float, pixels: float) -> None:
        """Forget dropped particles, sort the others by place, and drop duplicates."""

    def particles(self) -> tuple[Array, Array]:
        """The ``PARTICLE`` and the (n, cameras) ``VIEW`` records. They hold until the next step."""

    def sample(self, most: int) -> tuple[Array, Array, Array]:
        """The records of at most so many particles, and their (n, cameras, 6) int32 moments."""

    def residual(self) -> Array:
        """The whole buffer of images."""
