"""DaVis's ``Calibration.xml``, pinhole and polynomial. All its values are attributes."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ... import checks
from ...cameras.camera import Camera, pixels_or_nan
from ...cameras.models.dewarping import DewarpedPlane, Dewarping
from ...cameras.models.pinhole import Pinhole, from_opencv
from ...cameras.poses import turned
from ...checks import Array
from ...errors import BadFile, warn
from ..folders import Folder
from ..tables.dialect import to_number
from ..text import LARGEST_SIDE, blamed_on, read_lines, read_xml

TERMS = ("o", "s", "s2", "s3", "t", "t2", "t3", "st", "s2t", "st2")
# px, in the median. A calibration fits its marks within a pixel, and a wrong reading misses by
# many.
MARKS_AGREE = 2


def is_calibration(head: str) -> bool:
    """Whether a file's first lines are those of a DaVis calibration."""
    return bool(re.search(r"<Calibration[\s>]", head)) and "<opencv_storage" not in head


def calibration_in(folder: Folder) -> Path | None:
    """The calibration in a project, in its ``Properties``, or in that one's ``Calibration``."""
    found = (
        folder.entry(place, name)
        for place, name in folder.places("Properties/Calibration/Calibration.xml")
    )
    for path in filter(None, found):
        if folder.root.resolve() in path.resolve().parents and is_calibration(
            "".join(read_lines(path)[:20])
        ):
            return path
    return None


def read_cameras(path: Path) -> list[Camera]:
    """The cameras of a file's first coordinate system, by their numbers."""
    system = read_xml(path).find(".//CoordinateSystemsForEachView")
    mappers = [] if system is None else system.findall(".//CoordinateMapper")
    if not mappers:
        raise BadFile(
            f"{path} has no CoordinateMapper, so it is of a version of DaVis that gpumatch does "
            "not read"
        )
    cameras = {}
    for mapper in mappers:
        label = mapper.get("CameraIdentifier", "")
        with blamed_on(f"{path}, camera {label}"):
            if int(label) in cameras:
                raise ValueError("it is there twice")
            cameras[int(label)] = camera = _camera(mapper, f"camera{label}")
        _check(camera, mapper, path, int(label))
    if Folder(path.parent).entry(path.parent, "Correction field"):
        _warn(
            f"{path} has a correction field beside it, whose format is unknown and which is not "
            "used. The rays may be off by tens of pixels without it"
        )
    return [cameras[label] for label in sorted(cameras)]


def _warn(message: str) -> None:
    warn(message)


def _numbers(parent: Element, tag: str, *names: str) -> Array:
    """The attributes of the first element with this tag, at any depth."""
    element = parent.find(f".//{tag}")
    if element is None or not all(name in element.attrib for name in names):
        raise ValueError(f"there is no {tag} with {' and '.join(names)}")
    return checks.finite_array(tag, [float(element.attrib[name]) for name in names], (len(names),))


def _camera(mapper: Element, name: str) -> Camera:
    """The camera that a mapper of either model describes."""
    size = None
    if mapper.find(".//OriginalImageSize") is not None:
        width, height = _numbers(mapper, "OriginalImageSize", "Width", "Height")
        size = (
            checks.whole("Width", width, 1, LARGEST_SIDE),
            checks.whole("Height", height, 1, LARGEST_SIDE),
        )
    kind = mapper.get("Type")
    if kind == "PinholeOpenCV":
        return Camera(_pinhole(mapper), name, size)
    if kind == "Polynomial3rdOrder":
        planes = [_plane(mapper, mapping) for mapping in mapper.iter("PolynomialMapping")]
        return Camera(Dewarping(planes, size), name, size)
    raise ValueError(f"its model {kind} is not supported; PinholeOpenCV and Polynomial3rdOrder are")


