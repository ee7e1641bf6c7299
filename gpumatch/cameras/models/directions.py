"""MyPTV's models, in which the direction from one centre is a polynomial of the pixel."""

import numpy as np

from ...checks import Array
from ..model import PIXEL_SCALE, USUAL_SIDE, CameraModel, Lines, column_dot, invert_lines

SINGULAR = 1e14  # the condition number at which float64 has no digits left


class PolynomialDirections(CameraModel):
    """``terms`` (3, 10) multiplies 1, u, v, u², v², uv, u²v, uv², u³, v³."""

    size: tuple[int, int] | None = None

    def __init__(self, centre: Array, terms: Array, size: tuple[int, int] | None) -> None:
        if not np.linalg.cond(terms[:, :3]) < SINGULAR:
            raise ValueError("the camera's directions do not spread over its pixels")
        self._centre = centre[:, None]
        self._terms = terms
        self.size = size

    def lines(self, u: Array, v: Array) -> Lines:
        uu = u * u
        vv = v * v
        monomials = [np.ones(len(u)), u, v, uu, vv, u * v, uu * v, u * vv, uu * u, vv * v]
        return self._centre, self._terms @ np.array(monomials)

    def middle(self) -> Array:
        return np.array(self.size or (USUAL_SIDE, USUAL_SIDE)) / 2

    def pixels(self, points: Array) -> Array:
        pixels = invert_lines(self.lines, points, self.middle(), PIXEL_SCALE)
        ahead = column_dot(points - self._centre, self._directions(pixels)) > 0
        unfolded = self._handedness(pixels) == self._handedness(self.middle()[:, None])
        return np.where(ahead & unfolded, pixels, np.nan)

    def look_at(self, point: Array) -> None:
        if self._directions(self.middle()[:, None])[:, 0] @ (point - self._centre[:, 0]) < 0:
            self._terms = -self._terms

    def _directions(self, pixels: Array) -> Array:
        return self.lines(*pixels)[1]

    def _handedness(self, pixels: Array) -> Array:
        """(n,) signs, which change where the polynomial folds back."""
        here = self._directions(pixels)
        right = self._directions(pixels + np.array([[1], [0]]))
        below = self._directions(pixels + np.array([[0], [1]]))
        return np.sign(column_dot(here, np.cross(right - here, below - here, axis=0)))
