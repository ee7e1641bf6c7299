"""Matches as named columns, which the CSV and HDF5 formats share."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...checks import Array
from ...matches import EXTRAS, Matches, table_columns

BATCH = 2**16  # rows and frames per write, so that tiny frames are cheap

ROWS_PER_FRAME = 64  # that holding a frame costs by itself, so that empty ones fill a batch too


@dataclass(frozen=True)
class OutputLayout:
    """What a writer needs to know before the first frame."""

    cameras: list[int]
    extra: str | None  # "confidence" or "brightness"
    settings: dict[str, Any]
    checksum: str | None = None

    def empty_columns(self) -> dict[str, Array]:
        """The output's columns, with their types."""
        ids = np.empty((0, len(self.cameras)), np.int64)
        cameras = np.array(self.cameras, np.int64)
        extra: dict[str, Any] = {self.extra: np.empty(0)} if self.extra else {}
        return table_columns(Matches(np.empty((0, 3)), np.empty(0), ids, cameras, ids, **extra))


@dataclass(frozen=True)
class TrackLayout:
    """What a writer of tracks needs to know beside them."""

    settings: dict[str, Any]
    run: str | None = None  # a checksum of all that decided them
    # Gives the sample of ``FOUND`` particles, once all tracks have been taken.
    found: Callable[[], Array | None] = lambda: None


def batches(frames: Iterable[Matches]) -> Iterator[tuple[list[Matches], dict[str, Array]]]:
    """Runs of frames, and their columns end to end."""
    batch: list[Matches] = []
    size = 0
    for matches in frames:
        batch.append(matches)
        size += len(matches) + ROWS_PER_FRAME
        if size >= BATCH:
            yield batch, _join(batch)
            batch = []
            size = 0
    if batch:
        yield batch, _join(batch)


def _join(batch: list[Matches]) -> dict[str, Array]:
    tables = [table_columns(matches) for matches in batch]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def camera_columns(names: Iterable[str]) -> dict[int, str]:
    """The columns of ray ids, by rising camera label."""
    return dict(sorted((int(name[3:]), name) for name in names if re.fullmatch(r"cam-?\d+", name)))


def from_columns(frame: int, columns: Mapping[str, Array]) -> Matches:
    """The inverse of ``table_columns``."""
    cameras = camera_columns(columns)
    points = np.column_stack([columns[axis] for axis in "xyz"])
    ids = (
        np.array([columns[name] for name in cameras.values()], np.int64)
        .reshape(len(cameras), len(points))
        .T
    )
    extras: dict[str, Any] = {name: np.array(columns[name]) for name in EXTRAS if name in columns}
    labels = np.array(list(cameras), np.int64)
    return Matches(points, np.array(columns["error"]), ids, labels, ids, frame, **extras)
