"""Which voxels each ray visits."""

import numpy as np

from ...checks import Array
from .ragged import spread

FAR = 1e300  # along a ray; unlike infinity, it can be multiplied by a speed of zero


def traverse(
    rays: Array, numbers: Array, planes: list[Array], layers: range, reach: float
) -> tuple[Array, Array]:
    """Pairs of a ray's number and a voxel (x, y, z) with x in ``layers``.

    A ray visits a voxel if it spends a positive length in it, after the voxel is widened by
    ``reach``. Each axis in turn cuts the stretches of ray found so far into one stretch per cell.
    """
    ranges = [layers, range(len(planes[1]) - 1), range(len(planes[2]) - 1)]
    enter = np.full(len(numbers), -FAR)
    leave = np.minimum(rays[numbers, 6] + reach, FAR)
    for axis, cells in enumerate(ranges):
        low = planes[axis][cells.start] - reach
        high = planes[axis][cells.stop] + reach
        numbers, enter, leave, _ = _clip(rays, axis, numbers, enter, leave, low, high, True)

    voxels = np.empty((len(numbers), 0), np.int64)
    for axis, cells in enumerate(ranges):
        ends = rays[numbers, axis] + rays[numbers, 3 + axis] * np.array([enter, leave])
        # These bounds are a cell too wide on each side; the times decide.
        first = np.maximum(planes[axis].searchsorted(ends.min(axis=0) - reach) - 2, cells.start)
        end = np.minimum(planes[axis].searchsorted(ends.max(axis=0) + reach) + 1, cells.stop)
        stretch, cell = spread(first, end)
        bounds = (
            planes[axis][cell] - reach,
            planes[axis][cell + 1] + reach,
            cell == len(planes[axis]) - 2,
        )
        numbers, enter, leave, kept = _clip(
            rays, axis, numbers[stretch], enter[stretch], leave[stretch], *bounds
        )
        voxels = np.column_stack([voxels[stretch[kept]], cell[kept]])
    return numbers, voxels


def _clip(
    rays: Array,
    axis: int,
    numbers: Array,
    enter: Array,
    leave: Array,
    low: Array,
    high: Array,
    closed: Array | bool,
) -> tuple[Array, Array, Array, Array]:
    """Cut stretches down to between two planes.

    A ray that lies in the upper one is outside, unless ``closed``.
    """
    foot = rays[numbers, axis]
    speed = rays[numbers, 3 + axis]
    with np.errstate(all="ignore"):
        a = (low - foot) / speed
        b = (high - foot) / speed
    enter = np.where(speed == 0, enter, np.maximum(enter, np.minimum(a, b)))
    leave = np.where(speed == 0, leave, np.minimum(leave, np.maximum(a, b)))
    between = (low <= foot) & ((foot < high) | ((foot == high) & closed))
    kept = (enter < leave) & ((speed != 0) | between)
    return numbers[kept], enter[kept], leave[kept], kept
