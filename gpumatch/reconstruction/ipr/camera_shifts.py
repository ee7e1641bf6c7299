"""How far each camera has moved in one frame, from the disparities of its brightest peaks.

All tuples of those peaks within a wide tolerance are found. The true ones share one set of
disparities, so they form a cluster among the chance ones. That tells the shifts, apart from those
that a movement of the whole cloud would give too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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
    weakest: float = 0.1  # of the best told sum; a weaker one is a movement of the cloud
    alone: float = 0.15  # of the disparities: what may be left if one camera alone has moved


SHIFT = CameraShiftParameters()


class Disagreement(NamedTuple):
    """What some cameras show of the shifts: m sums that no movement of the cloud gives."""

    axes: Array  # (2 cameras, m), with zeros for the other cameras
    values: Array  # (m,)
    variance: float  # of those, in all


def find_shifts(
    engine: Engine, settings: Settings, rig: Rig, peaks: RayArrays, groups: Sequence[Sequence[int]]
) -> Array | None:
    """(cameras, 2) shifts of the images, or None if the cameras are steady or it cannot be told.

    ``settings`` have the wide tolerance. Each of the ``groups`` of cameras shares some places.
    """
    usable = [
        each for each in groups if each[2:] and peaks.counts[list(each)].min() >= SHIFT.fewest
    ]
    if not usable:
        return None
    lines = on_host(peaks.origins, peaks.directions, peaks.sizes)
    found = [_disagreement(engine, settings, rig, lines, peaks.counts, group) for group in usable]
    if not (told := list(filter(None, found))):
        return None
    axes, values, variances = zip(*told)
    return _shifts_from(Disagreement(np.hstack(axes), np.hstack(values), sum(variances)))


def _disagreement(
    engine: Engine,
    settings: Settings,
    rig: Rig,
    lines: Sequence[Array],
    counts: Array,
    group: Sequence[int],
) -> Disagreement | None:
    """What the brightest peaks of one group show, if they form a cluster."""
    origins, directions, heights = lines
    settings = replace(settings, min_cameras=len(group))
    taken = int(np.clip(np.prod(rig.shapes[0]) // SHIFT.pixels_per_peak, *SHIFT.first_peaks))
    while True:
        rows, columns = _brightest(heights, counts, group, taken)
        brightest = Rays(origins[rows], directions[rows], columns)
        finder = engine.finder(brightest, settings)
        try:
            tuples = publish(brightest, finder.frame, finder.find_all(len(group)))
        except TooManyCandidates:
            return None
        disparities, slopes = rig.disparities(brightest, tuples)
        if (cluster := _cluster(disparities, slopes)) is not None:
            break
        if taken >= counts[list(group)].max() or len(tuples) > SHIFT.most_tuples:
            return None
        taken *= 2
    visible = _visible_axes(slopes[cluster])
    points = np.einsum("ni,ij->nj", disparities[cluster], visible)
    axes = np.zeros((len(counts), 2, visible.shape[1]))
    axes[list(group)] = visible.reshape(len(group), 2, -1)
    variance = points.var(axis=0).sum() / len(points)
    return Disagreement(axes.reshape(2 * len(counts), -1), np.median(points, axis=0), variance)


def _brightest(
    heights: Array, counts: Array, group: Sequence[int], wanted: int
) -> tuple[Array, Array]:
    """The rows of so many peaks of each camera of a group, with all that tie, and their cameras."""
    rows = []
    for camera in group:
        first = counts[:camera].sum()
        camera_heights = heights[first : first + counts[camera]]
        rank = max(counts[camera] - wanted, 0)
        least = np.partition(camera_heights, rank)[rank]
        rows.append(first + np.flatnonzero(camera_heights >= least))
    return np.concatenate(rows), np.repeat(group, list(map(len, rows)))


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


def _shifts_from(disagreement: Disagreement) -> Array | None:
    """The shift of one camera if that explains the true tuples, or else the smallest that do."""
    axes, middle, variance = disagreement
    size = float(np.linalg.norm(middle))
    noise = np.sqrt(variance)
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
        return np.linalg.lstsq(axes.T, middle, rcond=SHIFT.weakest)[0].reshape(-1, 2)
    shifts = np.zeros((len(each_camera), 2))
    shifts[mover] = alone[mover]
    return shifts
