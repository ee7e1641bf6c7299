"""What all camera models share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..errors import BadRay
from .newton import solve

CHUNK = 8192  # points at a time, so that the intermediate arrays stay in the cache

Lines = tuple[Array, Array]  # origins and directions, each (3, n); one origin (3, 1) may serve all


class Camera:
    """Turns pixels into rays, and points into pixels. Get one from ``read_cameras`` or ``Camera.pinhole``.

    Pixels are (column, row), in the convention of the program that made the calibration.

    Attributes:
        name: of its file, or "".
        size: the image's (columns, rows), if the calibration gives them.
    """

    name = ""
    size: tuple[int, int] | None = None
    _first_pixel = 0.0  # the coordinates of the centre of an image's element [0, 0]
    _facing = True  # whether whatever the camera sees lies ahead of its rays' origins

    @staticmethod
    def pinhole(K: ArrayLike, R: ArrayLike, t: ArrayLike, distortion: ArrayLike | None = None) -> "Camera":
        """OpenCV's model. ``R``, a matrix or a rotation vector, and ``t`` map the world into the camera."""
        from .pinhole import from_opencv

        return from_opencv(K, R, t, distortion)

    def rays(self, pixels: ArrayLike) -> tuple[Array, Array]:
        """The origins and unit directions, each (n, 3), of (n, 2) pixels. A pixel without a ray is a ValueError."""
        given = checks.rows_of("pixels", pixels, 2)
        origins, directions = self._rays_or_nan(given)
        self._require(directions, given, "has no ray through the pixel")
        return origins, directions

    def project(self, points: ArrayLike) -> Array:
        """The (n, 2) pixels of (n, 3) points. A point without one, as behind the camera, is a ValueError."""
        given = checks.rows_of("points", points, 3)
        pixels = self._pixels_or_nan(given)
        self._require(pixels, given, "cannot see the point")
        return pixels

    def __repr__(self) -> str:
        return f"<Camera{' ' * bool(self.name)}{self.name}: {type(self).__name__}>"

    def _require(self, results: Array, given: Array, fault: str) -> None:
        if (lacking := np.isnan(results[:, 0])).any():
            row = int(lacking.argmax())
            others = f", nor {lacking.sum() - 1} more" * int(lacking.sum() > 1)
            raise BadRay(row, f"{self.name or 'the camera'} {fault} {given[row].tolist()}{others}")

    def _rays_or_nan(self, pixels: Array) -> tuple[Array, Array]:
        def both(u: Array, v: Array) -> Array:
            origins, directions = self._lines(u, v)
            return np.vstack([np.broadcast_to(origins, directions.shape), unit_columns(directions)])

        rays = _in_chunks(both, pixels, 6)
        return np.ascontiguousarray(rays[:, :3]), np.ascontiguousarray(rays[:, 3:])

    def _pixels_or_nan(self, points: Array) -> Array:
        return _in_chunks(lambda *axes: self._pixels(np.array(axes)), points, 2)

    def _lines(self, u: Array, v: Array) -> Lines:
        """Directions may have any length, and are NaN where there is none."""
        raise NotImplementedError

    def _pixels(self, points: Array) -> Array:
        """(2, n) from (3, n), or NaN."""
        raise NotImplementedError

    def _look_at(self, point: Array) -> None:
        """For models whose files do not tell which way the rays point."""

    def _middle(self) -> Array:
        """A pixel well inside the image."""
        return np.array(self.size or (1024, 1024)) / 2


def _in_chunks(function: Callable[..., Any], rows: Array, width: int) -> Array:
    """A row that is not finite anywhere becomes NaN everywhere."""
    results = np.empty((len(rows), width))
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), CHUNK):
            columns = np.array(function(*np.ascontiguousarray(rows[first : first + CHUNK].T)))
            columns[:, ~np.isfinite(columns.sum(axis=0))] = np.nan
            results[first : first + CHUNK] = columns.T
    return results


def unit_columns(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("ij,ij->j", vectors, vectors))


def axes_across(direction: Array) -> Array:
    """Three orthonormal rows, of which the last is along ``direction``."""
    ahead = direction / np.linalg.norm(direction)
    right = np.cross(ahead, np.eye(3)[np.abs(ahead).argmin()])
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(ahead, right), ahead])


def invert_lines(lines: Callable[[Array, Array], Lines], points: Array, start: Array, scale: float) -> Array:
    """The two parameters of the line through each of (3, n) points, searched from those of a central line."""
    axes = axes_across(lines(*start[:, None])[1][:, 0])

    def miss(parameters: Array, rows: Any) -> Array:
        origins, directions = lines(*parameters)
        offsets = axes @ (origins - points[:, rows])
        slopes = axes @ directions
        return offsets[:2] - slopes[:2] * (offsets[2] / slopes[2])

    return solve(miss, np.repeat(start[:, None], points.shape[1], axis=1), scale)
