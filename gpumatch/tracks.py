"""The output of tracking: a row for each point of each track."""

import importlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .checks import Array
from .errors import import_extra

if TYPE_CHECKING:
    import pandas

# The vectors, and what comes before the axis in the names of their columns.
PREFIXES = {"points": "", "velocities": "v", "accelerations": "a", "raw_points": "raw_"}
SIGMAS = {"point_sigmas": "sigma_", "velocity_sigmas": "sigma_v", "acceleration_sigmas": "sigma_a"}
# What is measured of a particle beside its place, and the names of those columns.
TRAITS = np.dtype([("brightness", "<f4"), ("views", "<i4"), ("diameters", "<f4")])
TRAIT_COLUMNS = {"brightness": "brightness", "views": "views", "diameters": "diameter"}
# A particle that was found, in the sample that shows where tracking fails.
FOUND = np.dtype([("frame", "i8"), ("point", "f8", 3), ("is_tracked", "?")])
UNIT = r"[^\W\d_]\w{0,15}"
RATE_SAMPLE = 10_000  # rows, which tell the rate of tracks without times to about four digits
UNKNOWN: Any = None  # a column that is then filled in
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
        point_sigmas, velocity_sigmas, acceleration_sigmas: (n, 3) standard errors, or NaN.
        brightness: (n,) the peak of the particle's spot in grey levels, or NaN.
        views: (n,) the cameras that show it; 0 where it is bridged, or that is not known.
        diameters: (n,) as lengths, for bubbles and beads that were found as discs; 0 for tracers.
        unit: of length, if one was given.
    """

    ids: Array
    frames: Array
    points: Array
    velocities: Array
    accelerations: Array
    raw_points: Array
    bridged: Array
    times: Array = UNKNOWN
    point_sigmas: Array = UNKNOWN
    velocity_sigmas: Array = UNKNOWN
    acceleration_sigmas: Array = UNKNOWN
    brightness: Array = UNKNOWN
    views: Array = UNKNOWN
    diameters: Array = UNKNOWN
    unit: str = ""

    def __post_init__(self) -> None:
        count = len(self.ids)
        if self.times is None:
            vars(self)["times"] = np.asarray(self.frames) / rate_of(self)
        for name in SIGMAS:
            if vars(self).get(name) is None:
                vars(self)[name] = np.full((count, 3), np.nan, np.float32)
        for name in TRAIT_COLUMNS:
            if vars(self).get(name) is None:
                vars(self)[name] = unknown_traits(count)[name].copy()
        vars(self)["unit"] = checked_unit(self.unit)

    def __setstate__(self, state: dict[str, Array]) -> None:
        """Earlier releases' pickles end with ``bridged``."""
        vars(self).update(state)
        self.__post_init__()

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<Tracks: {len(np.unique(self.ids))} tracks, {len(self)} points>"

    def to_dataframe(self) -> "pandas.DataFrame":
        """A table with the columns of the CSV output, as trackpy takes it."""
        unit = {"unit": self.unit} if self.unit else {}
        return import_extra("pandas", "pandas").DataFrame(track_columns(self) | unit)

    def smoothed(self, smoothing: float = 1) -> "Tracks":
        """The tracks, smoothed again from their ``raw_points`` with the strength of ``track``."""
        return importlib.import_module("gpumatch.converter").smooth_tracks(self, smoothing)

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


def unknown_traits(count: int) -> Array:
    """``TRAITS`` records of particles of which only the places are known."""
    traits = np.zeros(count, TRAITS)
    traits["brightness"] = np.nan
    return traits


def checked_unit(unit: Any) -> str:
    """The name of a unit of length, which is safe in every format. None is no unit."""
    if unit not in (None, "") and not (isinstance(unit, str) and re.fullmatch(UNIT, unit)):
        raise ValueError(f"unit must be a short name of letters, such as mm, not {unit!r}")
    return unit or ""


def arrays_of(tracks: Tracks) -> dict[str, Array]:
    """The attributes that have a row for each point."""
    return {name: values for name, values in vars(tracks).items() if name != "unit"}


def track_columns(tracks: Tracks) -> dict[str, Array]:
    """The columns of the tables, by their names."""

    def by_axis(prefixes: dict[str, str], dtype: type) -> dict[str, Array]:
        return {
            prefix + axis: values
            for name, prefix in prefixes.items()
            for axis, values in zip("xyz", np.asarray(getattr(tracks, name), dtype).T)
        }

    traits = {
        column: np.asarray(getattr(tracks, name), TRAITS[name])
        for name, column in TRAIT_COLUMNS.items()
    }
    return (
        {"particle": tracks.ids, "frame": tracks.frames}
        | by_axis(PREFIXES, float)
        | {"bridged": tracks.bridged, "time": tracks.times}
        | by_axis(SIGMAS, np.float32)
        | traits
    )


def tracks_from(columns: dict[str, Array], unit: str) -> Tracks:
    """The inverse of ``track_columns``. Those after the time may be absent."""
    vectors = {
        name: np.column_stack([columns[prefix + axis] for axis in "xyz"]).astype(dtype, copy=False)
        for prefixes, dtype in ((PREFIXES, float), (SIGMAS, np.float32))
        for name, prefix in prefixes.items()
        if all(prefix + axis in columns for axis in "xyz")
    }
    traits = {
        name: np.asarray(columns[column], TRAITS[name])
        for name, column in TRAIT_COLUMNS.items()
        if column in columns
    }
    return Tracks(
        ids=np.asarray(columns["particle"], np.int64),
        frames=np.asarray(columns["frame"], np.int64),
        bridged=np.asarray(columns["bridged"], bool),
        times=columns["time"],
        unit=unit,
        **vectors,
        **traits,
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
    taken: dict[str, Any] = {
        name: values.take(rows, axis=0) for name, values in arrays_of(tracks).items()
    }
    return replace(tracks, **taken)


def by_track(parts: Iterable[Tracks]) -> Tracks:
    """Parts that follow each other in time, as one whose rows are by track and then by frame.

    Each column is let go as soon as it is sorted, since tracks can fill much of the memory.
    """
    columns = {name: [values] for name, values in arrays_of(no_tracks()).items()}
    unit = ""
    for part in parts:
        unit = part.unit
        for name, values in arrays_of(part).items():
            columns[name].append(values)
    ids = np.concatenate(columns["ids"])
    order = None if (ids[1:] >= ids[:-1]).all() else np.argsort(ids, kind="stable")

    def joined(name: str) -> Array:
        _, *pieces = all_pieces = columns.pop(name)
        whole = pieces[0] if len(pieces) == 1 else np.concatenate(all_pieces)
        return whole if order is None else whole.take(order, axis=0)

    return Tracks(unit=unit, **{name: joined(name) for name in list(columns)})
