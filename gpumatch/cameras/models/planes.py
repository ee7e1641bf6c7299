"""4D-PTV's model: a map from pixels to each of several calibration planes, and a line fitted
through them.
"""

from collections.abc import Sequence

import numpy as np

from ...checks import Array
from ..model import PIXEL_SCALE, Lines, invert_lines, unit_columns
from .chords import Chords

FEWEST_PLANES = 3

ON_THE_HULL = 1e-9  # px, by which a dot itself may seem to lie outside the hull of the dots
POWER_STEPS = 4  # the points are nearly in line, so their principal axis is found at once


class Plane:
    """A homography, fitted to the (n, 2) pixels and (n, 2) X, Y of a target's dots.

    It holds within their hull.
    """

    def __init__(self, pixels: Array, places: Array, height: float) -> None:
        from scipy.spatial import ConvexHull, QhullError

        try:
            if len(pixels) < 4:
                raise QhullError
            self._edges = ConvexHull(pixels).equations
        except QhullError:
            raise ValueError(
                f"the plane at {height:g} needs four dots that are not in a line"
            ) from None
        self.middle = pixels.mean(axis=0)
        self._height = height
        seen, from_pixels = _normalised(pixels)
        true, from_places = _normalised(places)
        zeros = np.zeros_like(seen)
        equations = np.vstack(
            [
                np.hstack([seen, zeros, -true[:, :1] * seen]),
                np.hstack([zeros, seen, -true[:, 1:2] * seen]),
            ]
        )
        homography = np.linalg.svd(equations.T @ equations).Vh[-1].reshape(3, 3)
        self._map = np.linalg.inv(from_places) @ homography @ from_pixels

    def points(self, pixels: Array) -> Array:
        """(3, n): where the lines of sight of (2, n) pixels meet this plane."""
        x, y, w = self._map[:, :2] @ pixels + self._map[:, 2:]
        return np.array([x / w, y / w, np.full(len(w), self._height)])

    def holds(self, pixels: Array) -> Array:
        """(n,): which of (2, n) pixels lie among the dots."""
        return (self._edges[:, :2] @ pixels + self._edges[:, 2:] <= ON_THE_HULL).all(axis=0)


def _normalised(points: Array) -> tuple[Array, Array]:
    """(n, 2) points as centred, scaled (n, 3) homogeneous ones, and the matrix that does that."""
    x, y = points.mean(axis=0)
    spread = points.std(axis=0).mean()
    if not spread > 0:
        raise ValueError("a plane's dots all lie in one place")
    matrix = np.array([[1 / spread, 0, -x / spread], [0, 1 / spread, -y / spread], [0, 0, 1]])
    return np.column_stack([points, np.ones(len(points))]) @ matrix.T, matrix


class Planes(Chords):
    """A pixel has a ray where it lies among the dots of enough planes.

    MATLAB counts pixels from 1.
    """

    first_pixel = 1.0

    def __init__(self, planes: Sequence[Plane]) -> None:
        if len(planes) < FEWEST_PLANES:
            raise ValueError(
                f"a camera needs {FEWEST_PLANES} calibration planes, not {len(planes)}"
            )
        self._planes = sorted(planes, key=lambda plane: plane._height)
        self.orient()

    def middle(self) -> Array:
        return np.mean([plane.middle for plane in self._planes], axis=0)

    def ends(self, pixels: Array) -> tuple[Array, Array]:
        return self._planes[0].points(pixels), self._planes[-1].points(pixels)

    def lines(self, u: Array, v: Array, anywhere: bool = False) -> Lines:
        """The line through each pixel.

        With ``anywhere``, a pixel outside the dots has a line too, for Newton's method to pass.
        """
        pixels = np.array([u, v])
        held = np.array([plane.holds(pixels) for plane in self._planes])
        outside = held.sum(axis=0) < FEWEST_PLANES
        held[:, outside] = True
        points = np.array([plane.points(pixels) for plane in self._planes])
        mean = np.einsum("pin,pn->in", points, held) / held.sum(axis=0)
        offsets = (points - mean) * held[:, None]
        along = points[-1] - points[0]
        for _ in range(POWER_STEPS):
            distances = np.einsum("pin,in->pn", offsets, along)
            along = unit_columns(np.einsum("pin,pn->in", offsets, distances))
        if not anywhere:
            along[:, outside] = np.nan
        return self.lines_through(mean, along)

    def pixels(self, points: Array) -> Array:
        pixels = invert_lines(
            lambda u, v: self.lines(u, v, anywhere=True), points, self.middle(), PIXEL_SCALE
        )
        return np.where(np.isnan(self.lines(*pixels)[1][0]), np.nan, pixels)
