"""Tracks as text: CSV for trackpy, MyPTV's smoothed trajectories, and OpenPTV's ``ptv_is``."""

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...tracks import TrackBlock, no_tracks, track_columns, tracks_from
from ..recording import between
from ..tables.dialect import Schema
from ..tables.grouping import Grouped
from ..tables.text_table import TextTable
from .by_track import sorted_by_track
from .text_matches import write_rows

COLUMNS = tuple(track_columns(no_tracks()))
MYPTV_COLUMNS = ("particle", "x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az", "frame")
NO_PREDECESSOR = -1
NO_SUCCESSOR = -2


def _plain(column: Array) -> Array:
    """A column as ``write_rows`` takes it."""
    return np.ascontiguousarray(column, np.uint8 if column.dtype == bool else None)


def write_csv(path: Path, blocks: Iterable[TrackBlock], settings: dict[str, Any]) -> None:
    """Write tracks as a table by frame, with a header."""
    with open(path, "wb") as file:
        file.write(",".join(COLUMNS).encode() + b"\n")
        for block in blocks:
            write_rows(file, list(map(_plain, track_columns(block.tracks).values())), ",")


def read_csv(path: Path, start: int | None, stop: int | None) -> Iterator[TrackBlock]:
    """A frame at a time."""
    names = {name.replace("_", ""): name for name in COLUMNS}
    schema = Schema(COLUMNS, lambda cell: names.get(re.sub(r"[\s_]", "", cell)))
    grouped = Grouped(TextTable(path, schema))
    for number, columns in grouped.frames(between(start, stop)):
        ids = grouped.whole_numbers(columns, "particle")
        whole = {"particle": ids, "frame": np.full(len(ids), number)}
        yield TrackBlock(np.array([number]), tracks_from(columns | whole))


def write_myptv(path: Path, blocks: Iterable[TrackBlock], settings: dict[str, Any]) -> None:
    """Write tracks as a table by track, without a header.

    MyPTV counts time in frames, so ``fps`` is taken out again.
    """
    fps = settings.get("fps") or 1
    with open(path, "wb") as file, sorted_by_track(blocks, path.parent) as ordered:
        for batch in ordered.batches():
            columns = {name: batch[name] for name in MYPTV_COLUMNS}
            for axis in "xyz":
                columns["v" + axis] = batch["v" + axis] / fps
                columns["a" + axis] = batch["a" + axis] / fps**2
            write_rows(file, list(map(_plain, columns.values())), "\t")


def write_openptv(folder: Path, blocks: Iterable[TrackBlock], settings: dict[str, Any]) -> None:
    """A file for each frame, whose links are rows of the frames before and after it."""
    folder.mkdir()
    nothing = [(0, np.empty(0, np.int64), np.empty((0, 3)))]
    frames = itertools.chain(nothing, _frames_of(blocks), nothing)
    for ((_, before, _), _), ((number, ids, points), (_, after, _)) in itertools.pairwise(
        itertools.pairwise(frames)
    ):
        links = [_rows_in(before, ids, NO_PREDECESSOR), _rows_in(after, ids, NO_SUCCESSOR)]
        with open(folder / f"ptv_is.{number}", "wb") as file:
            file.write(f"{len(ids)}\n".encode())
            write_rows(file, [*links, *map(_plain, points.T)], " ")


def _frames_of(blocks: Iterable[TrackBlock]) -> Iterator[tuple[int, Array, Array]]:
    """Each one's number, rising ids and points."""
    for block in blocks:
        ends = block.counts().cumsum()[:-1]
        ids = np.split(block.tracks.ids, ends)
        yield from zip(block.numbers.tolist(), ids, np.split(block.tracks.points, ends))


def _rows_in(others: Array, ids: Array, absent: int) -> Array:
    rows = others.searchsorted(ids)
    return np.where(np.append(others, -1)[rows] == ids, rows, absent)
