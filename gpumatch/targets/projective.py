"""Projective maps to pixels, from a plane or from space, and which of the points they fit."""

import numpy as np

from ..checks import Array

OUTLIER = 5  # median misses, beyond which a dot is no part of a fit; 6 standard deviations
LEAST_MISS = 0.02  # px, below which no median is believed
ROUNDS = (4, 6)  # that find the half of the dots that fits best, and that take in the others
FEWEST = 12  # dots of that half
POINTS_PER_TERM = 4  # of a plane's polynomial
HIGHEST_DEGREE = 4  # of it, which follows any usual lens


def homogeneous(points: Array) -> Array:
    return np.column_stack([points, np.ones(len(points))])


def normalising(points: Array) -> Array:
    """The matrix that centres and scales homogeneous points."""
    matrix = np.eye(points.shape[1] + 1)
    matrix[:-1, -1] = -points.mean(axis=0)
    matrix[:-1] /= np.sqrt(points.var(axis=0).sum()) or 1
    return matrix


def fit_matrix(points: Array, pixels: Array) -> Array:
    """(3, d + 1), by the direct linear transform. The points get positive weights."""
    from_points, from_pixels = normalising(points), normalising(pixels)
    given = homogeneous(points) @ from_points.T
    u, v, _ = from_pixels @ homogeneous(pixels).T
    zeros = np.zeros_like(given)
    equations = np.block([[given, zeros, -u[:, None] * given], [zeros, given, -v[:, None] * given]])
    matrix = np.linalg.eigh(equations.T @ equations).eigenvectors[:, 0].reshape(3, -1)
    return np.linalg.inv(from_pixels) @ matrix @ from_points * np.sign(matrix[2, -1])


def projected(matrix: Array, points: Array) -> Array:
    image = homogeneous(points) @ matrix.T
    return image[:, :2] / image[:, 2:]


def are_inliers(misses: Array) -> Array:
    """Which of the (n, 2) misses are of the usual size."""
    lengths = np.nan_to_num(np.linalg.norm(misses, axis=1), nan=np.inf)
    return lengths <= OUTLIER * max(float(np.median(lengths)), LEAST_MISS)


class PlaneMap:
    """From a plane to pixels: a homography, and a polynomial for the lens. It ignores outliers."""

    def __init__(self, places: Array, pixels: Array) -> None:
        self._scaling = normalising(places)
        misses = places - np.median(places, axis=0)
        most = min(len(np.unique(axis)) - 2 for axis in places.T)
        stiff, supple = ROUNDS
        for round_ in range(stiff + supple):
            # The first rounds are stiff, so that the map does not bend towards a mirror's dots.
            if round_ < stiff:
                lengths = np.linalg.norm(misses, axis=1)
                self.fits = lengths <= np.sort(lengths)[: max(len(lengths) // 2, FEWEST)][-1]
            degree = min(most, HIGHEST_DEGREE, round_ - stiff + 1) if round_ >= stiff else 0
            while (degree + 1) * (degree + 2) // 2 * POINTS_PER_TERM > self.fits.sum() and degree:
                degree -= 1
            self._degree = max(degree, 0)
            own, seen = places[self.fits], pixels[self.fits]
            self._matrix = fit_matrix(own, seen)
            rest = seen - projected(self._matrix, own)
            self._factors = np.linalg.lstsq(self._terms(own), rest, rcond=None)[0]
            misses = self(places) - pixels
            self.fits = are_inliers(misses)

    def _terms(self, places: Array) -> Array:
        x, y = projected(self._scaling, places).T
        powers = range(self._degree + 1)
        return np.column_stack([x**i * y**j for i in powers for j in powers if i + j in powers])

    def __call__(self, places: Array) -> Array:
        return projected(self._matrix, places) + self._terms(places) @ self._factors

    def steps(self, places: Array) -> Array:
        """(n, 2, 2): the pixels of a unit step along either axis."""
        return np.stack([self(places + half) - self(places - half) for half in np.eye(2) / 2], 1)
