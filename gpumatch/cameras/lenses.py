"""Lens distortion, and undoing it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..checks import TINY, Array
from .newton import solve


@dataclass(frozen=True)
class FoldParameters:
    """Where a lens's polynomial is searched for its first fold."""

    angles: int = 180  # directions from the axis; the fold's radius changes little in two degrees
    radii: int = 1500  # spaced by under 1%
    nearest: float = 1e-3  # focal lengths from the axis, where no lens folds
    farthest: float = 1e2  # focal lengths, which is nearly a right angle
    nudge: float = 1e-7  # of a radius, for the derivatives; about the root of float64's precision
    start: float = 0.8  # of the fold's radius: undistorting starts within this, where it converges


FOLDS = FoldParameters()


@dataclass(frozen=True)
class Lens:
    """Brown's model with OpenCV's coefficients: k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4.

    Far from the axis such a polynomial folds back. Nothing beyond its first fold counts as a
    solution.
    """

    coefficients: tuple[float, ...] = (0,) * 12
    scale: float = 1  # the focal length, in the units of the coordinates

    def polynomial(self, place: Array) -> Array:
        """The polynomial itself, on (2, ...) coordinates."""
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self.coefficients
        x, y = place
        r2 = x * x + y * y
        factor = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        if k4 or k5 or k6:
            factor /= 1 + r2 * (k4 + r2 * (k5 + r2 * k6))
        factor += 2 * p1 * y + 2 * p2 * x
        return np.array(
            [x * factor + r2 * (p2 + s1 + s2 * r2), y * factor + r2 * (p1 + s3 + s4 * r2)]
        )

    @cached_property
    def _folds(self) -> Array:
        """The squared radius of the first fold, in each direction."""
        radii = self.scale * np.geomspace(FOLDS.nearest, FOLDS.farthest, FOLDS.radii)
        angles = np.arange(FOLDS.angles) * 2 * np.pi / FOLDS.angles
        places = np.array([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)])
        moved = self.polynomial(places)
        nudges = [FOLDS.nudge * radii * axis[:, None, None] for axis in np.eye(2)]
        xx, yx = self.polynomial(places + nudges[0]) - moved
        xy, yy = self.polynomial(places + nudges[1]) - moved
        keeps_orientation = (xx * yy > xy * yx) & (xx + yy > 0)
        keeps_side = (moved * places).sum(axis=0) > 0
        sound = keeps_orientation & keeps_side
        return np.where(sound.all(axis=1), np.inf, radii[sound.argmin(axis=1)] ** 2)

    def _within_fold(self, place: Array) -> Array:
        """The (2, n) coordinates, with NaN for those beyond the fold."""
        squares = (place * place).sum(axis=0)
        if not (squares >= self._folds.min()).any():
            return place
        turns = np.nan_to_num(np.arctan2(place[1], place[0])) / (2 * np.pi)
        directions = np.rint(turns * FOLDS.angles).astype(int) % FOLDS.angles
        return np.where(squares < self._folds[directions], place, np.nan)

    def distort(self, ideal: Array) -> Array:
        """(2, n): where the lens puts ideal coordinates."""
        return self.polynomial(self._within_fold(ideal)) if any(self.coefficients) else ideal

    def undistort(self, seen: Array) -> Array:
        """(2, n): the ideal coordinates of those that are seen, or NaN."""
        if not any(self.coefficients):
            return seen
        squares = (seen * seen).sum(axis=0).clip(TINY)
        start = seen * np.minimum(1, FOLDS.start * np.sqrt(self._folds.min() / squares))
        return solve(
            lambda ideal, rows: self.polynomial(self._within_fold(ideal)) - seen[:, rows],
            start,
            self.scale,
        )
