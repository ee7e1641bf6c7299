"""The NumPy reference of kernels/tracking/local_fit.cu, with the same bits.

The places lie along the last axis. A neighbour that is left out weighs nothing.
"""

import numpy as np

from ...checks import Array

# The kernel's constants, which are explained there.
FEWEST_NEIGHBOURS = 4
FEWEST_FOR_SLOPES = 8
SLOPE_RIDGE = 1e-3
REWEIGHTINGS = 3
FIT_FREEDOM = 4
ROUND_WEIGHT = 10
MEDIAN_SQUARE = 2.366


def _in_turn(terms: Array) -> Array:
    """The sum along the first axis, one term after another."""
    return terms.cumsum(axis=0)[-1]


def _median(values: Array, counts: Array) -> Array:
    """The upper median of the (neighbours, n) values that count."""
    in_order = np.sort(np.where(counts, values, np.inf), axis=0)
    return np.take_along_axis(in_order, counts.sum(axis=0, keepdims=True) // 2, axis=0)[0]


def _inverse_factor(matrix: Array) -> Array:
    """The inverses of the Cholesky factors of (k, k, n) matrices, from their lower triangles."""
    factor = np.zeros_like(matrix)
    for i, j in zip(*np.tril_indices(len(matrix))):
        rest = matrix[i, j]
        for k in range(j):
            rest = rest - factor[i, k] * factor[j, k]
        factor[i, j] = 1 / np.sqrt(rest) if i == j else rest * factor[j, j]
    for i, j in zip(*np.tril_indices(len(matrix), -1)):
        factor[i, j] = -_in_turn(factor[i, j:i] * factor[j:i, j]) * factor[i, i]
    return factor


def _solve(weights: Array, terms: Array, values: Array, ridges: Array) -> tuple[Array, Array]:
    """The (4, 3, n) coefficients, and the variance of the first for each unit of weight."""
    weighted = (weights[:, None] * terms)[:, :, None]
    normal = _in_turn(weighted * terms[:, None])
    right = _in_turn(weighted * values[:, None])
    total = normal[0, 0].copy()
    normal[range(1, 4), range(1, 4)] += ridges * total
    factor = _inverse_factor(normal)
    forward = _in_turn(factor.swapaxes(0, 1)[:, :, None] * right[:, None])
    return _in_turn(factor[:, :, None] * forward[:, None]), factor[:, 0] * factor[:, 0] * total


def fit_locally(
    places: Array,
    count: int,
    neighbours: Array,
    wanted: int,
    points: Array,
    vectors: Array,
    least_variance: float,
) -> list[Array]:
    """The fitted vectors at some places, and the matrices that whiten their errors."""
    fitted, whitening = np.zeros((count, 3)), np.zeros((count, 3, 3))
    counts = ~np.isnan(np.append(vectors[:, 0], np.nan)[neighbours])
    rows = np.flatnonzero(counts.sum(axis=1) >= FEWEST_NEIGHBOURS)
    if not len(rows):
        return [fitted, whitening]
    counts, near = counts[rows].T, neighbours[rows].T
    number = counts.sum(axis=0)
    offsets, values = (
        np.where(counts[:, None], each.swapaxes(1, 2), 0)
        for each in (points[near] - places[rows], vectors[near])
    )
    spread = _in_turn(_in_turn(np.square(offsets).swapaxes(0, 1)))
    offsets = offsets * np.sqrt(number / np.where(spread > 0, spread, np.inf))
    terms = np.concatenate([np.ones_like(offsets[:, :1]), offsets], axis=1)
    farness = 1 + _in_turn(np.square(offsets).swapaxes(0, 1))
    has_slopes = number >= FEWEST_FOR_SLOPES
    ridges = np.where(has_slopes, SLOPE_RIDGE, 1 / SLOPE_RIDGE)

    def weighed(coefficients: Array) -> tuple[Array, Array]:
        residuals = values
        for term, coefficient in enumerate(coefficients):
            residuals = residuals - coefficient * terms[:, term, None]
        squares = _in_turn(np.square(residuals).swapaxes(0, 1))
        per_variance = 1 / (_median(squares, counts) / MEDIAN_SQUARE + least_variance)
        return residuals, counts / ((FIT_FREEDOM + squares * per_variance) * farness)

    coefficients = np.zeros((4, 3, len(rows)))
    coefficients[0] = [_median(values[:, axis], counts) for axis in range(3)]
    residuals, weights = weighed(coefficients)
    for _ in range(REWEIGHTINGS):
        coefficients, variances = _solve(weights, terms, values, ridges)
        residuals, weights = weighed(coefficients)

    moments = _in_turn((weights[:, None] * residuals)[:, :, None] * residuals[:, None])
    spare = number - np.where(has_slopes, 4, 1)
    leverage = _in_turn(variances / number)
    widening = (1 + leverage) * number / spare / _in_turn(weights) / (spare + ROUND_WEIGHT)
    sphere = _in_turn(moments[range(3), range(3)]) / 3
    moments *= widening * spare
    moments[range(3), range(3)] += widening * ROUND_WEIGHT * sphere + least_variance
    fitted[rows] = coefficients[0].T
    whitening[rows] = _inverse_factor(moments).transpose(2, 0, 1)
    return [fitted, whitening]
