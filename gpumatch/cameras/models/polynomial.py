"""A polynomial from the world to pixels, such as Soloff's."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ...checks import Array
from ..model import column_dot
from .chords import Chords

Powers = tuple[int, ...]  # of X, Y and Z in one monomial

MOST_STEPS = 40  # of Newton's method, which needs about five
CLOSE_ENOUGH = 1e-9  # px


class Polynomial(Chords):
    """``powers`` (n, 3) are those of X, Y and Z in each term, and ``factors`` (2, n) give u and v.

    A chord's ends are found from the two ``starts``, moving along the ``free`` axes only.
    """

    def __init__(self, powers: Array, factors: Array, starts: Array, free: Array) -> None:
        terms = _with_derivatives(powers, factors, free)
        monomials, self._products = _chain_of_products(terms)
        self._table = np.array([terms.get(each, np.zeros((4, 2))).ravel() for each in monomials]).T
        self._starts = starts
        self.orient()

    def _evaluate(self, points: Array) -> Array:
        """(4, 2, n): the pixels, then their derivatives along each axis."""
        monomials = np.empty((len(self._products) + 1, points.shape[1]))
        monomials[0] = 1
        for row, (earlier, axis) in enumerate(self._products, 1):
            np.multiply(monomials[earlier], points[axis], out=monomials[row])
        return np.einsum("ij,jk->ik", self._table, monomials, optimize=True).reshape(4, 2, -1)

    def pixels(self, points: Array) -> Array:
        return self._evaluate(points)[0]

    def middle(self) -> Array:
        return self.pixels(self._starts.mean(axis=0)[:, None])[:, 0]

    def ends(self, pixels: Array) -> tuple[Array, Array]:
        return self._nearest(self._starts[0], pixels), self._nearest(self._starts[1], pixels)

    def _nearest(self, start: Array, pixels: Array) -> Array:
        """(3, n) points that have these pixels, by Newton's method with the shortest steps.

        They are NaN beyond where the polynomial folds back, which turns the line of sight round.
        """
        points = start[:, None]
        for step in range(MOST_STEPS):
            values = self._evaluate(points)
            du, dv = pixels - values[0]
            gradient_u = values[1:, 0]
            gradient_v = values[1:, 1]
            if not step:
                first_sight = np.cross(gradient_u[:, 0], gradient_v[:, 0])
            far = np.maximum(np.abs(du), np.abs(dv)) > CLOSE_ENOUGH
            if not far.any():
                break
            uu = column_dot(gradient_u, gradient_u)
            uv = column_dot(gradient_u, gradient_v)
            vv = column_dot(gradient_v, gradient_v)
            per_area = 1 / (uu * vv - uv * uv)
            along_u = (vv * du - uv * dv) * per_area
            along_v = (uu * dv - uv * du) * per_area
            points = points + gradient_u * along_u + gradient_v * along_v
        unfolded = column_dot(np.cross(np.eye(3), first_sight).T @ gradient_v, gradient_u) > 0
        return np.where(~far & unfolded & np.isfinite(du + dv), points, np.nan)


def _with_derivatives(powers: Array, factors: Array, free: Array) -> dict[Powers, Array]:
    """Each monomial's (4, 2) factors: in u and v, then in their derivatives along the free axes."""
    terms: dict[Powers, Array] = defaultdict(lambda: np.zeros((4, 2)))
    terms[0, 0, 0] = np.zeros((4, 2))
    for power, factor in zip(powers, factors.T):
        terms[tuple(power)][0] += factor
        for axis in np.flatnonzero(power * free):
            lowered = power - np.eye(3, dtype=int)[axis]
            terms[tuple(lowered)][1 + axis] += power[axis] * factor
    return terms


def _chain_of_products(wanted: Iterable[Powers]) -> tuple[list[Powers], list[tuple[int, int]]]:
    """Monomials that include the wanted ones.

    Each but the first is an earlier one times an axis.
    """
    monomials: list[Powers] = [(0, 0, 0)]
    products = []
    for power in wanted:
        reached = [0, 0, 0]
        for axis in np.repeat(range(3), power).tolist():
            earlier = monomials.index(tuple(reached))
            reached[axis] += 1
            if tuple(reached) not in monomials:
                monomials.append(tuple(reached))
                products.append((earlier, axis))
    return monomials, products
