"""Frames of 3D points that are ready to be linked: from a file, from arrays, or from a table."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..advice import SKIP_MISSING, Message
from ..checks import Array
from ..errors import BadFile
from ..matches import Matches
from ..tracks import unknown_traits
from .content import kind_of
from .recording import Recording, Wanted
from .results.columns import camera_columns
from .results.reading import read_matches, result_in
from .tables.dialect import Schema
from .tables.grouping import Grouped
from .tables.ray_tables import plain_name, recognise_label

COLUMNS = ("frame", "x", "y", "z")


class PointFrame(NamedTuple):
    """One frame's (n, 3) points."""

    frame: int
    points: Array
    skipped: int = 0  # rows that lack a coordinate
    traits: Array | None = None  # ``TRAITS`` records


def points_of(matches: Matches) -> PointFrame:
    """A frame's matches, with their views and any brightness."""
    traits = unknown_traits(len(matches.points))
    traits["views"] = (np.asarray(matches.ids) >= 0).sum(axis=1)
    if matches.brightness is not None:
        traits["brightness"] = matches.brightness
    return PointFrame(matches.frame, matches.points, traits=traits)


class PointRecording(Recording):
    """A recording of points, which has no cameras."""

    rig = ()
    files: list[Path]

    def clouds(self, wanted: Wanted) -> Iterator[PointFrame]:
        """The wanted frames, by rising number."""
        raise NotImplementedError


def _recognise(cell: str) -> str | None:
    """The column that a header's cell names, such as x for ``X_mm``."""
    name = plain_name(cell)
    if axis := re.fullmatch(r"(?:pos|position)?([xyz])(?:[cmuµ]?m)?", name):
        return axis[1]
    return "frame" if recognise_label(name) == "frame" else None


def _recognise_in_file(cell: str) -> str | None:
    """The same, or a column by which our own matches tell their views and their brightness."""
    return cell if cell == "brightness" or camera_columns([cell]) else _recognise(cell)


def open_points(path: Path, skip_missing: bool) -> PointRecording:
    """Open a file of matches, or any text table with the ``COLUMNS``."""
    return StoredMatches(path) if kind_of(path) == "hdf5" else PointTable(path, skip_missing)


class StoredMatches(PointRecording):
    """The points in an HDF5 file of matches."""

    def __init__(self, path: Path) -> None:
        self.files = [path]
        self.numbers = [matches.frame for matches in read_matches(path)]

    def clouds(self, wanted: Wanted) -> Iterator[PointFrame]:
        for matches in read_matches(self.files[0]):
            if wanted(matches.frame):
                yield points_of(matches)


class PointTable(PointRecording):
    """The points in a text table, whose other columns are passed over."""

    def __init__(self, path: Path, skip_missing: bool) -> None:
        from .tables.text_table import TextTable

        recognise = _recognise_in_file if result_in(path) == "matches" else _recognise
        self._table = TextTable(path, Schema(COLUMNS, recognise, may_lack=("x", "y", "z")))
        self._grouped = Grouped(self._table)
        self._skip_missing = skip_missing
        self.files = [path]
        self.numbers = self._grouped.numbers

    def clouds(self, wanted: Wanted) -> Iterator[PointFrame]:
        for number, columns in self._grouped.frames(wanted):
            points = np.column_stack([columns[axis] for axis in "xyz"])
            is_missing = np.isnan(points).any(axis=1)
            is_huge = (np.abs(points) > checks.LARGEST_LENGTH).any(axis=1)
            if is_huge.any():
                place = self._table.locate(columns["row"][is_huge.argmax()])
                raise BadFile(f"{place}: a coordinate is not finite (frame {number})")
            if is_missing.any() and not self._skip_missing:
                place = self._table.locate(columns["row"][is_missing.argmax()])
                cause = f"{place}: a point is missing, as a number is NaN or empty"
                raise BadFile(Message(f"{cause} (frame {number}).", SKIP_MISSING))
            traits = unknown_traits(len(points))
            traits["views"] = sum(columns[name] >= 0 for name in camera_columns(columns).values())
            traits["brightness"] = columns.get("brightness", np.nan)
            kept = ~is_missing
            yield PointFrame(number, points[kept], int(is_missing.sum()), traits[kept])


class GivenPoints(PointRecording):
    """A program's own points: a table, or for each frame a ``Matches`` or an (n, 3) array."""

    def __init__(self, given: Any, skip_missing: bool) -> None:
        frames = list(_frames_of_table(given) if _is_table(given) else _frames_of_items(given))
        numbers = [checks.whole("a frame's number", n, -checks.LARGEST_ID) for n, _ in frames]
        if len(numbers) > 1 and len(set(numbers)) == 1:
            numbers = list(range(len(numbers)))
        for before, after in itertools.pairwise(numbers):
            if after <= before:
                raise ValueError(f"the frames' numbers must rise, but {after} comes after {before}")
        self.files = []
        self.numbers = numbers
        self._frames = [
            _checked(number, points, skip_missing) for number, (_, points) in zip(numbers, frames)
        ]

    def clouds(self, wanted: Wanted) -> Iterator[PointFrame]:
        return (each for each in self._frames if wanted(each.frame))


def _is_table(given: Any) -> bool:
    return hasattr(given, "columns") or isinstance(given, Mapping)


def _frames_of_table(table: Any) -> Iterator[tuple[Any, Array]]:
    """Each frame's number and points, from a DataFrame or a mapping of columns."""
    names = {_recognise(str(name)): name for name in getattr(table, "columns", table)}
    if "frame" not in names and "frame" in getattr(getattr(table, "index", None), "names", ()):
        table = table.reset_index()
        names["frame"] = "frame"
    if absent := [name for name in COLUMNS if name not in names]:
        raise ValueError(f"a table of points needs frame, x, y and z, but lacks {absent[0]}")
    frames, *axes = (checks.host_array(name, table[names[name]]) for name in COLUMNS)
    order = np.argsort(frames, kind="stable")
    numbers, firsts = np.unique(frames[order], return_index=True)
    return zip(numbers.tolist(), np.split(np.column_stack(axes)[order], firsts[1:]))


def _frames_of_items(items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each frame's number and points. An array's number is its position."""
    if isinstance(items, Matches) or not isinstance(items, Iterable):
        raise TypeError(
            "points must be a table, or hold a Matches or an array for each frame; not be a "
            f"{type(items).__name__}"
        )
    for position, item in enumerate(items):
        yield (item.frame, item) if isinstance(item, Matches) else (position, item)


def _checked(number: int, given: Any, skip_missing: bool) -> PointFrame:
    name = f"the points of frame {number}"
    traits = points_of(given).traits if isinstance(given, Matches) else None
    points = checks.host_array(name, given.points if isinstance(given, Matches) else given)
    if points.ndim != 2:
        return PointFrame(number, checks.rows_of(name, points, 3))
    if not np.isnan(points).any():
        return PointFrame(number, checks.rows_of(name, points, 3), 0, traits)
    is_missing = np.isnan(points).any(axis=1)
    if not skip_missing:
        raise ValueError(Message(f"{name}, row {is_missing.argmax()} is not finite.", SKIP_MISSING))
    points = checks.rows_of(name, points[~is_missing], 3)
    kept = None if traits is None else traits[~is_missing]
    return PointFrame(number, points, int(is_missing.sum()), kept)
