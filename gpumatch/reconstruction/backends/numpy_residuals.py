"""The ``Residuals`` of the NumPy back end, against which the kernels are tested."""

from collections.abc import Sequence

import numpy as np

from ...checks import Array
from ...matching.frame import RayArrays
from ...vectors import sample_step
from ..images.background import pixels_of
from ..images.preprocessing import Preprocessed
from ..optics.otf import Otf
from ..optics.ray_table import RayTable
from ..optics.rig import Projection
from ..units import CACHE_CELLS, IGNORED
from .numpy_particles import TINY, Imaging, shake_particles
from .numpy_peaks import fit_peaks, list_peaks, start_particles, trace_peaks
from .numpy_spots import add_spots, loaded, moments_of
from .numpy_streaks import shake_streaks
from .residuals import (
    DROPPED,
    MOVING,
    PARTICLE,
    RESTING,
    VIEW,
    ImageLayout,
    NewParticles,
    Peaks,
    ShakeSettings,
)

END_TO_END = np.float32(0.7)  # as in kernels/reconstruction/duplicates.cu
FAINT_REST = 0.35
REST_REACH = np.float32(3)
CELL_BITS = 10  # of a cell's code, for each axis


class NumpyResiduals:
    """The ``Residuals`` in plain NumPy."""

    def __init__(self, images: Sequence[Preprocessed]) -> None:
        self.layout = ImageLayout(images)
        self._images = np.full(self.layout.pixels, IGNORED, np.int32)
        for camera, image in enumerate(images):
            self.layout.image_in(self._images, camera)[:] = loaded(image)
        self._particles = np.zeros(0, PARTICLE)
        self._views = np.zeros((0, len(images)), VIEW)

    def _replace(self, rows: Array, views: Array) -> None:
        """Put some particles' former spots back into the images, and subtract their new ones."""
        add_spots(self._images, self.layout.sensors, self._views["spot"][rows], 1)
        add_spots(self._images, self.layout.sensors, views["spot"], -1)
        self._views[rows] = views

    def use(self, projection: Projection, otf: Otf) -> None:
        self._imaging = Imaging(projection, otf, self.layout.sensors, self._images)
        rows = np.flatnonzero(self._particles["state"] != DROPPED)
        views = self._views[rows]
        self._imaging.reshape(self._particles[rows], views)
        self._replace(rows, views)

    @property
    def count(self) -> int:
        return len(self._particles)

    def peaks(self, thresholds: Array) -> Peaks:
        listed = []
        for camera, sensor in enumerate(self.layout.sensors):
            pixels = self.layout.image_in(self._images, camera)
            tiles = thresholds[sensor["first_tile"] :][: sensor["rows"] * sensor["columns"]]
            per_pixel = pixels_of(tiles.reshape(sensor["rows"], -1), pixels.shape)
            listed.append(list_peaks(pixels, per_pixel))
        counts = np.array(list(map(len, listed)))
        columns = np.arange(len(counts), dtype=np.uint8).repeat(counts)
        return Peaks(counts, *fit_peaks(np.vstack(listed)), columns)

    def rays(self, peaks: Peaks, table: RayTable) -> RayArrays:
        lines = trace_peaks(np.asarray(peaks.places), np.asarray(peaks.columns), table)
        return RayArrays(peaks.counts, *lines, peaks.heights, peaks.columns)

    def add_matches(self, new_particles: NewParticles) -> None:
        self._add(start_particles(new_particles), None, new_particles.streaks)

    def add_tracked(self, particles: Array, intensities: Array, streaks: Array | None) -> None:
        self._add(particles, intensities, streaks)

    def _add(self, particles: Array, intensities: Array | None, streaks: Array | None) -> None:
        by_place = _cell_codes(particles["position"], CACHE_CELLS).argsort(kind="stable")
        particles = particles[by_place]
        views = np.zeros((len(particles), self.layout.cameras), VIEW)
        if streaks is not None:
            self._imaging.lengthen_streaks(particles, streaks[by_place], views)
        self._imaging.place(
            particles, None if intensities is None else intensities[by_place], views
        )
        add_spots(self._images, self.layout.sensors, views["spot"], -1)
        self._particles = np.concatenate([self._particles, particles])
        self._views = np.concatenate([self._views, views])

    def shake(self, settings: ShakeSettings, batches: int) -> None:
        for first in range(batches):
            states = self._particles["state"][first::batches]
            is_shaken = (states == MOVING) | ((states == RESTING) & settings.wake)
            rows = first + batches * np.flatnonzero(is_shaken)
            particles = self._particles[rows]
            views = self._views[rows]
            moments = moments_of(self._images, self.layout.sensors, views)
            shake_particles(self._imaging, settings, particles, views, moments)
            self._particles[rows] = particles
            changed = particles["state"] != RESTING
            self._replace(rows[changed], views[changed])

    def shake_streaks(self, batches: int) -> None:
        for first in range(batches):
            states = self._particles["state"][first::batches]
            rows = first + batches * np.flatnonzero(states != DROPPED)
            particles = self._particles[rows]
            views = self._views[rows]
            changed = shake_streaks(self._imaging, particles, views)
            self._particles[rows] = particles
            self._replace(rows[changed], views[changed])

    def tidy(self, cells: float, reach: float, pixels: float) -> None:
        kept = np.flatnonzero(self._particles["state"] != DROPPED)
        kept = kept[_cell_codes(self._particles["position"][kept], cells).argsort(kind="stable")]
        self._particles = self._particles[kept]
        self._views = self._views[kept]
        rows = _duplicates(self._particles, self._views, reach, pixels)
        self._particles["state"][rows] = DROPPED
        views = self._views[rows]
        views["spot"]["strips"] = 0
        self._replace(rows, views)

    def particles(self) -> tuple[Array, Array]:
        return self._particles.copy(), self._views.copy()

    def sample(self, most: int) -> tuple[Array, Array, Array]:
        step = sample_step(self.count, most)
        views = self._views[::step].copy()
        moments = moments_of(self._images, self.layout.sensors, views)
        return self._particles[::step].copy(), views, moments

    def residual(self) -> Array:
        return self._images.copy()


