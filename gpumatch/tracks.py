"""The output of tracking: a row for each point of each track."""

import importlib
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .checks import Array
from .errors import import_extra

if TYPE_CHECKING:
    import pandas

# The vectors, and what comes before the axis in the names of their columns.
PREFIXES = {"points": "", "velocities": "v", "accelerations": "a", "raw_points": "raw_"}
# A particle that was found, in the sample that shows where tracking fails.
FOUND = np.dtype([("frame", "i8"), ("point", "f8", 3), ("is_tracked", "?")])
RATE_SAMPLE = 10_000  # rows, which tell the rate of tracks without times to about four digits
PER_FRAME = 0.05  # a rate that is so near to 1 means that the velocities are per frame


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """Particles that have been followed through a recording.

    Attributes:
        ids: (n,) the track of each row.
        frames: (n,) its frame's number.
        points: (n, 3) smoothed positions.
        velocities: (n, 3) per unit of ``times``.
        accelerations: (n, 3) in the same unit of time. NaN in a track of two points.
        raw_points: (n, 3) the positions before smoothing.
        bridged: (n,) true where the particle was not seen, so that both positions are interpolated.
        times: (n,) its frame's time. Without a rate or times from the files, that counts frames.
    """

    ids: Array
    frames: Array
    points: Array
    velocities: Array
    accelerations: Array
    raw_points: Array
    bridged: Array
    times: Array = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.times is None:
            object.__setattr__(self, "times", np.asarray(self.frames) / rate_of(self))

    def __setstate__(self, state: dict[str, Array]) -> None:
        """Earlier releases' pickles have no times."""
        vars(self).update(state)
        self.__post_init__()

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<Tracks: {len(np.unique(self.ids))} tracks, {len(self)} points>"

    def to_dataframe(self) -> "pandas.DataFrame":
        """A table with the columns of the CSV output, as trackpy takes it."""
        return import_extra("pandas", "pandas").DataFrame(track_columns(self))

    def save(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Write the tracks in any output format, in place of an earlier file.

        By default the extension decides the ``format``.
        """
        # The writers stand above this module, since they make and take its values.
        importlib.import_module("gpumatch.converter").save_tracks(self, path, format)


class TrackBlock(NamedTuple):
    """The tracks' rows in some consecutive frames, by frame and then by track."""

    numbers: Array  # of those frames, the empty ones too
    tracks: Tracks

    def counts(self) -> Array:
        """Each frame's rows."""
        return np.diff(self.tracks.frames.searchsorted(self.numbers, "right"), prepend=0)


def track_columns(tracks: Tracks) -> dict[str, Array]:
    """The columns of the tables, by their names."""
    columns = {"particle": tracks.ids, "frame": tracks.frames}
    for name, prefix in PREFIXES.items():
        columns |= {prefix + axis: values for axis, values in zip("xyz", getattr(tracks, name).T)}
    return columns | {"bridged": tracks.bridged, "time": tracks.times}


def tracks_from(columns: Any) -> Tracks:
    """The inverse of ``track_columns``, for anything that gives a column by its name."""
    vectors = {
        name: np.column_stack([columns[prefix + axis] for axis in "xyz"])
        for name, prefix in PREFIXES.items()
    }
    return Tracks(
        ids=np.asarray(columns["particle"], np.int64),
        frames=np.asarray(columns["frame"], np.int64),
        bridged=np.asarray(columns["bridged"], bool),
        times=columns["time"],
        **vectors,
    )


def no_tracks() -> Tracks:
    """Tracks with no rows, but the right types."""
    numbers = np.empty(0, np.int64)
    vectors = np.empty((0, 3))
    return Tracks(
        numbers, numbers, vectors, vectors, vectors, vectors, np.empty(0, bool), np.empty(0)
    )


def rate_of(tracks: Tracks) -> float:
    """The frames in a unit of time, as the velocities of the first rows show it.

    By Simpson's rule, three velocities give the way from the first point to the third.
    """
    ids, frames, points, velocities = (
        np.asarray(each[:RATE_SAMPLE])
        for each in (tracks.ids, tracks.frames, tracks.points, tracks.velocities)
    )
    way = points[2:] - points[:-2]
    mean_velocity = (velocities[:-2] + 4 * velocities[1:-1] + velocities[2:]) / 6
    along = (frames[2:] - frames[:-2]) * (mean_velocity * way).sum(axis=1)
    is_usable = (ids[2:] == ids[:-2]) & way.any(axis=1)
    if not is_usable.any():
        return 1
    rate = float(np.median(along[is_usable] / np.square(way[is_usable]).sum(axis=1)))
    return rate if rate > 0 and abs(rate - 1) > PER_FRAME else 1


class TrackLengths:
    """Counts each track's points, whatever numbers its id may have."""

    def __init__(self) -> None:
        self.ids = np.empty(0, np.int64)  # rising
        self.counts = np.empty(0, np.int64)

    def add(self, ids: Array) -> None:
        """Count some more points, given their tracks."""
        ids, counts = np.unique(ids, return_counts=True)
        rows = self.ids.searchsorted(ids)
        is_known = rows < len(self.ids)
        is_known[is_known] = self.ids[rows[is_known]] == ids[is_known]
        self.counts[rows[is_known]] += counts[is_known]
        self.ids = np.insert(self.ids, rows[~is_known], ids[~is_known])
        self.counts = np.insert(self.counts, rows[~is_known], counts[~is_known])


def block_of(tracks: Tracks) -> TrackBlock:
    """All rows as one block, whatever their order."""
    in_order = rows_of_tracks(tracks, np.lexsort((tracks.ids, tracks.frames)))
    return TrackBlock(np.unique(tracks.frames), in_order)


def rows_of_tracks(tracks: Tracks, rows: Array) -> Tracks:
    """The rows with these numbers, in this order."""
    return Tracks(*(getattr(tracks, field.name).take(rows, axis=0) for field in fields(Tracks)))


def by_track(parts: Iterable[Tracks]) -> Tracks:
    """Parts that follow each other in time, as one whose rows are by track and then by frame.

    Each column is let go as soon as it is sorted, since tracks can fill much of the memory.
    """
    columns = {name: [values] for name, values in vars(no_tracks()).items()}
    for part in parts:
        for name, values in vars(part).items():
            columns[name].append(values)
    order = np.argsort(np.concatenate(columns["ids"]), kind="stable")
    return Tracks(
        **{name: np.concatenate(columns.pop(name)).take(order, axis=0) for name in list(columns)}
    )
