"""The NumPy reference of kernels/tracking/smoothing.cu, with the same bits."""

import numpy as np

from ...checks import Array

DERIVATIVES = 4  # position, velocity, acceleration and jerk


def mask_windows(ids: Array, is_seen: Array, count: int, half: int) -> list[Array]:
    """For each row, a bit for each seen row of its track within its window."""
    masks = np.zeros(count, np.int32)
    for place in range(2 * half + 1):
        others = np.arange(count) + place - half
        rows = np.flatnonzero((others >= 0) & (others < count))
        masks[rows] |= ((ids[others[rows]] == ids[rows]) & is_seen[others[rows]]) << place
    return [masks]


def filter_tracks(
    values: Array, masks: Array, rows: Array, filters: Array, count: int, half: int, weights: Array
) -> list[Array]:
    """The (count, 3, DERIVATIVES) fits of some rows, less their own values."""
    fits = np.zeros((count, 3, DERIVATIVES))
    for place in range(2 * half + 1):
        has = np.flatnonzero(masks[rows] >> place & 1)
        offsets = values[rows[has] + place - half] - values[rows[has]]
        fits[has] += weights[filters[has], place] * offsets[..., None]
    return [fits]


def sum_windows(values: Array, masks: Array, count: int, half: int, weights: Array) -> list[Array]:
    """The weighted sum of the values over the seen rows of each window."""
    sums = np.zeros(count)
    for place, weight in enumerate(weights):
        has = np.flatnonzero(masks >> place & 1)
        sums[has] += weight * values[has + place - half]
    return [sums]


def finish_fits(
    points: Array,
    fits: Array,
    filters: Array,
    noises: Array,
    count: int,
    axes: Array,
    variances: Array,
    units: Array,
) -> list[Array]:
    """The (3, count, 3) positions, velocities and accelerations, and their standard errors."""
    values = np.zeros((3, count, 3))
    values[0] = points
    for along in range(3):
        values += axes[:, along] * fits[:, along, :3].T[..., None]
    total = (noises[:, None, None] * variances[filters]).swapaxes(0, 1)
    scales = units[:, None, None]
    return [
        np.where(np.isnan(total), total, values * scales),
        (np.sqrt(total) * scales).astype("f4"),
    ]
