"""The tracker's kernels, against plain NumPy and against their references."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpumatch import link
from gpumatch.tracking.backends import numpy_local_fit as constants
from gpumatch.tracking.extrapolation import LINE, PARABOLA, Extrapolator, padded
from gpumatch.tracking.local_fit import fit_locally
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
    has_slopes = count >= constants.FEWEST_FOR_SLOPES
    ridge = np.diag([0, 1, 1, 1]) * constants.SLOPE_RIDGE ** (1 if has_slopes else -1)
    fit = np.vstack([np.sort(vectors, axis=0)[count // 2], np.zeros((3, 3))])
    for step in range(constants.REWEIGHTINGS + 1):
        residuals = vectors - terms @ fit
        squares = (residuals**2).sum(axis=1)
        variance = np.sort(squares)[count // 2] / 2.366 + least**2
        weights = 1 / ((constants.FIT_FREEDOM + squares / variance) * (terms**2).sum(axis=1))
        if step < constants.REWEIGHTINGS:
            inverse = np.linalg.inv(terms.T * weights @ terms + ridge * weights.sum())
            fit = inverse @ (terms.T * weights @ vectors)
            leverage = inverse[0, 0] * weights.mean()
    spare = count - (4 if has_slopes else 1)
    moments = residuals.T * weights @ residuals / weights.sum() * count / spare * (1 + leverage)
    sphere = constants.ROUND_WEIGHT * np.trace(moments) / 3 * np.eye(3)
    mixed = (spare * moments + sphere) / (spare + constants.ROUND_WEIGHT)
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
        extrapolate = partial(Extrapolator(times), histories, np.full(2, length))
        for kind in range(PARABOLA + 1):
            np.testing.assert_allclose(extrapolate(kind)[0], line[-1], atol=1e-4)
        np.testing.assert_allclose(extrapolate(PARABOLA)[1], parabola[-1])
        assert abs(extrapolate(LINE)[1] - parabola[-1]).min() > 1


def linked(backend, count=60, frames=9, **options):
    """The bytes of the tracks of a noisy vortex, some of whose points are missing."""
    random = np.random.default_rng(0)
    start = random.uniform(-1, 1, (count, 3))
    clouds = []
    for frame in range(frames):
        turned = (start[:, 0] + 1j * start[:, 1]) * np.exp(0.04j * frame * (1 + start[:, 2]))
        cloud = np.column_stack([turned.real, turned.imag, start[:, 2]])
        clouds.append(random.normal(cloud, 1e-3)[random.random(count) > 0.03])
    tracks = link(clouds, backend=backend, **options)
    names = "ids", "frames", "points", "velocities", "accelerations", "acceleration_sigmas"
    return [getattr(tracks, name).tobytes() for name in names]


def test_the_kernels_give_the_bits_of_their_references_on_any_number_of_threads():
    sizes = {"count": 3000, "frames": 20}
    expected = linked("numpy", **sizes)
    assert len(np.frombuffer(expected[0], np.int64)) > 0.9 * 3000 * 20
    assert linked("cpu", threads=1, **sizes) == expected == linked("cpu", threads=3, **sizes)
