"""The point of least squared distance to each tuple of rays, and whether that makes it a candidate.

The operations and their order are those of kernels/matching/fit.cu, so the results agree bit for
bit.
"""

import itertools

import numpy as np

from ...checks import Array
from ...vectors import dot
from ..frame import Candidates, OrderedFrame
from ..settings import Limits

PARALLEL = 1e-12  # the determinant at or below which rays have no point


def fit(frame: OrderedFrame, rows: Array, limits: Limits) -> tuple[Array, Array, Candidates]:
    """Which rows pass, their points relative to the centre, and those rows as candidates."""
    rays = frame.rays
    with np.errstate(all="ignore"):
        points, passed = solve(rays, rows, frame.weights)
        passed &= _in_volume(points, limits)
        total = np.zeros(len(rows))
        smallest = np.full(len(rows), np.inf)
        largest = np.zeros(len(rows))
        for column, tolerance, weight in zip(rows.T, frame.tolerances, frame.weights):
            at = np.flatnonzero(column >= 0)
            ray = rays[column[at]]
            along, squared = _offsets(points[at] - ray[:, :3], ray[:, 3:6])
            passed[at] &= (squared <= tolerance * tolerance) & (along <= ray[:, 6])
            total[at] += weight * squared
            smallest[at] = np.minimum(smallest[at], ray[:, 7])
            largest[at] = np.maximum(largest[at], ray[:, 7])
        errors = np.sqrt(total / (rows >= 0).sum(axis=1))
        passed &= (largest <= smallest * limits.max_size_ratio) & (errors < limits.max_error)
    if limits.min_sine_squared > 0:
        passed &= _is_wide(rays, rows, limits.min_sine_squared)
    fits = np.column_stack([points[passed] + limits.centre, errors[passed]])
    return passed, points[passed], Candidates(rows[passed], fits)


def solve(rays: Array, rows: Array, weights: Array) -> tuple[Array, Array]:
    """Solve (sum of projectors) point = (sum of feet) by cofactors.

    Also tells where that is possible.
    """
    sums = np.zeros((9, len(rows)))
    for column, weight in zip(rows.T, weights):
        at = np.flatnonzero(column >= 0)
        x, y, z, u, v, w = rays[column[at], :6].T
        sums[:, at] += weight * np.array(
            [1 - u * u, 1 - v * v, 1 - w * w, -(u * v), -(u * w), -(v * w), x, y, z]
        )
    xx, yy, zz, xy, xz, yz, bx, by, bz = sums
    cxx = yy * zz - yz * yz
    cyy = xx * zz - xz * xz
    czz = xx * yy - xy * xy
    cxy = xz * yz - xy * zz
    cxz = xy * yz - xz * yy
    cyz = xy * xz - xx * yz
    determinant = xx * cxx + xy * cxy + xz * cxz
    scaled = [
        cxx * bx + cxy * by + cxz * bz,
        cxy * bx + cyy * by + cyz * bz,
        cxz * bx + cyz * by + czz * bz,
    ]
    heaviest = np.where(rows < 0, 0, weights).max(axis=1)
    lightest = np.where(rows < 0, 1, weights).min(axis=1)
    return np.column_stack(scaled) / determinant[
        :, None
    ], determinant > PARALLEL * heaviest * heaviest * lightest


def _is_wide(rays: Array, rows: Array, min_sine_squared: float) -> Array:
    """Which tuples have two rays at more than the least angle."""
    wide = np.zeros(len(rows), bool)
    for first, second in itertools.combinations(rows.T, 2):
        normals = np.cross(rays[first, 3:6], rays[second, 3:6])
        wide |= (first >= 0) & (second >= 0) & (dot(normals, normals) > min_sine_squared)
    return wide


def _offsets(offset: Array, direction: Array) -> tuple[Array, Array]:
    """The part of an offset along a unit direction, and the square of the rest."""
    along = dot(offset, direction)
    across = offset - along[:, None] * direction
    return along, dot(across, across)


def _in_volume(points: Array, limits: Limits) -> Array:
    """Which of (m, 3) points, relative to the centre, lie in the box or the cylinder."""
    if limits.length > 0:
        along, squared = _offsets(points - limits.start, limits.axis)
        between_walls = (limits.inner_squared <= squared) & (squared <= limits.outer_squared)
        return (along >= 0) & (along <= limits.length) & between_walls
    points = points + limits.centre
    return np.logical_and.reduce((limits.lower <= points) & (points <= limits.upper), axis=1)
