"""The tracks that are being followed, and the frames that they have been through."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..checks import Array
from .prediction import HISTORY, padded

UNTRACKED = -1


@dataclass(frozen=True, eq=False)
class Cloud:
    """One frame's particles. The linker fills in their ids."""

    points: Array  # (n, 3)
    intensities: Array  # (n, cameras), in the residual images' units; no columns without images
    ids: Array
    is_doubtful: Array  # whether it lies far from where its track was predicted

    @classmethod
    def untracked(cls, points: Array, intensities: Array | None = None) -> "Cloud":
        if intensities is None:
            intensities = np.empty((len(points), 0), np.float32)
        return cls(
            points, intensities, np.full(len(points), UNTRACKED), np.zeros(len(points), bool)
        )

    def free_rows(self) -> Array:
        """Those that belong to no track."""
        return np.flatnonzero(self.ids == UNTRACKED)


@dataclass(frozen=True, eq=False)
class ActiveTracks:
    """A row for each."""

    ids: Array
    histories: Array  # (n, HISTORY, 3), with predictions where a particle was not seen
    lengths: Array  # the frames since it began
    unbroken: Array  # the frames in a row, up to now, in which it was seen
    missed: Array  # the same in which it was not
    intensities: Array  # (n, cameras), averaged over its last frames

    @classmethod
    def started(cls, ids: Array, points: Array, intensities: Array) -> "ActiveTracks":
        """From (n, k, 3) points."""
        lengths = np.full(len(ids), points.shape[1])
        return cls(ids, padded(points, HISTORY), lengths, lengths, 0 * lengths, intensities)

    @classmethod
    def ending_in(cls, clouds: Sequence[Cloud]) -> "ActiveTracks":
        """Those that the last of some frames holds, as far back as they are unbroken."""
        last = clouds[-1]
        rows = np.flatnonzero(last.ids != UNTRACKED)
        ids = last.ids[rows]
        histories = padded(last.points[rows, None], HISTORY)
        lengths = np.ones(len(ids), int)
        for back, cloud in enumerate(clouds[-2 : -HISTORY - 1 : -1], 1):
            _, own, theirs = np.intersect1d(ids, cloud.ids, return_indices=True)
            is_unbroken = lengths[own] == back
            histories[own[is_unbroken], :-back] = cloud.points[theirs[is_unbroken], None]
            lengths[own[is_unbroken]] += 1
        tracks = cls(ids, histories, lengths, lengths, 0 * lengths, last.intensities[rows])
        return tracks.take(np.flatnonzero(lengths > 1))

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "ActiveTracks":
        return ActiveTracks(*(getattr(self, each.name).take(rows, axis=0) for each in fields(self)))

    def joined(self, *others: "ActiveTracks") -> "ActiveTracks":
        parts = [each for each in (self, *others) if len(each)] or [self]
        columns = ([getattr(part, each.name) for part in parts] for each in fields(self))
        return ActiveTracks(*map(np.concatenate, columns))
