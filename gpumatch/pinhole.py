"""OpenCV's pinhole model, run backwards."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import checks
from .checks import Array


def back_project(pixels: Sequence[Any], K: Any, R: Sequence[Any], t: Sequence[Any]) -> list[tuple[Array, Array]]:
    """Each camera's centre, and the directions from it through its pixels."""
    intrinsics = checks.host_array("K", K)
    if intrinsics.ndim == 2:
        intrinsics = np.broadcast_to(intrinsics, (len(pixels), *intrinsics.shape))
    if intrinsics.ndim != 3:
        raise ValueError(f"K must have shape (3, 3) or (cameras, 3, 3), not {intrinsics.shape}")
    for name, count in ("K", len(intrinsics)), ("R", len(R)), ("t", len(t)):
        if count != len(pixels):
            raise ValueError(f"{name} has {count} entries, but pixels has {len(pixels)}: give one per camera")
    return [_camera(c, pixels[c], intrinsics[c], R[c], t[c]) for c in range(len(pixels))]


def _camera(index: int, pixels: Any, K: Any, R: Any, t: Any) -> tuple[Array, Array]:
    points = checks.host_array(f"pixels[{index}]", pixels)
    if points.size == 0 or points.shape[1:] == (1, 2):  # OpenCV returns (n, 1, 2)
        points = points.reshape(-1, 2)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"pixels[{index}] must have shape (n, 2), not {points.shape}")
    if not np.isfinite(points).all():
        raise ValueError(f"pixels[{index}], row {np.argmin(np.isfinite(points).all(axis=1))} is not finite")
    intrinsic = checks.finite_array(f"K[{index}]", K, (3, 3))
    if intrinsic[2, :2].any() or np.linalg.det(intrinsic) == 0:
        raise ValueError(f"K[{index}] must be [[fx, s, cx], [0, fy, cy], [0, 0, 1]], not {intrinsic.tolist()}")
    inverse = np.linalg.inv(_rotation(f"R[{index}]", R))
    shift = checks.finite_array(f"t[{index}]", checks.host_array(f"t[{index}]", t).ravel(), (3,))
    homogeneous = np.column_stack([points, np.ones(len(points))])
    return -inverse @ shift, homogeneous @ (inverse @ np.linalg.inv(intrinsic)).T


def _rotation(name: str, value: Any) -> Array:
    array = checks.host_array(name, value)
    if array.size == 3:
        vector = checks.finite_array(name, array.ravel(), (3,))
        turns = np.linalg.norm(vector) / np.pi
        cross = np.cross(np.eye(3), vector)
        return np.eye(3) + np.sinc(turns) * cross + 0.5 * np.sinc(turns / 2) ** 2 * cross @ cross
    matrix = checks.finite_array(name, array, (3, 3))
    if not np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-2):
        raise ValueError(f"{name} is not a rotation: its rows are not orthonormal")
    return matrix
