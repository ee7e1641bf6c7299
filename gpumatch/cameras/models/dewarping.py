"""DaVis's polynomial model: for each of several planes, a cubic from the plane to pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ..model import PIXEL_SCALE, invert_lines
from ..newton import solve
from .chords import Chords


@dataclass(frozen=True, eq=False)
class DewarpedPlane:
    """A point of the plane lies at (p, q) in the dewarped image, and a cubic's length from there in
    the raw one.
    """

    height: float
    offset: Array  # (2,): the point at which p and q are 0
    per_pixel: Array  # (2,): the length of a dewarped pixel
    origin: Array  # (2,): the p and q at which the cubic's s and t are 0
    span: Array  # (2,): the pixels over which they grow by 2
    coefficients: Array  # (2, 10): of 1, s, s², s³, t, t², t³, st, s²t and st²

    def _raw(self, dewarped: Array) -> Array:
        """(2, n) pixels, from (2, n) p and q."""
        s, t = 2 * (dewarped - self.origin[:, None]) / self.span[:, None]
        monomials = [np.ones(len(s)), s, s * s, s**3, t, t * t, t**3, s * t, s * s * t, s * t * t]
        return dewarped - self.coefficients @ np.array(monomials)

    def middle(self) -> Array:
        """The pixel at the cubic's origin."""
        return self._raw(self.origin[:, None])[:, 0]

    def points(self, pixels: Array) -> Array:
        """(3, n): where the lines of sight of (2, n) pixels meet this plane, or NaN."""
        start = np.repeat(self.origin[:, None], pixels.shape[1], axis=1)
        dewarped = solve(lambda guess, rows: self._raw(guess) - pixels[:, rows], start, PIXEL_SCALE)
        x, y = self.offset[:, None] + self.per_pixel[:, None] * dewarped
        return np.array([x, y, np.full(len(x), self.height)])


class Dewarping(Chords):
    """A ray is the straight line that fits its pixel's points on the planes best."""

    def __init__(self, planes: Sequence[DewarpedPlane], size: tuple[int, int] | None) -> None:
        heights = np.array([plane.height for plane in planes])
        if len(set(heights)) < 2:
            raise ValueError(
                "a polynomial calibration of one plane gives no rays: calibrate on two planes or "
                "more"
            )
        self._planes = list(planes)
        self._size = size
        # (2, planes): from the planes' points to those of the fitted line at the lowest and the
        # highest.
        terms = np.column_stack([np.ones(len(heights)), heights])
        self._to_ends = np.array([[1, heights.min()], [1, heights.max()]]) @ np.linalg.pinv(terms)
        self.orient()

    def middle(self) -> Array:
        return np.array(self._size) / 2 if self._size else self._planes[0].middle()

    def ends(self, pixels: Array) -> tuple[Array, Array]:
        points = np.array([plane.points(pixels) for plane in self._planes])
        lowest, highest = np.einsum("ep,pxn->exn", self._to_ends, points)
        return lowest, highest

    def pixels(self, points: Array) -> Array:
        return invert_lines(self.lines, points, self.middle(), PIXEL_SCALE)
