"""A correction of rays, and its file."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import BadFile
from ..experiments.text import read_lines
from ..io import PathLike
from ..io.drafts import whole_file
from ..rays import Rays, moved
from ..survey.views import TERMS, View

FORMAT = "gpumatch correction"
VERSION = 1
STEEPEST = 1.2  # the median slope beyond which rays cannot be those of the camera that was corrected


@dataclass(frozen=True, eq=False)
class Correction:
    """Moves each camera's rays sideways, smoothly, whatever its model. Get one from ``calibrate``.

    Attributes:
        cameras: the labels. Each of the following has one number a camera, in the rays' units.
        before, after: the RMS residual of the particles' rays, or NaN where none were found.
        moved: the RMS distance by which those rays move.
        notes: what the user should know, such as that nothing was gained.
    """

    cameras: Array
    before: Array
    after: Array
    moved: Array
    notes: tuple[str, ...]
    _views: tuple[View, ...]
    _coefficients: Array

    def __repr__(self) -> str:
        return f"<Correction: cameras {self.cameras.tolist()}>"

    def apply(self, rays: Rays) -> Rays:
        """The corrected rays, with the same rows, ids and sizes."""
        if not isinstance(rays, Rays):
            raise TypeError(f"rays must be a gpumatch.Rays, not {type(rays).__name__}")
        origins = rays.origins.copy()
        directions = rays.directions.copy()
        for column, label in enumerate(rays.rig.tolist()):
            if len(rows := np.flatnonzero(rays._columns == column)):
                origins[rows], directions[rows] = self._move(label, origins[rows], directions[rows])
        return moved(rays, origins, directions)

    def _move(self, label: int, origins: Array, directions: Array) -> tuple[Array, Array]:
        if label not in self.cameras:
            raise ValueError(f"the correction is for the cameras {self.cameras.tolist()}, and has none for {label}")
        place = self.cameras.tolist().index(label)
        some = slice(None, None, len(origins) // 50 + 1)
        view = self._views[place]
        coefficients = self._coefficients[place]
        if not coefficients.any():
            return origins, directions
        places, slopes = view.describe(origins[some], directions[some])
        if (
            np.abs(slopes).max(axis=1).min() > STEEPEST
            or np.abs(places).max(axis=1).min() > 20 * np.abs(view.bounds).max()
        ):
            raise ValueError(
                f"camera {label} looks elsewhere than it did when the correction was made; calibrate again"
            )
        return view.correct(coefficients, origins, directions)

    def save(self, path: PathLike) -> None:
        """Write it as JSON, for ``read_correction``."""
        with whole_file(Path(path)) as draft:
            draft.write_text(json.dumps(to_json(self), indent=1) + "\n")


def to_json(correction: Correction) -> dict[str, Any]:
    cameras = [
        {
            "label": int(correction.cameras[at]),
            **{
                name: None if np.isnan(value := getattr(correction, name)[at]) else float(value)
                for name in ("before", "after", "moved")
            },
            "origin": view.origin.tolist(),
            "axes": view.axes.tolist(),
            "radius": view.radius,
            "bounds": view.bounds.tolist(),
            "coefficients": correction._coefficients[at].tolist(),
        }
        for at, view in enumerate(correction._views)
    ]
    return {"format": FORMAT, "version": VERSION, "notes": list(correction.notes), "cameras": cameras}


def fingerprint(correction: Correction) -> str:
    return hashlib.sha256(json.dumps(to_json(correction)).encode()).hexdigest()


def from_json(stored: Mapping[str, Any]) -> Correction:
    def array(camera: Mapping[str, Any], name: str, *shape: int) -> Array:
        return checks.finite_array(name, camera[name], shape)

    cameras = stored["cameras"]
    labels = [checks.whole("label", each["label"], -(2**63), 2**63 - 1) for each in cameras]
    views = [
        View(
            array(each, "origin", 3),
            array(each, "axes", 3, 3),
            checks.number("radius", each["radius"]),
            array(each, "bounds", 2, 2),
        )
        for each in cameras
    ]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError("cameras must have different labels")
    if not all(
        np.allclose(view.axes @ view.axes.T, np.eye(3)) and (view.bounds[0] <= view.bounds[1]).all() for view in views
    ):
        raise ValueError("a camera's axes are not orthonormal, or its bounds are reversed")
    before, after, shift = (np.array([each[name] for each in cameras], float) for name in ("before", "after", "moved"))
    coefficients = np.array([array(each, "coefficients", 2, TERMS) for each in cameras])
    return Correction(
        np.array(labels), before, after, shift, tuple(map(str, stored["notes"])), tuple(views), coefficients
    )


def read_correction(path: PathLike) -> Correction:
    """Read what ``Correction.save`` or ``gpumatch calibrate`` wrote."""
    try:
        stored = json.loads("\n".join(read_lines(Path(path))))
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError(f"its format is not {FORMAT!r}")
        if checks.whole("version", stored["version"], 1) > VERSION:
            raise BadFile(f"{path} is a correction of version {stored['version']}; update gpumatch to read it")
        return from_json(stored)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise BadFile(f"{path} is no correction, or is damaged: {cause}") from error
