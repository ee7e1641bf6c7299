"""Rays from a table with one row per ray: text or ``.npz``."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...checks import Array
from ..recording import Recording, Rows, Wanted
from .dialect import Schema
from .grouping import Columns, Grouped, Table

GEOMETRY = ("ox", "oy", "oz", "dx", "dy", "dz")
COUNTER = r"(s|ids?|no|nr|num|number|index|idx|#)"
THINGS = "(blob|particle|point|target|detection|spot|object|marker)"
LIKE_IDS = rf"{THINGS}{COUNTER}?|(?!s$){COUNTER}|u?u?id|pnr|label"


def plain_name(cell: str) -> str:
    """A column's name in lower case, and without blanks, dots, dashes or underscores."""
    return re.sub(r"[\s_.-]", "", cell.lower())


def recognise_label(name: str) -> str | None:
    """Near misses of ``frame`` count too: ignoring that column would merge all frames."""
    if counted := re.fullmatch(rf"(frame|camera|cam|ray|size){COUNTER}?", name):
        return "camera" if counted[1] == "cam" else counted[1]
    return "camera" if name in ("cameraname", "camname") else None


def _recognise(cell: str) -> str | None:
    name = plain_name(cell)
    return name if name in GEOMETRY else recognise_label(name)


SCHEMA = Schema(("camera", *GEOMETRY), _recognise, may_lack=(*GEOMETRY, "ray"))


class TableRecording(Recording):
    """A table's frames."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._grouped = Grouped(table)
        self.numbers = self._grouped.numbers
        self.rig = self._grouped.rig
        self.files = [table.path]
        self.camera_names = list(table.camera_names)
        self.numbered = "frame" in table.names
        self.remarks = (
            list(_remarks(table)) if self.numbers else [f"{table.path} has a header, but no rows"]
        )

    def forget(self) -> None:
        self._grouped.forget()

    def frames(self, wanted: Wanted) -> Iterator[Rows]:
        for number, columns in self._grouped.frames(wanted):
            yield self.rays_of(number, columns)

    def rays_of(self, number: int, columns: Columns) -> Rows:
        """One frame's, from its columns."""
        origins, directions = (
            np.array([columns[kind + axis] for axis in "xyz"]).T for kind in "od"
        )
        locate = partial(self.locate, columns["row"])
        return Rows(
            number,
            origins,
            directions,
            columns["camera"],
            columns.get("ray"),
            columns.get("size"),
            locate,
        )

    def locate(self, rows: Array, row: int) -> str:
        """The file and line of a frame's row, given each one's place in the table."""
        return self._table.locate(int(rows[row]))


def _remarks(table: Table) -> Iterator[str]:
    """Warnings of columns that were passed over, but look as if they should not be."""
    others = [name for name in table.passed_over if name]
    if others and "frame" not in table.names:
        yield (
            f"{table.path} has no frame column, so all of its rows are one frame. Passed over: "
            f"{', '.join(map(repr, others))}. If one of these counts the frames, name it frame"
        )
    like_ids = [name for name in others if re.fullmatch(LIKE_IDS, plain_name(name))]
    if like_ids and "ray" not in table.names:
        yield (
            f"{table.path}: the column {like_ids[0]!r} is passed over, and each camera's rays are "
            "numbered from 0. If it holds the rays' ids, name it ray"
        )
