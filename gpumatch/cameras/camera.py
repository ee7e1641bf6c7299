"""The camera that users hold: a model, a name and a size."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..errors import BadRay
from .model import CameraModel, unit_columns
from .models.pinhole import from_opencv

CHUNK = 8192  # points at a time, so that the intermediate arrays stay in the cache


class Camera:
    """Turns pixels into rays, and points into pixels.

    Get one from ``read_cameras`` or ``Camera.pinhole``. Pixels are (column, row), in the convention
    of the program that made the calibration.

    Attributes:
        name: of its file, or "".
        size: the image's (columns, rows), if the calibration gives them.
    """

    def __init__(
        self, model: CameraModel, name: str = "", size: tuple[int, int] | None = None
    ) -> None:
        self._model = model
        self.name = name
        self.size = size

    @staticmethod
    def pinhole(
        K: ArrayLike, R: ArrayLike, t: ArrayLike, distortion: ArrayLike | None = None
    ) -> "Camera":
        """OpenCV's model.

        ``R``, a matrix or a rotation vector, and ``t`` map the world into the camera.
        """
        return Camera(from_opencv(K, R, t, distortion))

    def rays(self, pixels: ArrayLike) -> tuple[Array, Array]:
        """The origins and unit directions, each (n, 3), of (n, 2) pixels.

        A pixel without a ray is a ValueError.
        """
        given = checks.rows_of("pixels", pixels, 2)
        origins, directions = rays_or_nan(self, given)
        self._require(directions, given, "has no ray through the pixel")
        return origins, directions

    def project(self, points: ArrayLike) -> Array:
        """The (n, 2) pixels of (n, 3) points.

        A point without one, as behind the camera, is a ValueError.
        """
        given = checks.rows_of("points", points, 3)
        pixels = pixels_or_nan(self, given)
        self._require(pixels, given, "cannot see the point")
        return pixels

    def __repr__(self) -> str:
        title = f"Camera {self.name}" if self.name else "Camera"
        return f"<{title}: {type(self._model).__name__}>"

    def _require(self, results: Array, given: Array, fault: str) -> None:
        """Raise for the first row of ``given`` whose result is NaN."""
        lacking = np.flatnonzero(np.isnan(results[:, 0]))
        if not len(lacking):
            return
        cause = f"{self.name or 'the camera'} {fault} {given[lacking[0]].tolist()}"
        if len(lacking) > 1:
            cause += f", nor {len(lacking) - 1} more"
        raise BadRay(int(lacking[0]), cause)


def model_of(camera: Camera) -> CameraModel:
    """The model is no attribute of a camera, so that it can change between releases."""
    return camera._model


def windowed(camera: Camera, origin: tuple[int, int]) -> Camera:
    """The camera, for images of any size that begin at this column and row of its sensor."""
    model = copy.copy(camera._model)
    model.first_pixel = model.first_pixel + np.array(origin)
    return Camera(model, camera.name)


def rays_or_nan(camera: Camera, pixels: Array) -> tuple[Array, Array]:
    """The rays through some pixels, with NaN for a pixel that has none."""

    def origins_and_directions(u: Array, v: Array) -> Array:
        origins, directions = camera._model.lines(u, v)
        return np.vstack([np.broadcast_to(origins, directions.shape), unit_columns(directions)])

    rays = _in_chunks(origins_and_directions, pixels, 6)
    return np.ascontiguousarray(rays[:, :3]), np.ascontiguousarray(rays[:, 3:])


def pixels_or_nan(camera: Camera, points: Array) -> Array:
    """The pixels of some points, with NaN for a point that the camera cannot see."""
    return _in_chunks(lambda *axes: camera._model.pixels(np.array(axes)), points, 2)


def _in_chunks(function: Callable[..., Any], rows: Array, width: int) -> Array:
    """(n, width): a function of the columns.

    A row that is not finite anywhere is NaN everywhere.
    """
    results = np.empty((len(rows), width))
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), CHUNK):
            chunk = slice(first, first + CHUNK)
            columns = np.array(function(*np.ascontiguousarray(rows[chunk].T)))
            columns[:, ~np.isfinite(columns.sum(axis=0))] = np.nan
            results[chunk] = columns.T
    return results


def pixel_size(cameras: Sequence[Camera], point: Array) -> float:
    """The length that the largest pixel covers at a point, or NaN if no camera sees it."""
    sizes = []
    for camera in cameras:
        origins, directions = rays_or_nan(
            camera, pixels_or_nan(camera, point[None]) + np.array([1, 0])
        )
        sizes.append(np.linalg.norm(np.cross(point - origins[0], directions[0])))
    return float(np.fmax.reduce(sizes))
