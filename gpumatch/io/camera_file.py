"""Our own file of cameras: JSON, with every number of each model, so that nothing is lost."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..cameras.camera import Camera, model_of
from ..cameras.lenses import Lens
from ..cameras.models.bent import BentPinhole
from ..cameras.models.dewarping import DewarpedPlane, Dewarping
from ..cameras.models.directions import PolynomialDirections
from ..cameras.models.pinhole import Face, Pinhole
from ..cameras.models.planes import Plane, Planes
from ..cameras.models.polynomial import Polynomial
from ..errors import BadFile
from .atomic import protect, whole_file
from .text import read_lines

FORMAT = "gpumatch cameras"
VERSION = 1
# Each kind of part: its class, and the attributes that are saved, without their underscores.
PARTS: dict[str, tuple[type, str]] = {
    "pinhole": (Pinhole, "first_pixel _to_sensor _lens _to_world _centre _faces"),
    "bent pinhole": (BentPinhole, "first_pixel _base _axes _depths _box _moves"),
    "polynomial": (Polynomial, "first_pixel setback _products _table _starts"),
    "directions": (PolynomialDirections, "first_pixel _centre _terms size"),
    "planes": (Planes, "first_pixel setback _planes"),
    "dewarping": (Dewarping, "first_pixel setback _planes _size _to_ends"),
    "lens": (Lens, "coefficients scale"),
    "face": (Face, "normal height ratio"),
    "plane": (Plane, "_edges middle _height _map"),
    "dewarped plane": (DewarpedPlane, "height offset per_pixel origin span coefficients"),
}


def write_cameras(
    cameras: Sequence[Camera], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Save cameras of any kind as JSON, which ``read_cameras`` and ``--cameras`` take."""
    if not len(cameras) or not all(isinstance(each, Camera) for each in cameras):
        raise TypeError("cameras must be a list of one Camera or more")
    entries = [
        {"name": each.name, "size": _saved(each.size), "model": _saved(model_of(each))}
        for each in cameras
    ]
    text = json.dumps({"format": FORMAT, "version": VERSION, "cameras": entries}, indent=1)
    protect(Path(path), overwrite)
    with whole_file(Path(path)) as temporary:
        temporary.write_bytes(f"{text}\n".encode())


def read_own_cameras(path: Path) -> list[Camera]:
    """The cameras of such a file. Each is tried, since a part may be damaged."""
    try:
        content = json.loads("\n".join(read_lines(path)))
        if content["version"] > VERSION:
            raise BadFile(f"{path} was written by a newer gpumatch")
        cameras = [
            Camera(_loaded(each["model"]), str(each["name"]), _loaded(each["size"]))
            for each in content["cameras"]
        ]
        for camera in cameras:
            camera.rays(model_of(camera).middle()[None])
    except BadFile:
        raise
    except (LookupError, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise BadFile(f"{path} is a damaged file of cameras: {error!r}") from error
    return cameras


def _saved(value: Any) -> Any:
    for kind, (cls, names) in PARTS.items():
        if type(value) is cls:
            fields = {name.lstrip("_"): _saved(getattr(value, name)) for name in names.split()}
            return {"kind": kind, **fields}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return list(map(_saved, value))
    return value.item() if isinstance(value, np.generic) else value


def _loaded(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_loaded, value))
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], float)
    cls, names = PARTS[value["kind"]]
    part: Any = object.__new__(cls)
    vars(part).update({name: _loaded(value[name.lstrip("_")]) for name in names.split()})
    return part
