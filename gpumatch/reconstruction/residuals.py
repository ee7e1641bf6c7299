"""The residual images and the particles, as the kernels and their NumPy reference both
hold them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..checks import Array
from .preprocessing import Preprocessed
from .units import PHASES

DROPPED, MOVING, RESTING = range(3)
PARTICLE = np.dtype(
    [
        ("position", "f4", 3),
        ("brightness", "f4"),
        ("miss", "f4"),
        ("round", "i4"),
        ("state", "i4"),
        ("spare", "i4"),
    ]
)
WINDOW = 3.1  # spot widths, beyond which a spot is under 1% of its peak


class ImageLayout:
    """Where each camera's image lies in the buffer of all, and its spots' profiles."""

    def __init__(self, images: Sequence[Preprocessed]) -> None:
        shapes = [image.grey.shape for image in images]
        widths = np.array([image.widths for image in images])
        self.cameras = len(shapes)
        self.side = 2 * max(2, math.ceil(WINDOW * widths.max()))
        self.taps = -(-self.side // 4) * 4
        self.margin = self.taps
        heights, pitches = (np.array(shapes) + 2 * self.margin).T
        ends = np.cumsum(heights * pitches)
        self.pixels = int(ends[-1])
        self.sensors = np.column_stack(
            [ends - heights * pitches, pitches, np.array(shapes)[:, ::-1]]
        ).astype(np.int32)
        # Computed here once, since exp differs between devices.
        offsets = np.arange(self.taps) + 1 - self.side // 2 - np.arange(PHASES)[:, None] / PHASES
        sigma = widths[:, :, None, None]
        values = np.exp(-0.5 * np.square(offsets / sigma)) * (np.arange(self.taps) < self.side)
        values[values < 1e-6] = 0
        slopes = values * offsets / sigma**2
        sums = [np.square(each).sum(axis=3, keepdims=True) for each in (values, slopes)]
        self.profiles = np.concatenate([values, slopes, *sums, *sums], axis=3).astype(np.float32)

    def image_in(self, images: Array, camera: int) -> Array:
        """A view of one camera's pixels in the buffer of all."""
        first, pitch, width, height = self.sensors[camera].tolist()
        return images[first + self.margin * pitch :][: height * pitch].reshape(height, pitch)[
            :, self.margin :
        ][:, :width]


@dataclass(frozen=True)
class ShakeSettings:
    """As in kernels/reconstruction/particles.cu."""

    stride: float
    longest_step: float
    peak_stride: float
    pull: float
    tax: float
    cap: float
    faintest: float
    dimmest: float
    fewest_views: int
    most_dark: int
    wake: bool = False
    prune: bool = False


@dataclass(frozen=True, eq=False)
class Projection:
    maps: Array  # (cameras, map size) float32
    degree: int
    half: Array  # of the volume, in units of its half diagonal


class Residuals(Protocol):
    """One frame's residual images, and the particles that have been subtracted from them."""

    def peaks(self, thresholds: Sequence[int]) -> list[Array]:
        """Each camera's rows of ``list_peaks``."""

    def add(self, found: Array, iteration: int, projection: Projection) -> None:
        """Subtract more particles: (n, 4) float32 positions and peaks."""

    def shake(self, rules: ShakeSettings, projection: Projection) -> None:
        """One step of all particles."""

    def tidy(self, cells: float, reach: float, nearest: int) -> int:
        """Forget dropped particles, sort the others by place, and drop twins.

        Returns the count before the last.
        """

    def particles(self) -> tuple[Array, Array]:
        """Their records, and their spots (n, cameras, 6)."""

    def residual(self) -> Array:
        """The whole buffer of images."""
