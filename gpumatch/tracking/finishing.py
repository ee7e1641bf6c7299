"""Turns frames of linked points into finished tracks, a block of frames at a time.

Gaps are bridged, short tracks are dropped, and the others are numbered from 0 and smoothed. A block
is smoothed along with the frames around it, so its borders leave no trace.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..tracks import TrackBlock, Tracks, rows_of_tracks
from .linker import LINKING
from .smoothing import smooth


@dataclass(frozen=True)
class FinishingParameters:
    """Of the blocks, in frames and in points."""

    frames: int = 100
    points: int = 1_000_000  # at which a block ends sooner, to bound the memory
    context: int = 12  # frames on either side, beyond which a point hardly moves the fit


FINISHING = FinishingParameters()


class LinkedFrame(NamedTuple):
    """The points of one frame that belong to tracks."""

    frame: int
    ids: Array
    points: Array
    untracked: Array = np.empty((0, 3))  # the frame's other particles
    particles: int = 0  # that were found in all


@dataclass(frozen=True)
class Finish:
    """How tracks are finished. ``stride`` is the step of the frames' numbers."""

    min_length: int
    fps: float | None
    stride: int = 1

    def blocks(self, frames: Iterable[LinkedFrame]) -> Iterator[TrackBlock]:
        """From frames by rising number, whose tracks are numbered in the order that they begin."""
        kept = self._long_enough(frames)
        before: list[LinkedFrame] = []
        ahead: deque[LinkedFrame] = deque()
        first = None
        while own := _next_block(kept, ahead):
            first = own[0].frame if first is None else before[-1].frame + 1
            tracks = self._smoothed([*before, *own, *ahead])
            rows = np.flatnonzero((tracks.frames >= first) & (tracks.frames <= own[-1].frame))
            rows = rows[np.argsort(tracks.frames[rows], kind="stable")]
            numbers = np.union1d([each.frame for each in own], tracks.frames[rows])
            tracks = rows_of_tracks(tracks, rows)
            yield TrackBlock(numbers, tracks)
            before = [*before, *own][-FINISHING.context :]

    def _long_enough(self, frames: Iterable[LinkedFrame]) -> Iterator[LinkedFrame]:
        """Without the short tracks. A frame is held until all of its tracks have had time."""
        held: deque[LinkedFrame] = deque()
        patience = (int(self.min_length) - 1) * (LINKING.longest_gap + 1)
        tally = _Tally()
        for frame in itertools.chain(frames, [None]):
            if frame is not None:
                held.append(frame)
                tally.count(frame.ids)
            while held and (frame is None or len(held) > patience):
                oldest = held.popleft()
                numbers = tally.release(oldest.ids, int(self.min_length))
                yield LinkedFrame(oldest.frame, numbers[numbers >= 0], oldest.points[numbers >= 0])

    def _smoothed(self, frames: list[LinkedFrame]) -> Tracks:
        """By track, and then by frame, with rows for the bridged frames."""
        ids = np.concatenate([each.ids for each in frames])
        order = np.argsort(ids, kind="stable")
        ids = ids[order]
        numbers = np.repeat([each.frame for each in frames], [len(each.ids) for each in frames])[
            order
        ]
        points = np.vstack([each.points for each in frames]).take(order, axis=0)

        # A track that only touches the context has nothing to be fitted.
        goes_on = np.append(ids[1:] == ids[:-1], False)[: len(ids)]
        repeats = np.where(goes_on, np.diff(numbers, append=0) // self.stride, np.roll(goes_on, 1))
        source = np.arange(len(ids)).repeat(repeats)
        since_seen = np.arange(len(source)) - (repeats.cumsum() - repeats)[source]
        is_seen = since_seen == 0
        ids = ids[source]
        points = points.take(source, axis=0)
        lengths = np.diff(np.flatnonzero(np.diff(ids, prepend=-1, append=-1)))

        positions, velocities, accelerations = smooth(points, lengths, is_seen)
        points[~is_seen] = positions[~is_seen]
        rate = (self.fps or 1) / self.stride
        velocities *= rate
        accelerations *= rate**2
        return Tracks(
            ids=ids,
            frames=numbers[source] + since_seen * self.stride,
            points=positions,
            velocities=velocities,
            accelerations=accelerations,
            raw_points=points,
            bridged=~is_seen,
        )


def _next_block(frames: Iterator[LinkedFrame], ahead: deque[LinkedFrame]) -> list[LinkedFrame]:
    """The next frames. ``ahead`` holds those that have been read beyond them."""
    own: list[LinkedFrame] = []
    points = 0
    while True:
        ahead.extend(itertools.islice(frames, FINISHING.context + 1 - len(ahead)))
        is_full = len(own) >= FINISHING.frames or points >= FINISHING.points
        if not ahead or (is_full and len(ahead) > FINISHING.context):
            return own
        own.append(ahead.popleft())
        points += len(own[-1].ids)


class _Tally:
    """The tracks that have points in the frames being held, or had some just before."""

    def __init__(self) -> None:
        self._ids = np.empty(0, np.int64)
        # For each: its points so far, the last frame that had one, and its new number or -1.
        self._table = np.empty((0, 3), np.int64)
        self._counted = 0
        self._released = 0
        self._next_number = 0

    def count(self, ids: Array) -> None:
        """Those of the next frame."""
        new = np.sort(ids[ids > (self._ids[-1] if len(self._ids) else -1)])
        self._ids = np.concatenate([self._ids, new])
        self._table = np.vstack([self._table, np.tile([0, 0, -1], (len(new), 1))])
        rows = self._ids.searchsorted(ids)
        self._table[rows, 0] += 1
        self._table[rows, 1] = self._counted
        self._counted += 1

    def release(self, ids: Array, min_length: int) -> Array:
        """The new numbers of the oldest frame's tracks, or -1 for the short ones."""
        points, last_frames, numbers = self._table.T
        rows = self._ids.searchsorted(ids)
        begun = rows[(points[rows] >= min_length) & (numbers[rows] < 0)]
        numbers[begun] = self._next_number + np.arange(len(begun))
        self._next_number += len(begun)
        own = numbers[rows]
        self._released += 1
        is_open = last_frames >= self._released - LINKING.longest_gap - 1
        self._ids = self._ids[is_open]
        self._table = self._table[is_open]
        return own
