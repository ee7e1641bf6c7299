"""What a camera model provides. Models hold vectors as columns, (3, n), which is quickest here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..checks import Array
from ..vectors import axes_across
from .newton import solve

Lines = tuple[Array, Array]  # origins and directions, each (3, n); one origin (3, 1) may serve all

USUAL_SIDE = 1024  # px, for an image whose size the calibration does not give
PIXEL_SCALE = 1000  # the order of a pixel's coordinates, for Newton's method


class CameraModel:
    """The geometry of one camera, in the pixel convention of the program that calibrated it."""

    first_pixel: float | Array = 0.0  # the coordinates of the centre of an image's element [0, 0]
    facing = True  # whether whatever the camera sees lies ahead of its rays' origins

    def lines(self, u: Array, v: Array) -> Lines:
        """The lines of sight. Directions may have any length, and are NaN where there is none."""
        raise NotImplementedError

    def pixels(self, points: Array) -> Array:
        """(2, n) from (3, n), or NaN."""
        raise NotImplementedError

    def middle(self) -> Array:
        """A pixel well inside the image."""
        raise NotImplementedError

    def look_at(self, point: Array) -> None:
        """Turn the rays towards a point, for models whose files do not tell which way they go."""


def unit_columns(vectors: Array) -> Array:
    """(3, n) vectors of length 1."""
    return vectors / np.sqrt(column_dot(vectors, vectors))


def column_dot(a: Array, b: Array) -> Array:
    """(n,): the scalar products of (3, n) vectors."""
    return np.einsum("ij,ij->j", a, b)


def invert_lines(
    lines: Callable[[Array, Array], Lines], points: Array, start: Array, scale: float
) -> Array:
    """(2, n): the parameters of the line through each of (3, n) points.

    The search begins at ``start``, the parameters of a central line.
    """
    _, central = lines(*start[:, None])
    starts = np.repeat(start[:, None], points.shape[1], axis=1)
    return lines_to_points(lines, points, axes_across(central[:, 0]), starts, scale)


def lines_to_points(
    lines: Callable[[Array, Array], Lines], points: Array, axes: Array, starts: Array, scale: float
) -> Array:
    """(2, n): the parameters of the line through each point, sought from its own start.

    The last row of the (3, 3) ``axes`` lies along the view.
    """

    def offset_from_points(parameters: Array, rows: Any) -> Array:
        origins, directions = lines(*parameters)
        offsets = axes @ (origins - points[:, rows])
        slopes = axes @ directions
        return offsets[:2] - slopes[:2] * (offsets[2] / slopes[2])

    return solve(offset_from_points, starts, scale)
