"""The NumPy reference of kernels/tracking/smoothing.cu, with the same bits."""

from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...vectors import dot

DERIVATIVES = 4  # position, velocity, acceleration and jerk


class Symptoms(NamedTuple):
    """What the points' fits show, or the sums of that. Residuals are in units of the noise."""

    misfit: Array  # the squared residual
    expected_misfit: Array
    likeness: Array  # the product of the residual and the next
    jerk: Array  # squared
    jerk_shown: Array  # the share of the true one's variance that the filter lets through
    points: Array  # 1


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


def judge_fits(
    fits: Array,
    filters: Array,
    masks: Array,
    count: int,
    half: int,
    per_noise: Array,
    of_misfits: Array,
    of_jerks: Array,
) -> list[Array]:
    """The (count, ``Symptoms``) of each row's fit."""
    residuals, jerks = fits[..., 0], fits[..., 3]
    has_next = masks >> half + 1 & 1 > 0
    following = np.where(has_next[:, None], np.roll(residuals, -1, axis=0), 0)
    symptoms = Symptoms(
        dot(per_noise * residuals, residuals),
        of_misfits[filters],
        dot(per_noise * residuals, following),
        dot(jerks, jerks),
        of_jerks[filters],
        np.ones(count),
    )
    return [np.column_stack(symptoms)]


def sum_windows(
    symptoms: Array, masks: Array, rows: Array, count: int, half: int, weights: Array
) -> list[Array]:
    """The (``Symptoms``, count) weighted sums over the seen rows of some windows."""
    sums = np.zeros((count, symptoms.shape[1]))
    for place, place_weights in enumerate(weights):
        has = np.flatnonzero(masks[rows] >> place & 1)
        sums[has] += place_weights * symptoms[rows[has] + place - half]
    return [np.ascontiguousarray(sums.T)]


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
