"""A pinhole behind a lens, which may look through flat windows.

OpenCV, OpenLPT and OpenPTV all have such a model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from .. import poses
from ..lenses import Lens
from ..model import CameraModel, Lines, column_dot, invert_lines, unit_columns

DEGENERATE = 1e12  # a condition number that no camera's matrix comes near


@dataclass(frozen=True, eq=False)
class Face:
    """The plane ``normal · x = height`` between two media.

    The unit normal points the way that rays go.
    """

    normal: Array
    height: float
    ratio: float  # the index of the medium that a ray leaves, over that of the one that it enters

    def pass_through(self, origins: Array, directions: Array) -> Lines:
        """Refract (3, n) unit directions by Snell's law. The new origins lie on the face."""
        normal = self.normal[:, None]
        cosines = self.normal @ directions
        origins = origins + directions * ((self.height - self.normal @ origins) / cosines)
        if self.ratio == 1:
            return origins, directions
        along = self.ratio * (directions - normal * np.where(cosines > 0, cosines, np.nan))
        return origins, along + normal * np.sqrt(1 - column_dot(along, along))


class Pinhole(CameraModel):
    """``to_sensor`` (2, 3) maps (u, v, 1) to the lens's output, and ``to_world`` (3, 3) (x, y, 1)
    to a direction.
    """

    def __init__(
        self,
        to_sensor: Array,
        lens: Lens,
        to_world: Array,
        centre: Array,
        faces: Sequence[Face] = (),
    ) -> None:
        for matrix, what in (
            (to_sensor[:, :2], "pixel size or focal length"),
            (to_world, "focal length or rotation"),
        ):
            if not (np.isfinite(matrix).all() and np.linalg.cond(matrix) < DEGENERATE):
                raise ValueError(f"the camera's {what} is degenerate")
        self._to_sensor = to_sensor
        self._lens = lens
        self._to_world = to_world
        self._centre = centre[:, None]
        self._faces = tuple(faces)

    def _trace(self, x: Array, y: Array) -> Lines:
        """The lines of sight of undistorted image coordinates, beyond the last window."""
        origins = self._centre
        directions = self._to_world @ np.array([x, y, np.ones(len(x))])
        if not self._faces:
            return origins, directions
        directions = unit_columns(directions)
        for face in self._faces:
            origins, directions = face.pass_through(origins, directions)
        # Back to the camera's distance, since a nominal window may lie anywhere, even in the scene.
        return origins - directions * column_dot(origins - self._centre, directions), directions

    def lines(self, u: Array, v: Array) -> Lines:
        return self._trace(
            *self._lens.undistort(self._to_sensor @ np.array([u, v, np.ones(len(u))]))
        )

    def pixels(self, points: Array) -> Array:
        x, y, depth = np.linalg.inv(self._to_world) @ (points - self._centre)
        if self._faces:
            ideal = invert_lines(self._trace, points, np.zeros(2), self._lens.scale)
        else:
            ideal = np.array([x / depth, y / depth])
        seen = self._lens.distort(np.where(depth > 0, ideal, np.nan))
        return np.linalg.inv(self._to_sensor[:, :2]) @ (seen - self._to_sensor[:, 2:])

    def middle(self) -> Array:
        return np.linalg.solve(self._to_sensor[:, :2], -self._to_sensor[:, 2])


def opencv_lens(distortion: Any) -> Lens:
    """The lens that OpenCV's distortion coefficients describe, if there are any."""
    if distortion is None:
        return Lens()
    values = checks.host_array("distortion", distortion).ravel()
    if len(values) not in (0, 4, 5, 8, 12, 14):
        raise ValueError(f"distortion must have 4, 5, 8, 12 or 14 numbers, not {len(values)}")
    values = checks.finite_array("distortion", np.pad(values, (0, 14 - len(values))), (14,))
    if values[12:].any():
        raise ValueError(
            "a tilted sensor is not supported: the last two of the 14 distortion numbers must be 0"
        )
    return Lens(tuple(values[:12].tolist()))


def from_opencv(K: Any, R: Any, t: Any, distortion: Any) -> Pinhole:
    """OpenCV's model, in which a pixel is proportional to ``K (R point + t)``."""
    to_world, centre = poses.pose("R", R, "t", t)
    matrix = poses.intrinsics("K", K)
    return Pinhole(
        np.linalg.inv(matrix / matrix[2, 2])[:2], opencv_lens(distortion), to_world, centre
    )
