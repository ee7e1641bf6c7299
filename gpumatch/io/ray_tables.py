"""Rays from a table with one row per ray: text or ``.npz``."""

import re
from collections.abc import Iterator

import numpy as np

from ..errors import BadFile, BadRay
from ..rays import Rays
from .dialect import Schema
from .grouping import Grouped, Table, Wanted

REQUIRED = ("camera", "ox", "oy", "oz", "dx", "dy", "dz")


def _recognise(cell: str) -> str | None:
    """Near misses of ``frame`` count too: ignoring that column would silently merge all frames."""
    name = re.sub(r"[\s_.-]", "", cell)
    if counted := re.fullmatch(r"(frame|camera|ray|size)(s|id|no|nr|num|number|index|idx|#)?", name):
        return counted[1]
    return name if name in REQUIRED else {"cam": "camera"}.get(name)


SCHEMA = Schema(REQUIRED, _recognise)


class TableRecording:
    def __init__(self, table: Table) -> None:
        self._table, self._grouped = table, Grouped(table)
        self.numbers, self.rig = self._grouped.numbers, self._grouped.rig

    def frames(self, wanted: Wanted) -> Iterator[Rays]:
        rig = np.array(self.rig, np.int64)
        for number, columns in self._grouped.frames(wanted):
            origins, directions = (np.array([columns[kind + axis] for axis in "xyz"]).T for kind in "od")
            try:
                yield Rays(
                    origins,
                    directions,
                    columns["camera"],
                    columns.get("ray"),
                    columns.get("size"),
                    frame=number,
                    rig=rig,
                )
            except BadRay as error:
                place = self._table.locate(int(columns["row"][error.row]))
                raise BadFile(f"{place}: {error.cause} (frame {number})") from None