def _cell_codes(positions: Array, cells: float) -> Array:
    """The indices of the cells of (n, 3) positions, with their bits interleaved."""
    indices = ((positions + 1) * np.float32(cells)).clip(0, 2**CELL_BITS - 1).astype(int)
    codes = np.zeros(len(positions), int)
    for bit in range(CELL_BITS):
        codes |= ((indices >> bit & 1) << (3 * bit + np.arange(3))).sum(axis=1)
    return codes


def _duplicates(particles: Array, views: Array, reach: float, pixels: float) -> Array:
    """The rows of the particles that look like an older one, or like a part of a streak.

    That lies within ``reach`` on each axis.
    """
    from scipy.spatial import KDTree

    positions = particles["position"]
    first, second = KDTree(positions).query_pairs(2 * reach, np.inf, output_type="ndarray").T
    is_near = (np.abs(positions[first] - positions[second]) <= np.float32(reach)).all(axis=1)
    iterations, brightness = particles["iteration"], particles["brightness"]
    is_streaked = np.count_nonzero(views["streak"][:, 0], axis=1) > 0
    first_is_rest = is_streaked[second] & (brightness[first] < FAINT_REST * brightness[second])
    second_is_rest = is_streaked[first] & (brightness[second] < FAINT_REST * brightness[first])
    first_gives_way = first_is_rest | (~second_is_rest & (iterations[first] > iterations[second]))
    weaker = np.where(first_gives_way, first, second)
    one, two = views[weaker], views[first + second - weaker]
    du = one["spot"]["u"] - two["spot"]["u"]
    dv = one["spot"]["v"] - two["spot"]["v"]
    are_opposed = (one["streak"] * two["streak"]).sum(axis=2, keepdims=True) < 0
    both = (one["streak"] + np.where(are_opposed, -two["streak"], two["streak"])) / 2
    u, v = np.moveaxis(both, 2, 0)
    along = ((du * u + dv * v) / (u * u + v * v + TINY)).clip(-1, 1)
    is_rest = (first_is_rest | second_is_rest)[:, None]
    along *= (np.abs(along) >= END_TO_END) | is_rest
    du -= along * u
    dv -= along * v
    both_seen = (one["spot"]["strips"] > 0) & (two["spot"]["strips"] > 0)
    limits = np.where(is_rest, REST_REACH * np.float32(pixels), np.float32(pixels))
    look_apart = (both_seen & (du * du + dv * dv > limits * limits)).any(axis=1)
    return np.unique(weaker[is_near & ~look_apart])
