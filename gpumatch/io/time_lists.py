"""A user's file of the frames' times."""

import math
import re
from pathlib import Path

import numpy as np

from ..checks import Array
from ..errors import BadFile
from .content import open_bytes
from .tables.dialect import SEPARATORS, Schema, header_cells, to_number
from .tables.grouping import Grouped
from .tables.ray_tables import plain_name, recognise_label
from .text import read_lines

NPY = b"\x93NUMPY"
HEAD_LINES = 20  # among which a table names its columns


def read_times(path: Path) -> tuple[list[int] | None, Array]:
    """The frames' numbers if the file has them, and their times.

    The file is a table with the columns ``frame`` and ``time``, a list of times, or a ``.npy``.
    """
    with open_bytes(path) as file:
        if file.read(len(NPY)) == NPY:
            file.seek(0)
            return None, np.load(file, allow_pickle=False).astype(float)
    lines = [(place, line.strip()) for place, line in enumerate(read_lines(path, math.inf), 1)]
    rows = (header_cells(line, each) for _, line in lines[:HEAD_LINES] for each in SEPARATORS)
    if any({"frame", "time"} <= set(map(_recognise, cells)) for cells in rows):
        return _read_table(path)
    return None, _read_list(path, lines)


def _recognise(cell: str) -> str | None:
    name = plain_name(cell)
    if re.fullmatch(r"(t|time|times|timestamp)([mnuµ]?s|sec|seconds)?|seconds", name):
        return "time"
    return "frame" if recognise_label(name) == "frame" else None


SCHEMA = Schema(("frame", "time"), _recognise)


def _read_table(path: Path) -> tuple[list[int], Array]:
    from .tables.text_table import TextTable

    table = TextTable(path, SCHEMA)
    times = {}
    for number, columns in Grouped(table).frames(lambda number: True):
        if len(columns["time"]) > 1:
            raise BadFile(f"{table.locate(columns['row'][1])}: frame {number} comes twice")
        times[number] = columns["time"][0]
    return list(times), np.array(list(times.values()))


def _read_list(path: Path, lines: list[tuple[int, str]]) -> Array:
    """One time on each line. Words before the first are its title."""
    cells = [(place, line.strip(",;\t \"'")) for place, line in lines if line[:1] not in "#%"]
    cells = [(place, cell) for place, cell in cells if cell]
    decimal = "." if any(re.search(r"\d\.\d", cell) for _, cell in cells) else ","
    times: list[float] = []
    for place, cell in cells:
        time = to_number(cell, decimal)
        if time is not None:
            times.append(time)
        elif times or not re.search(r"[^\W\deE]", cell) or _recognise(cell) == "frame":
            raise BadFile(
                f"{path}, line {place}: {cell[:40]!r} is not one time. Give one on each line, or "
                "a table with the columns frame and time"
            )
    return np.array(times)
