"""How far each camera has moved in one frame, from the disparities of its brightest peaks.

All tuples of those peaks within a wide tolerance are found. The true ones share one set of
disparities, so they form a cluster among the chance ones. That tells the shifts, apart from those
that a movement of the whole cloud would give too.
"""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...devices.resident import on_host
from ...errors import TooManyCandidates
from ...matching.engine import Engine
from ...matching.frame import RayArrays, publish
from ...matching.settings import Settings
from ...rays import Rays
from ..optics.rig import Rig


@dataclass(frozen=True)
class CameraShiftParameters:
    """Lengths are in pixels."""

    tolerance: float = 4.2  # which admits a shift of 3 px along both axes
    pixels_per_peak: int = 1600  # taken at first, so that chance gives few tuples; then doubled
    first_peaks: tuple[int, int] = (60, 1000)  # of a camera, at least and at most
    most_tuples: int = 40_000  # beyond which no more peaks are taken; doubling gives 16 times more
    cell: float = 1  # in which disparities are counted, to find the cluster roughly
    tried_cells: int = 6  # the fullest, as a cluster may straddle several
    radius: float = 0.65  # of the cluster, over all cameras; detection errs by 0.1 to 0.2 each
    steps: int = 4  # towards the middle of the cluster
    fewest: int = 15  # tuples in it
    contrast: float = 4  # its density over that of the shell out to twice its radius
    least_shift: float = 0.15  # perspective and lens errors give less to a steady camera
    standard_errors: float = 4  # by which a shift must exceed its noise
    alone: float = 0.15  # of the disparities: what may be left if one camera alone has moved


SHIFT = CameraShiftParameters()


def find_shifts(engine: Engine, settings: Settings, rig: Rig, peaks: RayArrays) -> Array | None:
    """(cameras, 2) shifts of the images, or None if the cameras are steady or it cannot be told.

    ``settings`` have the wide tolerance.
    """
    cameras = len(rig.cameras)
    if cameras < 3 or peaks.counts.min() < SHIFT.fewest:
        return None
    taken = int(np.clip(np.prod(rig.shapes[0]) // SHIFT.pixels_per_peak, *SHIFT.first_peaks))
    origins, directions, heights = on_host(peaks.origins, peaks.directions, peaks.sizes)
    while True:
        rows, columns = _brightest(heights, peaks.counts, taken)
        brightest = Rays(origins[rows], directions[rows], columns)
        finder = engine.finder(brightest, settings)
        try:
            tuples = publish(brightest, finder.frame, finder.find_all(cameras))
        except TooManyCandidates:
            return None
        disparities, slopes = rig.disparities(brightest, tuples)
        cluster = _cluster(disparities, slopes)
        if cluster is not None:
            return _shifts_from(disparities[cluster], slopes[cluster])
        if len(brightest) == len(peaks) or len(tuples) > SHIFT.most_tuples:
            return None
        taken *= 2


def _brightest(heights: Array, counts: Array, wanted: int) -> tuple[Array, Array]:
    """The rows of so many peaks of each camera, with all that tie, and their cameras."""
    rows = []
    for first, count in zip(counts.cumsum() - counts, counts):
        camera_heights = heights[first : first + count]
        rank = max(count - wanted, 0)
        rows.append(
            first + np.flatnonzero(camera_heights >= np.partition(camera_heights, rank)[rank])
        )
    return np.concatenate(rows), np.arange(len(rows)).repeat(list(map(len, rows)))


def _visible_axes(slopes: Array) -> Array:
    """(2 cameras, 2 cameras - 3): a basis of the shifts that no movement of the cloud gives."""
    return np.linalg.svd(slopes.mean(axis=0)).U[:, 3:]


def _cluster(disparities: Array, slopes: Array) -> Array | None:
    """The rows of (n, 2 cameras) disparities that lie together, far beyond chance."""
    if len(disparities) < SHIFT.fewest:
        return None
    points = np.einsum("ni,ij->nj", disparities, _visible_axes(slopes))
    cells = np.rint(points / SHIFT.cell).astype(np.int64)
    side = 2 * int(np.abs(cells).max()) + 1
    codes = (cells * side ** np.arange(cells.shape[1])).sum(axis=1)  # wrapping only mixes cells
    _, cell_of, counts = np.unique(codes, return_inverse=True, return_counts=True)
    fullest = np.argsort(-counts, kind="stable")[: SHIFT.tried_cells]
    climbed = [_distances_from_mode(points, cell_of == cell) for cell in fullest]
    distances = max(climbed, key=lambda each: np.count_nonzero(each < SHIFT.radius))
    inside = np.flatnonzero(distances < SHIFT.radius)
    in_shell = np.count_nonzero(distances < 2 * SHIFT.radius) - len(inside)
    by_chance = in_shell / (2 ** points.shape[1] - 1)
    return inside if len(inside) >= SHIFT.fewest + SHIFT.contrast * by_chance else None


def _distances_from_mode(points: Array, members: Array) -> Array:
    """All points' distances from their mode, after a mean shift from among the members."""
    for _ in range(SHIFT.steps):
        offsets = points - points[members].mean(axis=0)
        distances = np.sqrt(np.einsum("ni,ni->n", offsets, offsets))
        members = distances <= max(SHIFT.radius, distances.min())
    return distances


def _shifts_from(disparities: Array, slopes: Array) -> Array | None:
    """The shift of one camera if that explains the true tuples, or else the smallest that do."""
    axes = _visible_axes(slopes)
    points = np.einsum("ni,ij->nj", disparities, axes)
    middle = np.median(points, axis=0)
    size = float(np.linalg.norm(middle))
    noise = np.sqrt(points.var(axis=0).sum() / len(points))
    if size < max(SHIFT.least_shift, SHIFT.standard_errors * noise):
        return None
    each_camera = axes.reshape(-1, 2, axes.shape[1])
    alone = [
        np.linalg.lstsq(camera_slopes.T, middle, rcond=None)[0] for camera_slopes in each_camera
    ]
    left = [
        np.linalg.norm(camera_slopes.T @ shift - middle)
        for camera_slopes, shift in zip(each_camera, alone)
    ]
    mover = int(np.argmin(left))
    if left[mover] > SHIFT.alone * size or np.abs(alone[mover]).max() > SHIFT.tolerance:
        return each_camera @ middle
    shifts = np.zeros((len(each_camera), 2))
    shifts[mover] = alone[mover]
    return shifts