def _pinhole(mapper: Element) -> Pinhole:
    """OpenCV's model, with Euler angles. The focal length is in mm, whatever its tag says."""
    fx, fy = _numbers(mapper, "FocalLengthPixel", "x", "y") / _numbers(
        mapper, "SensorPixelSizeMm", "Value"
    )
    cx, cy = _numbers(mapper, "PrincipalPoint", "x", "y")
    distortion = np.zeros((2, 2))
    for row, kind in enumerate(("radial", "tangential")):
        tag = f"{kind.capitalize()}Distortion"
        element = mapper.find(f".//{tag}")
        if element is not None:
            names = [f"{kind}DistortionCoefficient{number}" for number in (1, 2)]
            distortion[row] = _numbers(mapper, tag, *names)
            if any(float(value) for name, value in element.attrib.items() if name not in names):
                raise ValueError(f"its {tag} has further coefficients, whose meaning is unknown")
    rotation = turned(*-_numbers(mapper, "RotationAngles", "Rx", "Ry", "Rz")).T  # Rz Ry Rx
    translation = _numbers(mapper, "TranslationMm", "Tx", "Ty", "Tz")
    return from_opencv([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], rotation, translation, distortion)


def _plane(mapper: Element, mapping: Element) -> DewarpedPlane:
    """One plane of the polynomial model."""
    scales = np.array(
        [_numbers(mapper, f"LinearScale{axis}", "OffsetMm", "FactorMmPerPixel") for axis in "XY"]
    )
    (height,) = _numbers(mapping, "ZPosition", "Value") / _numbers(
        mapper, "PixelPerMmFactor", "Value"
    )
    coefficients = [
        _numbers(mapping, f"Coefficients{axis.upper()}", *(f"{axis}_{term}" for term in TERMS))
        for axis in "ab"
    ]
    return DewarpedPlane(
        height=checks.number("a plane's height", height, least=-checks.LARGEST_LENGTH),
        offset=scales[:, 0],
        per_pixel=scales[:, 1],
        origin=_numbers(mapping, "Origin", "s_o", "t_o"),
        span=_numbers(mapping, "NormalisationFactor", "nx", "ny"),
        coefficients=np.array(coefficients),
    )


def _check(camera: Camera, mapper: Element, path: Path, label: int) -> None:
    """The project's marks tell whether the camera is read rightly.

    Without them, settings of unknown effect count.
    """
    error = _error_at_marks(camera, path, label)
    if error is not None and error <= MARKS_AGREE:
        return
    turns = mapper.find(".//Transformations")
    given = (
        {}
        if turns is None
        else {name: value for name, value in turns.attrib.items() if to_number(value, ".") != 0}
    )
    handedness = mapper.find(".//CoordinateSystemOrientation")
    place = f"{path}, camera {label}"
    if handedness is not None and handedness.get("Value") != "RightHanded":
        raise BadFile(
            f"{place}: a left-handed coordinate system is not supported, as its convention is "
            "unknown"
        )
    if "FrameRotation" in given:
        raise BadFile(
            f"{place}: a FrameRotation of {given['FrameRotation']} is not supported, as its "
            "convention is unknown"
        )
    if error is not None:
        _warn(
            f"{place} misses its own calibration marks by {error:.1f} px. That is harmless if the "
            "origin was moved after the calibration; otherwise gpumatch misreads this file"
        )
    elif given.keys() & {"AoiOriginX", "AoiOriginY"}:
        _warn(
            f"{place} has an AoiOrigin, whose effect is unknown. Pixels are taken to count from "
            "the corner of the recorded image, and no table of marks is there to check that"
        )


def _error_at_marks(camera: Camera, path: Path, label: int) -> float | None:
    """The median reprojection error, in pixels, in the first view of the target.

    None if there is no table.
    """
    folder = Folder(path.parent)
    own_folder = folder.entry(path.parent, f"camera{label}")
    table = own_folder and folder.entry(own_folder, "MarkPositionTable.xml")
    if not table:
        return None
    cameras = list(read_xml(table).iter("Camera"))
    labelled = [each for each in cameras if each.get("CameraNumber") == str(label)] or cameras
    marks = labelled[0].findall("./View[1]//Mark") if labelled else []
    if not marks:
        return None
    with blamed_on(table):
        points = np.array([_numbers(mark, "WorldPos", "x", "y", "z") for mark in marks])
        pixels = np.array([_numbers(mark, "RawPos", "x", "y") for mark in marks])
    errors = np.linalg.norm(pixels_or_nan(camera, points) - pixels, axis=1)
    return float(np.median(np.nan_to_num(errors, nan=np.inf)))
