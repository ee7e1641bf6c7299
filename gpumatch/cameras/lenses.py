"""Lens distortion, and undoing it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..checks import Array
from .newton import solve

ANGLES = 180


@dataclass(frozen=True)
class Lens:
    """Brown's model with OpenCV's coefficients: k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4.

    Far from the axis such a polynomial folds back. Nothing beyond its first fold counts as a solution.
    """

    coefficients: tuple[float, ...] = (0,) * 12
    scale: float = 1  # the focal length, in the units of the coordinates

    def _apply(self, place: Array) -> Array:
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self.coefficients
        x, y = place
        r2 = x * x + y * y
        factor = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        if k4 or k5 or k6:
            factor /= 1 + r2 * (k4 + r2 * (k5 + r2 * k6))
        factor += 2 * p1 * y + 2 * p2 * x
        return np.array([x * factor + r2 * (p2 + s1 + s2 * r2), y * factor + r2 * (p1 + s3 + s4 * r2)])

    @cached_property
    def _folds(self) -> Array:
        """The squared radius of the first fold, in each direction."""
        radii = self.scale * np.geomspace(1e-3, 1e2, 1500)
        angles = np.arange(ANGLES) * 2 * np.pi / ANGLES
        places = np.array([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)])
        moved = self._apply(places)
        (a, c), (b, d) = (self._apply(places + 1e-7 * radii * axis[:, None, None]) - moved for axis in np.eye(2))
        sound = (a * d > b * c) & (a + d > 0) & ((moved * places).sum(axis=0) > 0)
        return np.where(sound.all(axis=1), np.inf, radii[sound.argmin(axis=1)] ** 2)

    def _within_fold(self, place: Array) -> Array:
        squares = (place * place).sum(axis=0)
        if not (squares >= self._folds.min()).any():
            return place
        turns = np.nan_to_num(np.arctan2(place[1], place[0])) / (2 * np.pi)
        return np.where(squares < self._folds[np.rint(turns * ANGLES).astype(int) % ANGLES], place, np.nan)

    def distort(self, ideal: Array) -> Array:
        return self._apply(self._within_fold(ideal)) if any(self.coefficients) else ideal

    def undistort(self, seen: Array) -> Array:
        if not any(self.coefficients):
            return seen
        start = seen * np.minimum(1, 0.8 * np.sqrt(self._folds.min() / (seen * seen).sum(axis=0).clip(1e-300)))
        return solve(lambda ideal, rows: self._apply(self._within_fold(ideal)) - seen[:, rows], start, self.scale)
