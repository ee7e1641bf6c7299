"""OpenCV's calibrations, as YAML, JSON, XML or ``.npz``, under the names that people give them."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...cameras.camera import Camera
from ...checks import Array
from ...errors import BadFile
from ..tables.npz import DAMAGE
from ..tables.ray_tables import plain_name
from .text import LARGEST_FILE, Section, blamed_on, read_lines, read_yaml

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
    "dist": (
        "dist",
        "d",
        "distortioncoefficients",
        "distcoeffs",
        "distcoeff",
        "distcoefs",
        "distortion",
    ),
    "R": ("r", "rotationmatrix", "rotation", "rmat", "rvec", "rotationvector", "rvecs"),
    "t": ("t", "tvec", "translation", "translationvector", "tvecs"),
}


def read_cameras(path: Path, kind: str) -> list[Camera]:
    """One camera, one for each view of a file that has several, or the two of a stereo
    calibration.
    """
    with blamed_on(path):
        stored = {"npz": _from_npz, "xml": _from_xml, "yaml": _from_yaml}[kind](path)
        if _array(stored, "fisheyemodel").any() or stored.get("distortionmodel") in (
            "equidistant",
            "fisheye",
        ):
            raise ValueError("this is a fisheye calibration, whose model is not supported")
        if _find(stored, "K", "1") is not None and _find(stored, "K") is None:
            views = [(np.eye(3), np.zeros(3)), (_require(stored, "R"), _require(stored, "t"))]
            cameras = [
                Camera.pinhole(
                    _require(stored, "K", n).reshape(3, 3), *view, _find(stored, "dist", n)
                )
                for n, view in zip("12", views)
            ]
        else:
            K = _require(stored, "K")
            cameras = [
                Camera.pinhole(K.reshape(3, 3) if K.size == 9 else K, *view, _find(stored, "dist"))
                for view in _views(stored)
            ]
        size = np.concatenate(
            [_array(stored, "imagewidth").ravel(), _array(stored, "imageheight").ravel()]
        )
        for view, camera in enumerate(cameras):
            camera.name = path.name + (f"[{view}]" if cameras[1:] else "")
            camera.size = (
                (int(size[0]), int(size[1])) if len(size) == 2 and size.min() >= 1 else None
            )
    return cameras


def _views(stored: dict[str, Any]) -> list[tuple[Array, Array]]:
    if "extrinsicparameters" in stored and _find(stored, "R") is None:
        return [(row[:3], row[3:]) for row in _array(stored, "extrinsicparameters").reshape(-1, 6)]
    rotations = _require(stored, "R")
    shifts = _require(stored, "t")
    if shifts.size % 3 or rotations.size not in (shifts.size, 3 * shifts.size) or not shifts.size:
        raise ValueError(
            f"a rotation of {rotations.size} numbers does not go with a translation of "
            f"{shifts.size}"
        )
    return list(zip(rotations.reshape(shifts.size // 3, 3, -1), shifts.reshape(-1, 3)))


def _find(stored: dict[str, Any], what: str, suffix: str = "") -> Array | None:
    return next(
        (_array(stored, name + suffix) for name in NAMES[what] if name + suffix in stored), None
    )


def _require(stored: dict[str, Any], what: str, suffix: str = "") -> Array:
    if (found := _find(stored, what, suffix)) is None:
        raise ValueError(
            f"there is no {what}{suffix}, under any of the names {', '.join(NAMES[what])}"
        )
    return found


def _array(stored: dict[str, Any], name: str) -> Array:
    value = stored.get(name, [])
    if isinstance(value, np.ndarray):
        return value.astype(float)
    # YAML's aliases can nest a small file into a huge list, so it is flattened within a budget.
    pending = [value["data"] if isinstance(value, dict) and "data" in value else value]
    numbers: list[Any] = []
    for _ in range(100_000):
        if not pending:
            if isinstance(value, dict) and len(numbers) != int(value.get("rows", 1)) * int(
                value.get("cols", len(numbers))
            ):
                raise ValueError(
                    f"{name} has {len(numbers)} numbers, which its rows and cols do not bear out"
                )
            return np.array(numbers, float)
        item = pending.pop()
        if isinstance(item, list):
            pending += item[::-1]
        elif isinstance(item, str | int | float):
            numbers.append(float(item))
        else:
            raise ValueError(f"{name} is no matrix of numbers")
    raise ValueError(f"{name} is too large")


def _from_yaml(path: Path) -> dict[str, Any]:
    return {
        plain_name(str(name)): value
        for name, value in Section(path, read_yaml(path)).values.items()
    }


def _from_xml(path: Path) -> dict[str, Any]:
    from defusedxml import DefusedXmlException, ElementTree

    try:
        root = ElementTree.fromstring("\n".join(read_lines(path)))
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise BadFile(f"{path}: this is no valid XML of plain data: {error}") from None
    stored: dict[str, Any] = {}
    for item in root:
        parts = {part.tag: part.text or "" for part in item}
        stored[plain_name(item.tag)] = (
            parts | {"data": parts["data"].split()}
            if "data" in parts
            else (item.text or "").split()
        )
    return stored


def _from_npz(path: Path) -> dict[str, Any]:
    wanted = {
        name + suffix for names in NAMES.values() for name in names for suffix in ("", "1", "2")
    }
    wanted |= {"extrinsicparameters", "imagewidth", "imageheight", "fisheyemodel"}
    try:
        with zipfile.ZipFile(path) as archive:
            members = [
                each
                for each in archive.infolist()
                if plain_name(each.filename.removesuffix(".npy")) in wanted
            ]
        if any(each.file_size > LARGEST_FILE for each in members):
            raise ValueError("an array is too large for a calibration")
        with np.load(path, allow_pickle=False) as arrays:
            return {
                plain_name(each.filename.removesuffix(".npy")): np.asarray(arrays[each.filename])
                for each in members
            }
    except (*DAMAGE, KeyError, MemoryError) as error:
        raise BadFile(f"{path} is damaged, or no .npz of plain arrays: {error}") from error
