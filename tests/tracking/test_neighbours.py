"""The host's search, fit and extrapolation, against plain NumPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpumatch.tracking.extrapolation import LINE, PARABOLA, Extrapolator, padded
from gpumatch.tracking.local_fit import LOCAL_FIT, fit_locally
from gpumatch.tracking.neighbours import NO_ROW, Neighbours

CLOUDS = {
    "even": lambda points: points,
    "a sheet": lambda points: points * [1, 1, 0],
    "a line": lambda points: points * [0, 1, 0],
    "a slanting sheet": lambda points: points @ [[1, 0, 1], [0, 1, 1], [0, 0, 0]],
    "clumps and a stray": lambda points: np.vstack([points**6, [1e9, 0, 0]]),
    "rounded": lambda points: points.round(1),
    "moving": lambda points: np.hstack([points, np.sin(3 * points) / 4]),
    "too few": lambda points: points[:3],
    "none": lambda points: points[:0],
}


@pytest.mark.parametrize("kind", CLOUDS)
def test_the_nearest_points_are_those_of_brute_force(kind):
    random = np.random.default_rng(0)
    points = CLOUDS[kind](random.random((2000, 3)))
    places = CLOUDS[kind if len(points) > 3 else "even"](random.random((200, 3)))[:200]
    distances, rows = Neighbours(points).nearest(places, 7)
    every = np.hstack([cdist(places, points), np.full((200, 7), np.inf)])
    np.testing.assert_allclose(distances, np.sort(every, axis=1)[:, :7])
    np.testing.assert_allclose(distances, np.take_along_axis(every, rows, axis=1))
    assert ((rows == NO_ROW) == np.isinf(distances)).all()


def plain_fit(offsets, vectors, least):
    count = len(offsets)
    terms = np.column_stack([np.ones(count), offsets / np.sqrt((offsets**2).sum() / count)])
    has_slopes = count >= LOCAL_FIT.fewest_for_slopes
    ridge = np.diag([0, 1, 1, 1]) * LOCAL_FIT.ridge ** (1 if has_slopes else -1)
    fit = np.vstack([np.sort(vectors, axis=0)[count // 2], np.zeros((3, 3))])
    for step in range(int(LOCAL_FIT.steps) + 1):
        residuals = vectors - terms @ fit
        squares = (residuals**2).sum(axis=1)
        variance = np.sort(squares)[count // 2] / 2.366 + least**2
        weights = 1 / ((LOCAL_FIT.freedom + squares / variance) * (terms**2).sum(axis=1))
        if step < LOCAL_FIT.steps:
            inverse = np.linalg.inv(terms.T * weights @ terms + ridge * weights.sum())
            fit = inverse @ (terms.T * weights @ vectors)
            leverage = inverse[0, 0] * weights.mean()
    spare = count - (4 if has_slopes else 1)
    moments = residuals.T * weights @ residuals / weights.sum() * count / spare * (1 + leverage)
    sphere = LOCAL_FIT.round_weight * np.trace(moments) / 3 * np.eye(3)
    mixed = (spare * moments + sphere) / (spare + LOCAL_FIT.round_weight)
    return fit[0], mixed + least**2 * np.eye(3)


@pytest.mark.parametrize("count", [5, 14])
def test_the_local_fit_is_that_of_numpy_and_ignores_outliers(count):
    random = np.random.default_rng(count)
    points = random.random((400, 3))
    vectors = points @ random.normal(0, 0.3, (3, 3)) + random.normal(0, 0.003, (400, 3))
    true = vectors[:50].copy()
    vectors[50::10] += 5
    _, neighbours = Neighbours(points[50:]).nearest(points[:50], count)
    fitted, whitening = fit_locally(points[:50], neighbours, points[50:], vectors[50:], 1e-4)
    for place, rows, value, matrix in zip(points, neighbours + 50, fitted, whitening):
        expected, covariance = plain_fit(points[rows] - place, vectors[rows], 1e-4)
        np.testing.assert_allclose(value, expected, atol=1e-9)
        np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(3), atol=1e-7)
    in_widths = np.linalg.norm(np.einsum("nij,nj->ni", whitening, fitted - true), axis=1)
    assert 0.8 < np.median(in_widths) < 2.5


def test_every_filter_keeps_to_a_line_at_uneven_times():
    times = np.array([0, 1, 1.3, 3, 3.5, 5, 6.5])
    line = times[:, None] * [1, 2, 3] + 7
    parabola = line + times[:, None] ** 2
    for length in range(3, 7):
        histories = padded(np.array([line, parabola])[:, -1 - length : -1])
        found = Extrapolator(times)(histories, np.full(2, length))
        np.testing.assert_allclose(found[0], np.tile(line[-1], (found.shape[1], 1)), atol=1e-4)
        np.testing.assert_allclose(found[1, PARABOLA], parabola[-1])
        assert abs(found[1, LINE] - parabola[-1]).min() > 1
