"""Models that map the world to pixels by a polynomial. A ray is a chord of a pixel's slightly curved line of sight."""

import numpy as np

from ..checks import Array
from .camera import Camera, Lines, unit_columns

MOST_STEPS = 40
CLOSE_ENOUGH = 1e-9  # px


class Chords(Camera):
    """Rays through two points each. They are made to point the way in which they spread, away from the camera."""

    _facing = False
    _back = 0.0  # how far before its first point a ray starts; negative if the second point is the nearer

    def _ends(self, pixels: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _orient(self) -> None:
        with np.errstate(all="ignore"):
            first, second = self._ends(self._middle()[:, None] + np.array([[0, 1, 0], [0, 0, 1]]))
            chord = second[:, 0] - first[:, 0]
            near, far = (abs(np.cross(*(ends[:, 1:] - ends[:, :1]).T) @ chord) for ends in (first, second))
        if not (near > 0 and far > 0):
            raise ValueError("the calibration gives no ray through the middle of the image")
        length = float(np.linalg.norm(chord))
        self._back = float(np.copysign(max(3 * length, 500 * np.sqrt(near / length)), far - near))

    def _lines(self, u: Array, v: Array) -> Lines:
        first, second = self._ends(np.array([u, v]))
        along = unit_columns(second - first)
        return first - self._back * along, along * np.sign(self._back)


class Polynomial(Chords):
    """``powers`` (n, 3) are those of X, Y and Z in each term, and ``factors`` (2, n) give u and v.

    The chord's ends are found from the two ``starts``, moving along the ``free`` axes only.
    """

    def __init__(self, powers: Array, factors: Array, starts: Array, free: Array, size: tuple[int, int] | None) -> None:
        # One table gives u, v and their derivatives from all monomials that they need.
        table: dict[tuple[int, ...], Array] = {(0, 0, 0): np.zeros((4, 2))}
        for power, factor in zip(powers, factors.T):
            table.setdefault(tuple(power), np.zeros((4, 2)))[0] += factor
            for axis in np.flatnonzero(power * free):
                table.setdefault(tuple(power - np.eye(3, dtype=int)[axis]), np.zeros((4, 2)))[1 + axis] += (
                    power[axis] * factor
                )
        self._products: list[tuple[int, int]] = []  # each monomial is an earlier one times an axis
        order = [(0, 0, 0)]
        for power in table:
            known = [0, 0, 0]
            for axis in np.repeat(range(3), power).tolist():
                earlier = order.index((known[0], known[1], known[2]))
                known[axis] += 1
                if tuple(known) not in order:
                    order.append((known[0], known[1], known[2]))
                    self._products.append((earlier, axis))
        self._table = np.array([table.get(power, np.zeros((4, 2))).ravel() for power in order]).T
        self._starts = starts
        self.size = size
        self._orient()

    def _evaluate(self, points: Array) -> Array:
        """(4, 2, n): the pixels, then their derivatives along each axis."""
        monomials = np.empty((len(self._products) + 1, points.shape[1]))
        monomials[0] = 1
        for row, (earlier, axis) in enumerate(self._products, 1):
            np.multiply(monomials[earlier], points[axis], out=monomials[row])
        return np.einsum("ij,jk->ik", self._table, monomials, optimize=True).reshape(4, 2, -1)

    def _pixels(self, points: Array) -> Array:
        return self._evaluate(points)[0]

    def _middle(self) -> Array:
        return self._pixels(self._starts.mean(axis=0)[:, None])[:, 0]

    def _ends(self, pixels: Array) -> tuple[Array, Array]:
        return self._nearest(self._starts[0], pixels), self._nearest(self._starts[1], pixels)

    def _nearest(self, start: Array, pixels: Array) -> Array:
        """Newton's method, with the shortest step that would reach the pixel."""
        points = start[:, None]
        for step in range(MOST_STEPS):
            values = self._evaluate(points)
            du, dv = pixels - values[0]
            of_u = values[1:, 0]
            of_v = values[1:, 1]
            if not step:
                first_normal = np.cross(of_u[:, 0], of_v[:, 0])
            far = np.maximum(np.abs(du), np.abs(dv)) > CLOSE_ENOUGH
            if not far.any():
                break
            uu, uv, vv = (np.einsum("ij,ij->j", *pair) for pair in ((of_u, of_u), (of_u, of_v), (of_v, of_v)))
            per_area = 1 / (uu * vv - uv * uv)
            points = points + of_u * ((vv * du - uv * dv) * per_area) + of_v * ((uu * dv - uv * du) * per_area)
        unfolded = np.einsum("ij,ij->j", np.cross(np.eye(3), first_normal).T @ of_v, of_u) > 0
        return np.where(~far & unfolded & np.isfinite(du + dv), points, np.nan)
