"""``fit_cameras``: from photographs of a target to cameras."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .cameras.camera import Camera
from .checks import Array
from .errors import GpumatchError, warn
from .io.atomic import whole_file
from .io.images.cameras_files import image_files
from .io.paths import as_paths, check_picture, names_files
from .io.target_files import read_body, read_marks
from .progress import tell
from .rays import MOST_CAMERAS
from .targets.judgement import fit_rig
from .targets.listed_dots import GATHERING, label_body
from .targets.photograph import Photograph
from .targets.plates import Plate, label_plate
from .targets.report import draw_photographs, table_of


def fit_cameras(
    photographs: Sequence[Any],
    *,
    spacing: float | None = None,
    depths: ArrayLike | None = None,
    step: float = 0,
    thickness: float | None = None,
    points: Any = None,
    marks: Any = None,
    picture: str | os.PathLike[str] | None = None,
) -> list[Camera]:
    """Cameras from photographs of a plate of dots, or of a body whose dots are listed.

    Args:
        photographs: for each camera a folder, or a list of images or paths, one for each depth.
        spacing: between a plate's dots, within one level.
        depths: of the plate in each photograph. They grow towards the first camera.
        step: by which the second level of a plate lies behind the first.
        thickness: of a plate that is seen from both faces.
        points: a body's dots, as (n, 3) places or as a file.
        marks: for each camera, rows of column, row, x, y and z of a few dots; or their files.
        picture: a file in which to draw each photograph with its labels and residuals.
    """
    if (spacing is None) == (points is None) or (spacing is None) != (depths is None):
        raise ValueError("give the spacing and the depths of a plate, or the points of a body")
    if isinstance(photographs, str | os.PathLike):
        raise TypeError("photographs must be a list, with an entry for each camera")
    checks.whole("the number of cameras", len(photographs), 1, MOST_CAMERAS)
    drawing = None if picture is None else check_picture(Path(picture))
    body = None if points is None else _body(points)
    heights = np.zeros(1) if depths is None else checks.host_array("depths", depths).ravel()
    heights = checks.finite_array("depths", heights, heights.shape)
    if not len(heights) or len(set(heights)) < len(heights):
        raise ValueError("depths must differ from one another")
    own = [_photographs_of(label, each, heights) for label, each in enumerate(photographs)]
    given = _marks(marks, len(own), body)
    if body:
        views = [[label_body(each[0], body[1], rows)] for each, rows in zip(own, given)]
    else:
        thickness = None if thickness is None else checks.number("thickness", thickness, least=0)
        step = checks.number("step", step, least=0)
        plate = Plate(checks.number("spacing", spacing), heights, step, thickness)
        views = label_plate(own, plate, given)
    fitted = fit_rig(views)
    tell(*table_of(fitted))
    if drawing:
        with whole_file(drawing) as temporary:
            draw_photographs(fitted).savefig(temporary, dpi=100)
    return [each.camera for each in fitted]


def _body(points: Any) -> tuple[Array, Array]:
    """The ids and places of a body's dots."""
    if names_files(points):
        ids, places = read_body(Path(points))
    else:
        places = checks.rows_of("points", points, 3)
        ids = np.arange(len(places)) + 1
    if len(np.unique(places, axis=0)) < max(len(places), GATHERING.fewest_dots):
        raise ValueError(f"a body needs {GATHERING.fewest_dots} dots or more, each listed once")
    return ids, places


def _marks(marks: Any, cameras: int, body: tuple[Array, Array] | None) -> list[Array]:
    if marks is None:
        return [np.empty((0, 5))] * cameras
    if names_files(marks):
        return read_marks(as_paths(marks), cameras, body)
    if len(marks) != cameras:
        raise ValueError(f"marks must have an entry for each of the {cameras} cameras")
    return [checks.rows_of("marks", each, 5) for each in marks]


def _photographs_of(label: int, given: Any, depths: Array) -> list[Photograph]:
    """One camera's photographs, in the order of the depths."""
    if isinstance(given, str | os.PathLike):
        paths, remarks = image_files(Path(given))
        warn(*remarks)
        given = _by_depths_in_names(paths, depths)
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        given = [given]
    if len(given) != len(depths):
        raise GpumatchError(f"cam{label + 1} has {len(given)} photographs, not {len(depths)}")
    return [
        Photograph(str(each), Path(each))
        if isinstance(each, str | os.PathLike)
        else Photograph(f"photographs[{label}][{index}]", checks.host_array("a photograph", each))
        for index, each in enumerate(given)
    ]


def _by_depths_in_names(paths: list[Path], depths: Array) -> list[Path]:
    """Files whose names hold the very depths, such as ``-3mm``, go by those."""
    numbers = [list(map(float, re.findall(r"-?\d+(?:\.\d+)?", path.stem))) for path in paths]
    for named in zip(*numbers):
        if sorted(named) == sorted(depths):
            return [paths[named.index(depth)] for depth in depths]
    return paths
