"""A correction of rays, and its file."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import checks
from .advice import CROP_ORIGIN, Message
from .calibration.self_calibration import NO_GAIN, SelfCalibration
from .calibration.views import TERMS, View
from .cameras.camera import Camera, pixels_or_nan
from .checks import Array
from .errors import BadFile
from .io.atomic import whole_file
from .io.paths import PathLike
from .io.text import read_lines
from .rays import Rays, moved, rows_of_camera
from .vectors import sample_step

FORMAT = "gpumatch correction"
VERSION = 1
# Rays beyond these limits cannot be those of the camera that was corrected.
STEEPEST = 1.2  # a slope to the view's normal, which is 50 degrees
FARTHEST = 20  # times the view's bounds
TESTED_RAYS = 50  # of a camera; one of them within the limits is enough

FAR_MOVED = 10  # px; a calibration of the same sensor is seldom off by more than a few
SCALE_STEP = 1e-4  # of a view's radius, for the finite differences of a camera's magnification


@dataclass(frozen=True, eq=False)
class Correction:
    """Moves each camera's rays sideways, smoothly, whatever its model. Get one from ``calibrate``.

    Attributes:
        cameras: the labels. Each of the following has one number a camera, in the rays' units.
        before, after: the RMS disparity of the particles' rays, or NaN where none were found.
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
            rows = rows_of_camera(rays, column)
            if len(rows):
                origins[rows], directions[rows] = self._move(label, origins[rows], directions[rows])
        return moved(rays, origins, directions)

    def _move(self, label: int, origins: Array, directions: Array) -> tuple[Array, Array]:
        """One camera's corrected (n, 3) origins and directions."""
        if label not in self.cameras:
            raise ValueError(
                f"the correction is for the cameras {self.cameras.tolist()}, and has none for "
                f"{label}"
            )
        place = self.cameras.tolist().index(label)
        view = self._views[place]
        coefficients = self._coefficients[place]
        if not coefficients.any():
            return origins, directions
        step = sample_step(len(origins), TESTED_RAYS)
        places, slopes = view.describe(origins[::step], directions[::step])
        too_steep = np.abs(slopes).max(axis=1).min() > STEEPEST
        too_far = np.abs(places).max(axis=1).min() > FARTHEST * np.abs(view.bounds).max()
        if too_steep or too_far:
            raise ValueError(
                f"camera {label} looks elsewhere than it did when the correction was made; "
                "calibrate again"
            )
        return view.correct(coefficients, origins, directions)

    def save(self, path: PathLike) -> None:
        """Write it as JSON, for ``read_correction``."""
        with whole_file(Path(path)) as temporary:
            temporary.write_text(json.dumps(to_json(self), indent=1) + "\n", newline="\n")


def check_correction(given: object) -> None:
    """Refuse an argument that is neither a correction nor None."""
    if not isinstance(given, Correction | None):
        raise TypeError(
            "correction must come from calibrate or read_correction, not be a "
            f"{type(given).__name__}"
        )


def correction_from(result: SelfCalibration) -> Correction:
    """What users keep of a self-calibration."""
    model = result.model
    notes = list(result.warnings)
    if model.name == "none":
        notes.append(NO_GAIN)
    return Correction(
        result.fit.sample.rig,
        result.rms_per_camera(model.before.disparities),
        result.rms_per_camera(model.after.disparities),
        result.rms_per_camera(result.fit.adjustment.movements(model.coefficients)),
        tuple(notes),
        tuple(result.fit.sample.views),
        model.coefficients,
    )


def pixels_per_length(correction: Correction, cameras: Sequence[Camera]) -> Array:
    """(cameras,): the magnification in the middle of each one's view, or NaN."""
    scales = []
    for view, camera in zip(correction._views, cameras):
        step = SCALE_STEP * view.radius
        middle, *beside = pixels_or_nan(
            camera, view.origin + step * np.vstack([np.zeros(3), view.axes[:2]])
        )
        scales.append(np.linalg.norm(beside - middle, axis=1).mean() / step)
    return np.array(scales)


def far_moved_warning(correction: Correction, cameras: Sequence[Camera]) -> str | None:
    """A warning if the correction does more than a calibration's own error explains."""
    if len(cameras) != len(correction.cameras):
        return None
    pixels = np.nan_to_num(correction.moved * pixels_per_length(correction, cameras))
    if pixels.max() <= FAR_MOVED:
        return None
    return Message(
        f"the correction moves the rays of camera {correction.cameras[pixels.argmax()]} by "
        f"{pixels.max():.0f} px, so the particles may be found in the wrong place. Was the sensor "
        f"cropped or binned after the calibration, or a camera moved?",
        CROP_ORIGIN,
    )


def to_json(correction: Correction) -> dict[str, Any]:
    """The content of its file."""
    cameras = []
    for place, view in enumerate(correction._views):
        camera: dict[str, Any] = {"label": int(correction.cameras[place])}
        for name in "before", "after", "moved":
            value = float(getattr(correction, name)[place])
            camera[name] = None if np.isnan(value) else value
        camera["origin"] = view.origin.tolist()
        camera["axes"] = view.axes.tolist()
        camera["radius"] = view.radius
        camera["bounds"] = view.bounds.tolist()
        camera["coefficients"] = correction._coefficients[place].tolist()
        cameras.append(camera)
    return {
        "format": FORMAT,
        "version": VERSION,
        "notes": list(correction.notes),
        "cameras": cameras,
    }


def fingerprint(correction: Correction) -> str:
    """A checksum, by which a resumed run knows its correction."""
    return hashlib.sha256(json.dumps(to_json(correction)).encode()).hexdigest()


def from_json(stored: Mapping[str, Any]) -> Correction:
    """The inverse of ``to_json``, with checks."""
    cameras = stored["cameras"]
    labels = [checks.whole("label", camera["label"], -(2**63), 2**63 - 1) for camera in cameras]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError("cameras must have different labels")
    return Correction(
        np.array(labels),
        np.array([camera["before"] for camera in cameras], float),
        np.array([camera["after"] for camera in cameras], float),
        np.array([camera["moved"] for camera in cameras], float),
        tuple(map(str, stored["notes"])),
        tuple(map(_view_from_json, cameras)),
        np.array(
            [
                checks.finite_array("coefficients", camera["coefficients"], (2, TERMS))
                for camera in cameras
            ]
        ),
    )


def _view_from_json(camera: Mapping[str, Any]) -> View:
    """One camera's, with checks."""
    view = View(
        origin=checks.finite_array("origin", camera["origin"], (3,)),
        axes=checks.finite_array("axes", camera["axes"], (3, 3)),
        radius=checks.number("radius", camera["radius"]),
        bounds=checks.finite_array("bounds", camera["bounds"], (2, 2)),
    )
    if (
        not np.allclose(view.axes @ view.axes.T, np.eye(3))
        or (view.bounds[0] > view.bounds[1]).any()
    ):
        raise ValueError("a camera's axes are not orthonormal, or its bounds are reversed")
    return view


def read_correction(path: PathLike) -> Correction:
    """Read what ``Correction.save`` or ``gpumatch calibrate`` wrote."""
    try:
        stored = json.loads("\n".join(read_lines(Path(path))))
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError(f"its format is not {FORMAT!r}")
        if checks.whole("version", stored["version"], 1) > VERSION:
            raise BadFile(
                f"{path} is a correction of version {stored['version']}; update gpumatch to read it"
            )
        return from_json(stored)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise BadFile(f"{path} is no correction, or is damaged: {cause}") from error
