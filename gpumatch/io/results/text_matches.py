"""Matches as CSV, and as MyPTV's particle table. Numbers are written with all of their digits."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow
import pyarrow.csv

from ...checks import Array
from ...errors import BadFile
from ...matches import EXTRAS, Matches
from ..tables.dialect import Schema
from ..tables.grouping import Columns, Grouped
from ..tables.text_table import TextTable
from .columns import OutputLayout, batches, camera_columns, from_columns

REQUIRED = ("frame", "x", "y", "z", "error")


def write_rows(file: IO[bytes], columns: list[Array], separator: str, word: str = "") -> None:
    """Append contiguous columns as lines, and any word as a last one.

    Arrow is given their buffers, so it imports no pandas.
    """
    arrays = [
        pyarrow.Array.from_buffers(
            pyarrow.from_numpy_dtype(c.dtype), len(c), [None, pyarrow.py_buffer(c)]
        )
        for c in columns
    ]
    text = pyarrow.BufferOutputStream()
    table = pyarrow.Table.from_arrays(arrays, list(map(str, range(len(arrays)))))
    pyarrow.csv.write_csv(
        table, text, pyarrow.csv.WriteOptions(include_header=False, delimiter=separator)
    )
    lines = text.getvalue()
    file.write(bytes(lines).replace(b"\n", f"{separator}{word}\n".encode()) if word else lines)


def write_csv(path: Path, frames: Iterable[Matches], layout: OutputLayout) -> None:
    """Write matches as a table with a header."""
    with open(path, "wb") as file:
        file.write(",".join(layout.empty_columns()).encode() + b"\n")
        for _, columns in batches(frames):
            write_rows(file, list(columns.values()), ",")


def write_myptv(path: Path, frames: Iterable[Matches], layout: OutputLayout) -> None:
    """MyPTV's ``particles``, which has no header."""
    names = ["x", "y", "z", *camera_columns(layout.empty_columns()).values(), "error", "frame"]
    with open(path, "wb") as file:
        for _, columns in batches(frames):
            write_rows(file, [columns[name] for name in names], "\t")


def _recognise(cell: str) -> str | None:
    name = re.sub(r"[\s_]", "", cell)
    return name if name in (*REQUIRED, *EXTRAS) or camera_columns([name]) else None


def read(path: Path) -> Iterator[Matches]:
    """The frames of a CSV file that have matches."""
    table = TextTable(path, Schema(REQUIRED, _recognise))
    grouped = Grouped(table)

    def check(columns: Columns) -> Columns:
        for name, values in columns.items():
            if not (finite := np.isfinite(values)).all():
                raise BadFile(
                    f"{table.locate(columns['row'][finite.argmin()])}: {name} is not finite"
                )
        return columns | {
            name: grouped.whole_numbers(columns, name) for name in camera_columns(columns).values()
        }

    return (
        from_columns(number, check(columns))
        for number, columns in grouped.frames(lambda number: True)
    )
