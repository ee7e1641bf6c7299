"""OpenLPT's camera files."""

import warnings
from pathlib import Path

import numpy as np

from ..cameras import poses
from ..cameras.camera import Camera
from ..cameras.curved import Polynomial
from ..cameras.lenses import Lens
from ..cameras.pinhole import Face, Pinhole, opencv_lens
from ..errors import GpumatchWarning
from .text import Words, blamed_on

MODELS = ("PINHOLE", "PINPLATE", "POLYNOMIAL")
MOST_TERMS = 500
HIGHEST_POWER = 9


def read_camera(path: Path) -> Camera:
    words = Words.of(path)
    model = words.word("the model")
    for _ in range(1 if model == "POLYNOMIAL" else 2):
        words.word("the calibration's error")
    size = None
    if words.peek().count(",") == 1:  # the older OpenLPTGUI leaves it out
        rows, columns = words.numbers("the image's size", 2).tolist()
        if not all(each.is_integer() and 1 <= each <= 2**20 for each in (rows, columns)):
            raise words.fault(f"the image's size cannot be {rows:g} by {columns:g}")
        size = int(columns), int(rows)
    with blamed_on(path):
        camera = _polynomial(words, size) if model == "POLYNOMIAL" else _pinhole(words, model == "PINPLATE")
    camera.name = path.name
    camera.size = size
    return camera


def _pinhole(words: Words, plates: bool) -> Camera:
    matrix = poses.intrinsics("the camera matrix", words.numbers("the camera matrix", 3, 3))
    lens = opencv_lens(words.listed("the distortion"))
    if any(lens.coefficients) and max(lens.coefficients) <= 1e-8:
        if min(lens.coefficients) < -1e-8:
            message = (
                f"{words.path}: no distortion coefficient is positive, so OpenLPT ignores them all, as is done here"
            )
            warnings.warn(message, GpumatchWarning, stacklevel=2)
        lens = Lens()
    words.word("the rotation vector")
    words.numbers("the rotation", 9)
    to_world = words.numbers("the inverse rotation", 3, 3)  # as stored, since it is not quite orthogonal
    words.numbers("the translation", 3)
    centre = words.numbers("the inverse translation", 3)
    faces = []
    if plates:
        point = words.numbers("the plate's point", 3)
        normal = words.numbers("the plate's normal", 3)
        indices = words.listed("the refractive indices")
        widths = words.listed("the plates' widths")
        if len(indices) != len(widths) + 2 or min(indices) <= 0:
            raise words.fault(f"{len(widths)} plates need {len(widths) + 2} positive refractive indices")
        if abs(np.linalg.norm(normal) - 1) > 1e-3:
            raise words.fault(f"the plate's normal {normal.tolist()} is no unit vector")
        normal /= np.linalg.norm(normal)
        faces = [
            Face(normal, normal @ point - sum(widths[:j]), indices[j + 1] / indices[j])
            for j in range(len(widths), -1, -1)
        ]
    matrix[0, 1] = 0  # OpenLPT has no skew
    return Pinhole(np.linalg.inv(matrix)[:2], lens, to_world, centre, faces)


def _polynomial(words: Words, size: tuple[int, int] | None) -> Camera:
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
    return Polynomial(rows[:, 1:].astype(int), factors, np.outer(list(map(float, planes)), fixed), 1 - fixed, size)
