"""OpenLPT's camera files."""

from pathlib import Path

import numpy as np

from ...cameras import poses
from ...cameras.camera import Camera
from ...cameras.lenses import Lens
from ...cameras.models.pinhole import Face, Pinhole, opencv_lens
from ...cameras.models.polynomial import Polynomial
from ...errors import warn
from ..text import LARGEST_SIDE, Words, blamed_on

MODELS = ("PINHOLE", "PINPLATE", "POLYNOMIAL")
MOST_TERMS = 500
HIGHEST_POWER = 9

NO_COEFFICIENT = 1e-8  # OpenLPT takes a smaller one for zero
ROUNDED_NORMAL = 1e-3  # how far its length may be from 1


def read_camera(path: Path) -> Camera:
    """Read a camera's file of any of ``MODELS``."""
    words = Words.of(path)
    model = words.word("the model")
    for _ in range(1 if model == "POLYNOMIAL" else 2):
        words.word("the calibration's error")
    size = None
    if words.peek().count(",") == 1:  # the older OpenLPTGUI leaves it out
        rows, columns = words.numbers("the image's size", 2).tolist()
        if not all(each.is_integer() and 1 <= each <= LARGEST_SIDE for each in (rows, columns)):
            raise words.fault(f"the image's size cannot be {rows:g} by {columns:g}")
        size = int(columns), int(rows)
    with blamed_on(path):
        geometry = (
            _polynomial(words) if model == "POLYNOMIAL" else _pinhole(words, model == "PINPLATE")
        )
        return Camera(geometry, path.name, size)


def _pinhole(words: Words, plates: bool) -> Pinhole:
    """OpenCV's model, which may look through flat plates."""
    matrix = poses.intrinsics("the camera matrix", words.numbers("the camera matrix", 3, 3))
    matrix[0, 1] = 0  # OpenLPT has no skew
    lens = _lens(words)
    words.word("the rotation vector")
    words.numbers("the rotation", 9)
    # As stored, since it is not quite orthogonal.
    to_world = words.numbers("the inverse rotation", 3, 3)
    words.numbers("the translation", 3)
    centre = words.numbers("the inverse translation", 3)
    return Pinhole(
        np.linalg.inv(matrix)[:2], lens, to_world, centre, _plates(words) if plates else []
    )


def _lens(words: Words) -> Lens:
    """OpenLPT only uses a distortion that has a positive coefficient."""
    lens = opencv_lens(words.listed("the distortion"))
    if max(lens.coefficients) > NO_COEFFICIENT:
        return lens
    if min(lens.coefficients) < -NO_COEFFICIENT:
        message = (
            f"{words.path}: no distortion coefficient is positive, so OpenLPT ignores them all, "
            "as is done here"
        )
        warn(message)
    return Lens()


def _plates(words: Words) -> list[Face]:
    """The faces in the order in which a ray meets them.

    The file lists the media from the far side.
    """
    point = words.numbers("the plate's point", 3)
    normal = words.numbers("the plate's normal", 3)
    indices = words.listed("the refractive indices")
    widths = words.listed("the plates' widths")
    if len(indices) != len(widths) + 2 or min(indices) <= 0:
        raise words.fault(
            f"{len(widths)} plates need {len(widths) + 2} positive refractive indices"
        )
    if abs(np.linalg.norm(normal) - 1) > ROUNDED_NORMAL:
        raise words.fault(f"the plate's normal {normal.tolist()} is no unit vector")
    normal /= np.linalg.norm(normal)
    return [
        Face(normal, normal @ point - sum(widths[:face]), indices[face + 1] / indices[face])
        for face in reversed(range(len(widths) + 1))
    ]


def _polynomial(words: Words) -> Polynomial:
    """A ray passes through its pixel's points on two reference planes."""
    name, *planes = words.word("the reference planes").split(",")
    if name not in ("REF_X", "REF_Y", "REF_Z") or len(planes) != 2:
        raise words.fault("the reference planes must be REF_X, REF_Y or REF_Z and two numbers")
    fixed = np.eye(3, dtype=int)["XYZ".index(name[-1])]
    count = words.whole("the number of terms", 1, MOST_TERMS)
    rows = words.numbers("the polynomials' terms", 2 * count, 4)
    words.end()
    if not np.isin(rows[:, 1:], range(HIGHEST_POWER + 1)).all():
        raise words.fault(f"the terms' powers must be whole numbers from 0 to {HIGHEST_POWER}")
    factors = np.repeat(np.eye(2), count, axis=1) * rows[:, 0]
    starts = np.outer(list(map(float, planes)), fixed)
    return Polynomial(rows[:, 1:].astype(int), factors, starts, 1 - fixed)
