"""OpenCV's calibrations, under the names that people give their parts."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...cameras.camera import Camera
from ...checks import Array
from ...errors import warn
from ..tables.ray_tables import plain_name
from ..text import blamed_on
from .opencv_storage import as_written, numbers_in, read_storage

Stored = dict[str, Any]

_COEFFICIENTS = [
    start + end
    for start in ("dist", "distortion", "lensdistortion", "cameradistortion")
    for end in (
        "",
        "s",
        "coef",
        "coefs",
        "coeff",
        "coeffs",
        "coefficient",
        "coefficients",
        "params",
        "parameters",
        "vector",
        "matrix",
    )
]
NAMES = {
    "K": (
        "k",
        "cameramatrix",
        "mtx",
        "m",
        "intrinsicmatrix",
        "intrinsics",
        "intrinsic",
        "cammatrix",
    ),
    "dist": ("dist", "d", *_COEFFICIENTS, "kc"),
    "R": ("r", "rotationmatrix", "rotation", "rmat", "rvec", "rotationvector", "rvecs"),
    "t": ("t", "tvec", "translation", "translationvector", "tvecs"),
}
SINGLE_COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6", "s1", "s2", "s3", "s4")
OTHER_NAMES = ("extrinsicparameters", "imagewidth", "imageheight")
LIKE_DISTORTION = re.compile(r"dist(?!ance)|coef|radial|tangential|^[kp][12]$")
NAMES_A_MODEL = re.compile(r"model|type|fisheye|projection|lens$")
FISHEYE = re.compile(r"fish.?eye|equi(?!rect)|kannala|kb[48]", re.IGNORECASE)
SEARCHED_ENTRIES = 10_000  # of nested sections, for a lens's model and its coefficients


def read_cameras(path: Path, kind: str) -> list[Camera]:
    """One camera, one for each view of a file that has several, or the two of a stereo
    calibration.
    """
    with blamed_on(path):
        stored = read_storage(path, kind, _is_known)
        if any(_marks_fisheye(name, value) for name, value in _entries(stored)):
            raise ValueError("this is a fisheye calibration, whose model is not supported")
        is_stereo = _find(stored, "K", "1") is not None and _find(stored, "K") is None
        cameras = _stereo_pair(stored, path) if is_stereo else _views(stored, path)
        sides = [
            *numbers_in(stored, "imagewidth").ravel(),
            *numbers_in(stored, "imageheight").ravel(),
        ]
        size = (int(sides[0]), int(sides[1])) if len(sides) == 2 and min(sides) >= 1 else None
    for view, camera in enumerate(cameras):
        camera.name = f"{path.name}[{view}]" if len(cameras) > 1 else path.name
        camera.size = size
    return cameras


def _is_known(name: str) -> bool:
    """Whether an entry of this name is read."""
    is_part = any(
        name in names or (name[-1:] in "12" and name[:-1] in names) for names in NAMES.values()
    )
    return (
        is_part or name in (*SINGLE_COEFFICIENTS, *OTHER_NAMES) or bool(NAMES_A_MODEL.search(name))
    )


def _entries(stored: Stored) -> Iterator[tuple[str, Any]]:
    """The names and values at any depth."""
    pending = list(stored.items())
    for _ in range(SEARCHED_ENTRIES):
        if not pending:
            return
        name, value = pending.pop(0)
        yield plain_name(str(name)), value
        if isinstance(value, dict):
            pending += value.items()


def _marks_fisheye(name: str, value: Any) -> bool:
    """A switch with that word in its name, or a model of that kind."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, str | bytes | int | float):
        return "fisheye" in name and isinstance(value, dict)
    if "fisheye" in name:
        return str(value).strip('"').lower() not in ("0", "0.0", "false", "no", "off", "")
    return bool(NAMES_A_MODEL.search(name) and FISHEYE.search(str(value)))


def _views(stored: Stored, path: Path) -> list[Camera]:
    """One camera in each of its poses."""
    K = _require(stored, "K")
    distortion = _distortion(stored, "", path)
    if "extrinsicparameters" in stored and _find(stored, "R") is None:
        rows = numbers_in(stored, "extrinsicparameters").reshape(-1, 6)
        rotations, shifts = rows[:, :3], rows[:, 3:]
    else:
        rotations = _require(stored, "R")
        shifts = _require(stored, "t")
    if shifts.size % 3 or rotations.size not in (shifts.size, 3 * shifts.size) or not shifts.size:
        raise ValueError(
            f"a rotation of {rotations.size} numbers does not go with a translation of "
            f"{shifts.size}"
        )
    poses = zip(rotations.reshape(shifts.size // 3, 3, -1), shifts.reshape(-1, 3))
    return [
        Camera.pinhole(K.reshape(3, 3) if K.size == 9 else K, R, t, distortion) for R, t in poses
    ]


def _stereo_pair(stored: Stored, path: Path) -> list[Camera]:
    """The world is that of the first camera."""
    rotation = _require(stored, "R")
    poses = {"1": (np.eye(3), np.zeros(3)), "2": (rotation.reshape(3, -1), _require(stored, "t"))}
    return [
        Camera.pinhole(
            _require(stored, "K", suffix).reshape(3, 3), R, t, _distortion(stored, suffix, path)
        )
        for suffix, (R, t) in poses.items()
    ]


def _distortion(stored: Stored, suffix: str, path: Path) -> Array | None:
    """The distortion coefficients, whether they are stored as a list or one by one.

    Where there is neither, an entry that may hold it gets a warning.
    """
    found = _find(stored, "dist", suffix)
    if found is not None:
        return found
    if not suffix and "k1" in stored and numbers_in(stored, "k1").size == 1:
        return np.array([numbers_in(stored, name).sum() for name in SINGLE_COEFFICIENTS])
    for name, _ in _entries(stored):
        is_stereos_own = suffix and name in ("k1", "k2", "p1", "p2")
        if LIKE_DISTORTION.search(name) and not NAMES_A_MODEL.search(name) and not is_stereos_own:
            message = (
                f"{path}: the entry {as_written(path, name)!r} is not used, so the lens has no "
                f"distortion. If it holds OpenCV's coefficients, name it dist{suffix}"
            )
            warn(message)
            break
    return None


def _find(stored: Stored, what: str, suffix: str = "") -> Array | None:
    """The numbers of one of ``NAMES``, under the first of its names that is there."""
    return next(
        (numbers_in(stored, name + suffix) for name in NAMES[what] if name + suffix in stored), None
    )


def _require(stored: Stored, what: str, suffix: str = "") -> Array:
    found = _find(stored, what, suffix)
    if found is None:
        raise ValueError(
            f"there is no {what}{suffix}, under any of the names {', '.join(NAMES[what])}"
        )
    return found
