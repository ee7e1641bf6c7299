"""A pinhole whose rays are moved by smooth maps on two planes across its view.

The rays stay straight but need not meet, as they do not behind a window into water.
"""

import numpy as np

from ...checks import Array
from ..model import PIXEL_SCALE, CameraModel, Lines, column_dot, lines_to_points, unit_columns
from .pinhole import Pinhole

LEVELLING = 1.5  # half widths of the dots' box, at which the maps level off instead of soaring
SHARPNESS = 8  # of that bend, so that it leaves the box itself nearly alone


def terms_of(pixels: Array, box: Array, degree: int) -> Array:
    """(terms, n): the monomials of (2, n) pixels, by rising degree, over a (2, 2) box."""
    scaled = (2 * pixels.T - box.sum(axis=0)) / (box[1] - box[0])
    s, t = (scaled / (1 + (scaled / LEVELLING) ** SHARPNESS) ** (1 / SHARPNESS)).T
    row = [np.ones(len(s))]
    terms = list(row)
    for _ in range(degree):
        row = [each * s for each in row] + [row[-1] * t]
        terms += row
    return np.array(terms)


class BentPinhole(CameraModel):
    """``axes`` (3, 3) has the camera's axes as rows, the last along its view.

    The planes lie at two ``depths`` along that. ``moves`` (2, 2, terms) has each one's polynomials,
    which move a ray along the first two axes. ``box`` bounds the pixels that they were fitted to.
    """

    def __init__(self, base: Pinhole, axes: Array, depths: Array, box: Array, moves: Array) -> None:
        self._base = base
        self._axes = axes
        self._depths = depths
        self._box = box
        self._moves = moves

    def lines(self, u: Array, v: Array) -> Lines:
        centre, directions = self._base.lines(u, v)
        directions = directions / (self._axes[2] @ directions)
        degree = (int(np.sqrt(8 * self._moves.shape[2] + 1)) - 3) // 2
        terms = terms_of(np.array([u, v]), self._box, degree)
        moves = np.einsum("ax,pat,tn->pxn", self._axes[:2], self._moves, terms)
        near, far = self._depths[:, None, None] * directions + moves
        along = unit_columns(far - near)
        return centre + near - along * column_dot(near, along), along

    def pixels(self, points: Array) -> Array:
        starts = self._base.pixels(points)
        return lines_to_points(self.lines, points, self._axes, starts, PIXEL_SCALE)

    def middle(self) -> Array:
        return self._box.mean(axis=0)
