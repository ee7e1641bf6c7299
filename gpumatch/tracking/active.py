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
    def ending_in(cls, clouds: Sequence[Cloud], beyond: Sequence[Cloud]) -> "ActiveTracks":
        """Those that reach the last of some frames. The frames ``beyond`` it help to fill gaps."""
        own = clouds[-HISTORY:]
        ids = np.unique(np.concatenate([cloud.ids for cloud in own]))
        ids = ids[ids != UNTRACKED]
        points = np.zeros((len(ids), len(own) + len(beyond), 3))
        is_seen = np.zeros(points.shape[:2], bool)
        intensities = np.zeros((len(ids), own[0].intensities.shape[1]), np.float32)
        for frame, cloud in enumerate([*own, *beyond]):
            _, ours, rows = np.intersect1d(ids, cloud.ids, return_indices=True)
            points[ours, frame] = cloud.points[rows]
            is_seen[ours, frame] = True
            if frame < len(own):
                intensities[ours] = cloud.intensities[rows]

        newest_first = is_seen[:, len(own) - 1 :: -1]
        tracks = cls(
            ids=ids,
            histories=padded(_with_gaps_filled(points, is_seen)[:, : len(own)], HISTORY),
            lengths=len(own) - is_seen.argmax(axis=1),
            unbroken=newest_first.cumprod(axis=1).sum(axis=1),
            missed=newest_first.argmax(axis=1),
            intensities=intensities,
        )
        reaches_end = is_seen[:, len(own) - 1 :].any(axis=1)
        return tracks.take(np.flatnonzero(reaches_end & (tracks.lengths > 1)))

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "ActiveTracks":
        return ActiveTracks(*(getattr(self, each.name).take(rows, axis=0) for each in fields(self)))

    def joined(self, *others: "ActiveTracks") -> "ActiveTracks":
        parts = [each for each in (self, *others) if len(each)] or [self]
        columns = ([getattr(part, each.name) for part in parts] for each in fields(self))
        return ActiveTracks(*map(np.concatenate, columns))


def _with_gaps_filled(points: Array, is_seen: Array) -> Array:
    """(n, frames, 3) points, on straight lines between those seen, and at rest beyond them."""
    frames = np.arange(is_seen.shape[1])
    before = np.maximum.accumulate(np.where(is_seen, frames, -1), axis=1)
    after = np.minimum.accumulate(np.where(is_seen, frames, len(frames))[:, ::-1], axis=1)[:, ::-1]
    before = np.where(before < 0, after, before)
    after = np.where(after == len(frames), before, after)
    first, last = (np.take_along_axis(points, own[..., None], axis=1) for own in (before, after))
    return first + (last - first) * ((frames - before) / np.maximum(after - before, 1))[..., None]
