"""Turns rows in any order into frames in rising order, with about one frame in memory.

A first pass reads the frame and camera columns. If the frames are in order, a second pass streams
them. Otherwise it files each row at its frame's place in a temporary file.
"""

import itertools
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...checks import LARGEST_ID, Array
from ...errors import BadFile
from ...rays import MOST_CAMERAS, MOST_RAYS
from ..recording import Wanted

Columns = dict[str, Array]
Block = Callable[[Sequence[str]], Columns]  # reads the named columns of some rows


class CameraNames(list[str]):
    """The names in a column of cameras, in order of appearance.

    It stays empty for a column of numbers.
    """

    numeric = False

    def label(self, cell: str, number: float | None) -> float:
        """A name's place in this list, or the number if the cell is one."""
        cell = " ".join(cell.split()).strip("'")
        if not cell:
            raise ValueError("camera is empty")
        if cell.startswith("#") and number is None and not any(map(str.isdigit, cell[1:2])):
            raise ValueError(f"camera is {cell[:40]!r}, a spreadsheet's error")
        mixes = self.numeric if number is None else len(self) > 0
        if mixes:
            raise ValueError(f"camera is {cell[:40]!r}, so the column mixes numbers and names")
        if number is not None:
            self.numeric = True
            return number
        if cell not in self:
            if len(self) == MOST_CAMERAS:
                raise ValueError(f"there are over {MOST_CAMERAS} different cameras, the limit")
            self.append(cell)
        return self.index(cell)


class Table(Protocol):
    """What the readers of text and of archives both provide."""

    path: Path
    names: list[str]
    passed_over: list[str]
    camera_names: CameraNames

    def blocks(self) -> Iterator[Block]:
        """The rows, some at a time. Each block is parsed only when it is called."""

    def locate(self, row: int) -> str:
        """The file and the line of a row, for a message."""


class Grouped:
    """Frames are dicts of columns, with each row's place in the table as ``row``."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._counts: Counter[int] = Counter()
        # Per block: its first row, and its lowest and highest frame.
        self._spans: list[tuple[int, list[int]]] = []
        # The blocks of the first frame, so a single frame is parsed once.
        self._parsed: dict[int, Columns] = {}
        self._in_order = True
        self.rig: list[int] = []
        self._first_pass()
        self.numbers = sorted(self._counts)

    def forget(self) -> None:
        """Drop the blocks that were kept from the first pass."""
        self._parsed = {}

    def _first_pass(self) -> None:
        """Count each frame's rows, find the cameras, and see whether the frames are in order."""
        table = self._table
        row = 0
        latest = -np.inf
        keys = [name for name in ("frame", "camera") if name in table.names] or table.names[:1]
        for index, read in enumerate(table.blocks()):
            whole = len(self._counts) <= 1
            columns = self._label(read(table.names if whole else keys), row)
            if whole:
                self._parsed[index] = columns
            frames = columns["frame"]
            numbers, counts = (each.tolist() for each in np.unique(frames, return_counts=True))
            self._counts.update(dict(zip(numbers, counts)))
            self._spans.append((row, numbers[:1] + numbers[-1:]))
            row += len(frames)
            if numbers:
                self._in_order &= bool(frames[0] >= latest and (frames[1:] >= frames[:-1]).all())
                latest = frames[-1]
            for number in numbers:
                if self._counts[number] > MOST_RAYS:
                    raise BadFile(
                        f"{table.path}: frame {number} has more than the limit of {MOST_RAYS} rows"
                    )
            if "camera" in columns:
                self.rig = sorted(
                    {*self.rig, *np.unique(self.whole_numbers(columns, "camera")).tolist()}
                )
                if len(self.rig) > MOST_CAMERAS:
                    raise BadFile(
                        f"{table.path}: there are over {MOST_CAMERAS} different cameras, the limit"
                    )

    def _label(self, columns: Columns, row: int) -> Columns:
        """Add each row's place in the table, and its frame as a whole number."""
        count = len(next(iter(columns.values())))
        columns["row"] = np.arange(row, row + count)
        columns["frame"] = (
            self.whole_numbers(columns, "frame") if "frame" in columns else np.zeros(count, int)
        )
        return columns

    def whole_numbers(self, columns: Columns, name: str) -> Array:
        """A column as int64, or an error at the first row that is not one."""
        values = columns[name]
        good = (np.rint(values) == values) & (
            np.abs(values.astype(float, copy=False)) <= LARGEST_ID
        )
        if not good.all():
            at = good.argmin()
            place = self._table.locate(int(columns["row"][at]))
            raise BadFile(f"{place}: {name} must be a whole number below 2^53, not {values[at]}")
        return values.astype(np.int64)

    def frames(self, wanted: Wanted) -> Iterator[tuple[int, Columns]]:
        """Each wanted frame's number and columns."""
        numbers = [number for number in self.numbers if wanted(number)]
        if not numbers:
            return
        pieces = self._pieces(numbers[0], numbers[-1], wanted)
        if not self._in_order:
            yield from self._through_file(pieces, numbers)
            return
        parts: list[Columns] = []
        for number, piece in pieces:
            parts.append(piece)
            if sum(len(part["row"]) for part in parts) == self._counts[number]:
                frame = (
                    {n: np.concatenate([p[n] for p in parts]) for n in piece}
                    if parts[1:]
                    else piece
                )
                parts = []
                yield number, frame
                if number == numbers[-1]:
                    return
        raise BadFile(f"{self._table.path} changed while it was being read")

    def _pieces(self, first: int, last: int, wanted: Wanted) -> Iterator[tuple[int, Columns]]:
        """Each block's rows of each wanted frame."""
        parsed = self._parsed
        self._parsed = {}
        blocks: Iterator[Any] = (
            itertools.repeat(None) if len(parsed) == len(self._spans) else self._table.blocks()
        )
        for index, ((row, span), read) in enumerate(zip(self._spans, blocks)):
            columns = parsed.pop(index, None)
            if not span or span[1] < first or span[0] > last:
                continue
            columns = columns or self._label(read(self._table.names), row)
            if not self._in_order:
                order = columns["frame"].argsort(kind="stable")
                columns = {name: values[order] for name, values in columns.items()}
            frames = columns.pop("frame")
            cuts = [0, *(np.flatnonzero(frames[1:] != frames[:-1]) + 1).tolist(), len(frames)]
            for start, end in itertools.pairwise(cuts):
                if wanted(number := int(frames[start])):
                    yield number, {name: values[start:end] for name, values in columns.items()}

    def _through_file(
        self, pieces: Iterator[tuple[int, Columns]], numbers: list[int]
    ) -> Iterator[tuple[int, Columns]]:
        """Write each piece at its frame's place in a temporary file, then read that in order."""
        names = [name for name in self._table.names if name != "frame"]
        record = np.dtype([("row", np.int64), *((name, np.float64) for name in names)])
        sizes = [self._counts[number] * record.itemsize for number in numbers]
        offsets = dict(zip(numbers, itertools.accumulate(sizes, initial=0)))
        with tempfile.TemporaryFile() as file:
            for number, piece in pieces:
                records = np.empty(len(piece["row"]), record)
                for name, values in piece.items():
                    records[name] = values
                file.seek(offsets[number])
                offsets[number] += file.write(records.tobytes())
            file.seek(0, os.SEEK_SET)
            for number, size in zip(numbers, sizes):
                records = np.frombuffer(file.read(size), record)
                yield number, {name: records[name] for name in ("row", *names)}
