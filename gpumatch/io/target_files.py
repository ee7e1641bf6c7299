"""The lists that go with a calibration target: a body's dots, and the marks that a user gives."""

import re
from pathlib import Path

import numpy as np

from ..checks import Array
from ..errors import BadFile
from .text import NUMBER, number_rows, read_lines

COLUMNS = ("id", "camera", "column", "row", "x", "y", "z")  # in the order of a file without names


def _cells(line: str) -> list[str]:
    """A line's cells, in any usual dialect. A spreadsheet's #N/A is no comment."""
    line = re.sub(r"#(?![A-Z/0]+[!?]|N/A).*", "", line).replace("\N{MINUS SIGN}", "-")
    if re.search(r"[;\t]|\d,\d+ +[-\d]", line):  # then a comma is a decimal one
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.sub(r'[;,"]|[(\[][a-zµ]+[)\]]', " ", line).split()


def _rows(path: Path, widths: tuple[int, ...], what: str) -> Array:
    """A table of numbers. A header that names the ``COLUMNS`` may order them, and add others."""
    lines = [(n, cells) for n, line in enumerate(read_lines(path), 1) if (cells := _cells(line))]
    names: list[str] = []
    while lines and not any(map(NUMBER.fullmatch, lines[0][1])):
        names = [cell.lower().partition("_")[0] for cell in lines.pop(0)[1]]
    if set("xyz") <= set(names) and all(len(cells) == len(names) for _, cells in lines):
        order = [names.index(name) for name in COLUMNS if name in names]
        if len(order) in widths:
            lines = [(number, [cells[at] for at in order]) for number, cells in lines]
    if not lines or len(lines[0][1]) not in widths:
        raise BadFile(f"{path}: each line must hold {what}")
    rows = number_rows(path, [(n, " ".join(cells)) for n, cells in lines], len(lines[0][1]))
    if not np.isfinite(rows).all():
        raise BadFile(f"{path} holds a number that is not finite")
    return rows


def read_body(path: Path) -> tuple[Array, Array]:
    """The dots' ids, which count from 1 where the file has none, and their (n, 3) places."""
    rows = _rows(path, (3, 4), "x, y and z, perhaps after an id")
    return rows[:, 0] if rows.shape[1] == 4 else np.arange(len(rows)) + 1, rows[:, -3:]


def read_marks(paths: list[Path], cameras: int, body: tuple[Array, Array] | None) -> list[Array]:
    """Each camera's rows of column, row, x, y and z: from a file each, or from one for all."""
    if len(paths) == cameras and (cameras > 1 or _rows(paths[0], (5, 6), "a mark").shape[1] == 5):
        return [_rows(path, (5,), "column, row, x, y and z") for path in paths]
    if len(paths) != 1:
        raise BadFile(f"give one file of marks, or one for each of the {cameras} cameras")
    if paths[0].name.lower() == "man_ori.dat" and body:
        return _read_openptv_marks(paths[0], cameras, *body)
    rows = _rows(paths[0], (6,), "camera, column, row, x, y and z")
    if not np.isin(rows[:, 0], range(cameras)).all():
        raise BadFile(f"{paths[0]}: its cameras must count from 0 to {cameras - 1}")
    return [rows[rows[:, 0] == camera, 1:] for camera in range(cameras)]


def _read_openptv_marks(path: Path, cameras: int, ids: Array, points: Array) -> list[Array]:
    """The pixels of four dots a camera. Their ids are in ``man_ori.par`` beside the file."""
    pixels = _rows(path, (2,), "a column and a row")
    beside = path.with_suffix(".par")
    matches = _rows(beside, (1,), "a dot's id") == ids
    if not len(pixels) == len(matches) == 4 * cameras or not matches.any(axis=1).all():
        raise BadFile(f"{path} and {beside} must name four listed dots for each of the cameras")
    return np.split(np.hstack([pixels, points[matches.argmax(axis=1)]]), cameras)
