"""Rotations and camera matrices, and OpenCV's pinhole model without distortion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array

ORTHONORMAL = 1e-2  # how far a rotation may be from it; files often keep only three digits


def back_project(
    pixels: Sequence[Any], K: Any, R: Sequence[Any], t: Sequence[Any]
) -> list[tuple[Array, Array]]:
    """Each camera's centre, and the directions from it through its pixels."""
    matrices = checks.host_array("K", K)
    if matrices.ndim == 2:
        matrices = np.broadcast_to(matrices, (len(pixels), *matrices.shape))
    if matrices.ndim != 3:
        raise ValueError(f"K must have shape (3, 3) or (cameras, 3, 3), not {matrices.shape}")
    for name, count in ("K", len(matrices)), ("R", len(R)), ("t", len(t)):
        if count != len(pixels):
            raise ValueError(
                f"{name} has {count} entries, but pixels has {len(pixels)}: give one per camera"
            )
    return [_camera(c, pixels[c], matrices[c], R[c], t[c]) for c in range(len(pixels))]


def _camera(index: int, pixels: Any, K: Any, R: Any, t: Any) -> tuple[Array, Array]:
    """One camera's centre, and (n, 3) directions."""
    points = checks.rows_of(f"pixels[{index}]", pixels, 2)
    matrix = intrinsics(f"K[{index}]", K)
    to_world, centre = pose(f"R[{index}]", R, f"t[{index}]", t)
    return centre, np.column_stack([points, np.ones(len(points))]) @ (
        to_world @ np.linalg.inv(matrix)
    ).T


def intrinsics(name: str, value: Any) -> Array:
    """A checked (3, 3) camera matrix."""
    matrix = checks.finite_array(name, value, (3, 3))
    if matrix[2, :2].any() or np.linalg.det(matrix) == 0:
        raise ValueError(
            f"{name} must be [[fx, s, cx], [0, fy, cy], [0, 0, 1]], not {matrix.tolist()}"
        )
    return matrix


def pose(R_name: str, R: Any, t_name: str, t: Any) -> tuple[Array, Array]:
    """The rotation from the camera to the world, and the camera's centre."""
    inverse = np.linalg.inv(_rotation(R_name, R))
    return inverse, -inverse @ checks.finite_array(
        t_name, checks.host_array(t_name, t).ravel(), (3,)
    )


def turned(a: float, b: float, c: float) -> Array:
    """Rx(a) Ry(b) Rz(c)."""
    x, y, z = (_rotation("an angle", vector) for vector in np.diag([a, b, c]))
    return x @ y @ z


def _rotation(name: str, value: Any) -> Array:
    """A checked (3, 3) matrix, from one or from a rotation vector by Rodrigues' formula."""
    array = checks.host_array(name, value)
    if array.size == 3:
        vector = checks.finite_array(name, array.ravel(), (3,))
        turns = np.linalg.norm(vector) / np.pi
        cross = np.cross(np.eye(3), vector)
        return np.eye(3) + np.sinc(turns) * cross + 0.5 * np.sinc(turns / 2) ** 2 * cross @ cross
    matrix = checks.finite_array(name, array, (3, 3))
    if not np.allclose(matrix @ matrix.T, np.eye(3), atol=ORTHONORMAL):
        raise ValueError(f"{name} is not a rotation: its rows are not orthonormal")
    return matrix
