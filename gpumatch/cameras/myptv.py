"""MyPTV's models, in which the direction from one centre is a polynomial of the pixel."""

import numpy as np

from ..checks import Array
from .camera import Camera, Lines, invert_lines


class PolynomialDirections(Camera):
    """``terms`` (3, 10) multiplies 1, u, v, u², v², uv, u²v, uv², u³, v³."""

    def __init__(self, centre: Array, terms: Array) -> None:
        if not np.linalg.cond(terms[:, :3]) < 1e14:
            raise ValueError("the camera's directions do not spread over its pixels")
        self._centre = centre[:, None]
        self._terms = terms

    def _lines(self, u: Array, v: Array) -> Lines:
        uu = u * u
        vv = v * v
        return self._centre, self._terms @ np.array(
            [np.ones(len(u)), u, v, uu, vv, u * v, uu * v, u * vv, uu * u, vv * v]
        )

    def _pixels(self, points: Array) -> Array:
        pixels = invert_lines(self._lines, points, self._middle(), 1000)
        ahead = np.einsum("ij,ij->j", points - self._centre, self._lines(*pixels)[1]) > 0
        return np.where(ahead & (self._turn(pixels) == self._turn(self._middle()[:, None])), pixels, np.nan)

    def _turn(self, pixels: Array) -> Array:
        """The handedness of the image, which changes where the polynomial folds back."""
        here, right, below = (self._lines(*(pixels + np.array(step)[:, None]))[1] for step in ((0, 0), (1, 0), (0, 1)))
        return np.sign(np.einsum("ij,ij->j", here, np.cross(right - here, below - here, axis=0)))

    def _look_at(self, point: Array) -> None:
        if self._lines(*self._middle()[:, None])[1][:, 0] @ (point - self._centre[:, 0]) < 0:
            self._terms = -self._terms
