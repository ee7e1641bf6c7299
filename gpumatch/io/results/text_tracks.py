"""Tracks as text: CSV for trackpy, MyPTV's smoothed trajectories, and OpenPTV's ``ptv_is``."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...checks import Array
from ...errors import warn
from ...tracks import TrackBlock, block_of, by_track, no_tracks, rate_of, track_columns, tracks_from
from ..recording import Wanted, between
from ..tables.dialect import Schema
from ..tables.grouping import Grouped
from ..tables.text_table import TextTable
from .by_track import BATCH, sorted_by_track
from .columns import TrackLayout
from .text_matches import write_rows

COLUMNS = tuple(track_columns(no_tracks()))
FIRST_COLUMNS = COLUMNS.index("time")  # which are all that version 1 has
MYPTV_COLUMNS = ("particle", "x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az", "frame")
RATE_FRAMES = 5  # whose velocities tell the rate of a table without times
NO_PREDECESSOR = -1
NO_SUCCESSOR = -2


def _plain(column: Array) -> Array:
    """A column as ``write_rows`` takes it."""
    return np.ascontiguousarray(column, np.uint8 if column.dtype == bool else None)


def write_csv(path: Path, blocks: Iterable[TrackBlock], layout: TrackLayout) -> None:
    """Write tracks as a table by frame, with a header. A unit is a last column."""
    blocks = iter(blocks)
    first = list(itertools.islice(blocks, 1))
    unit = first[0].tracks.unit if first else ""
    with open(path, "wb") as file:
        file.write(",".join([*COLUMNS, "unit"] if unit else COLUMNS).encode() + b"\n")
        for block in itertools.chain(first, blocks):
            write_rows(file, list(map(_plain, track_columns(block.tracks).values())), ",", unit)


def read_csv(path: Path, start: int | None, stop: int | None) -> Iterator[TrackBlock]:
    """Read a table of tracks, a frame at a time."""
    names = {name.replace("_", ""): name for name in COLUMNS}
    schema = Schema(
        COLUMNS[:FIRST_COLUMNS],
        lambda cell: names.get(re.sub(r"[\s_]", "", cell)),
        may_lack=[name for name in COLUMNS if name.startswith(("a", "sigma", "brightness"))],
        switches=("bridged",),
    )
    table = TextTable(path, schema)
    grouped = Grouped(table)
    unit = table.first_text("unit")

    def blocks(wanted: Wanted, rate: float) -> Iterator[TrackBlock]:
        for number, columns in grouped.frames(wanted):
            ids = grouped.whole_numbers(columns, "particle")
            frames = np.full(len(ids), number)
            whole = {"particle": ids, "frame": frames}
            if "views" in columns:
                whole["views"] = grouped.whole_numbers(columns, "views")
            yield block_of(tracks_from({"time": frames / rate} | columns | whole, unit))

    rate = 1.0
    if "time" not in table.names:
        first = set(grouped.numbers[:RATE_FRAMES]).__contains__
        rate = rate_of(by_track(block.tracks for block in blocks(first, rate)))
    return blocks(between(start, stop), rate)


def write_myptv(path: Path, blocks: Iterable[TrackBlock], layout: TrackLayout) -> None:
    """Write tracks as a table by track, without a header.

    MyPTV counts time in frames, so the rate is taken out again.
    """
    with open(path, "wb") as file, sorted_by_track(blocks, path.parent) as ordered:
        fps = _frames_per_time(ordered.rows[:BATCH])
        for batch in ordered.batches():
            columns = {name: batch[name] for name in MYPTV_COLUMNS}
            for axis in "xyz":
                columns["v" + axis] = batch["v" + axis] / fps
                columns["a" + axis] = batch["a" + axis] / fps**2
            write_rows(file, list(map(_plain, columns.values())), "\t")


def _frames_per_time(rows: Array) -> float:
    """The usual rate within some whole tracks."""
    is_step = (np.diff(rows["particle"]) == 0) & (np.diff(rows["time"]) > 0)
    rates = np.diff(rows["frame"])[is_step] / np.diff(rows["time"])[is_step]
    return float(f"{np.median(rates):.12g}") if len(rates) else 1


def write_openptv(folder: Path, blocks: Iterable[TrackBlock], layout: TrackLayout) -> None:
    """A file for each frame, whose links are rows of the frames before and after it."""
    folder.mkdir()
    nothing = [(0, np.empty(0, np.int64), np.empty((0, 3)))]
    frames = itertools.chain(nothing, _frames_of(blocks), nothing)
    numbers = []
    for ((_, before, _), _), ((number, ids, points), (_, after, _)) in itertools.pairwise(
        itertools.pairwise(frames)
    ):
        links = [_rows_in(before, ids, NO_PREDECESSOR), _rows_in(after, ids, NO_SUCCESSOR)]
        with open(folder / f"frame.{number}", "wb") as file:
            file.write(f"{len(ids)}\n".encode())
            write_rows(file, [*links, *map(_plain, points.T)], " ")
        numbers.append(number)
    for number, counted in zip(numbers, _counted_as_openptv(numbers)):
        (folder / f"frame.{number}").rename(folder / f"ptv_is.{counted}")


def _counted_as_openptv(numbers: list[int]) -> list[int]:
    """The files' numbers. Their readers know no sign, and take each file for one step in time."""
    stride = math.gcd(*np.diff(numbers).tolist()) or 1
    if not numbers or (stride == 1 and numbers[0] >= 0):
        return numbers
    message = (
        "OpenPTV's files cannot have negative or spaced numbers, so frame "
        f"{numbers[0]} is ptv_is.0, and the others count on from there"
    )
    if stride > 1:
        message += f". One file is {stride} frames: give flowtracks the frame rate over {stride}"
    warn(message)
    return [(number - numbers[0]) // stride for number in numbers]


def _frames_of(blocks: Iterable[TrackBlock]) -> Iterator[tuple[int, Array, Array]]:
    """Each one's number, rising ids and points."""
    for block in blocks:
        ends = block.counts().cumsum()[:-1]
        ids = np.split(block.tracks.ids, ends)
        yield from zip(block.numbers.tolist(), ids, np.split(block.tracks.points, ends))


def _rows_in(others: Array, ids: Array, absent: int) -> Array:
    rows = others.searchsorted(ids)
    return np.where(np.append(others, -1)[rows] == ids, rows, absent)
