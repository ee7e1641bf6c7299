"""Cuts a recording into segments that are tracked each by itself, and joins their tracks again.

The cuts depend on the frames' numbers alone, so the result does not depend on who tracks what. A
segment also tracks a few frames of each neighbour. Tracks with the same points there are the same.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .active import UNTRACKED, Cloud
from .finishing import LinkedFrame
from .linker import LINKING
from .neighbours import Neighbours, best_first


@dataclass(frozen=True)
class SegmentParameters:
    """Lengths are in frames."""

    length: int = 100  # so that run-ups and first frames add about a fifth to the work
    run_up: int = 5  # on either side; a track needs four points, and may have a gap
    same_place: float = 0.15  # of the distance to the nearest other particle, at its median


SEGMENTS = SegmentParameters()


@dataclass(frozen=True)
class Segment:
    """The frames' numbers."""

    own: list[int]  # whose tracks it gives
    tracked: range  # with the run-ups, and with those that the recording lacks

    @property
    def frame(self) -> int:
        """Names it in a message."""
        return self.own[0]


def stride_of(numbers: Sequence[int]) -> int:
    """The step of rising numbers, as where a camera has kept every tenth frame."""
    return math.gcd(*(after - before for before, after in itertools.pairwise(numbers))) or 1


def cut(numbers: Sequence[int]) -> list[Segment]:
    """No segment crosses a gap in rising numbers that is too long to bridge."""
    stride = stride_of(numbers)
    breaks = np.flatnonzero(np.diff(numbers) > (LINKING.longest_gap + 1) * stride) + 1
    segments = []
    for unbroken in np.split(np.asarray(numbers, np.int64), breaks) if len(numbers) else ():
        # The last one takes in a short remainder.
        starts = range(0, max(len(unbroken) - SEGMENTS.length // 2, 1), SEGMENTS.length)
        for start, stop in itertools.pairwise([*starts, len(unbroken)]):
            wider = unbroken[max(0, start - SEGMENTS.run_up) : stop + SEGMENTS.run_up].tolist()
            tracked = range(wider[0], wider[-1] + 1, stride)
            segments.append(Segment(unbroken[start:stop].tolist(), tracked))
    return segments


def linked_frames(segment: Segment, clouds: Sequence[Cloud]) -> list[LinkedFrame]:
    """The tracked points of a segment's frames, from its run-up to its last own frame."""
    frames = []
    for number, cloud in zip(segment.tracked, clouds):
        if number <= segment.own[-1]:
            rows = np.flatnonzero(cloud.ids != UNTRACKED)
            frames.append(
                LinkedFrame(
                    number,
                    cloud.ids[rows],
                    cloud.points[rows],
                    cloud.points[cloud.free_rows()],
                    len(cloud.ids),
                )
            )
    return frames


class Joiner:
    """Numbers the tracks of segment after segment, in the order that they begin."""

    def __init__(self) -> None:
        self._last: deque[LinkedFrame] = deque(maxlen=LINKING.longest_gap + 1)
        self._next_id = 0

    def remember(self, frame: LinkedFrame) -> None:
        """One that has been joined, perhaps by an earlier run."""
        self._last.append(frame)
        self._next_id = max(self._next_id, int(frame.ids.max(initial=-1)) + 1)

    def join(self, segment: Segment, frames: Sequence[LinkedFrame]) -> list[LinkedFrame]:
        """The segment's own frames, by the ids of the whole recording."""
        by_number = {frame.frame: frame for frame in frames}
        ids = np.full(max(int(frame.ids.max(initial=-1)) for frame in frames) + 1, UNTRACKED)
        ours, theirs, last_seen = self._same_tracks(by_number)
        longest_wait = (LINKING.longest_gap + 1) * segment.tracked.step
        deadlines = np.zeros(len(ids), np.int64)
        ids[ours] = theirs
        deadlines[ours] = last_seen + longest_wait

        joined = []
        for number in segment.own:
            frame = by_number[number]
            begun = frame.ids[(ids[frame.ids] == UNTRACKED) | (deadlines[frame.ids] < number)]
            ids[begun] = self._next_id + np.arange(len(begun))
            deadlines[frame.ids] = number + longest_wait
            order = np.argsort(ids[frame.ids])
            joined.append(frame._replace(ids=ids[frame.ids[order]], points=frame.points[order]))
            self.remember(joined[-1])
        return joined

    def _same_tracks(self, run_up: dict[int, LinkedFrame]) -> tuple[Array, Array, Array]:
        """Ids in a run-up, those of the same tracks before it, and when they were last seen."""
        pairs = [np.empty((0, 3), np.int64)]

        for earlier in reversed(self._last):
            if (ours := run_up.get(earlier.frame)) and len(ours.ids) and len(earlier.ids):
                own_rows, their_rows = _same_points(ours.points, earlier.points)
                theirs = earlier.ids[their_rows]
                pairs.append(
                    np.column_stack([ours.ids[own_rows], theirs, 0 * theirs + earlier.frame])
                )

        own_ids, their_ids, numbers = np.vstack(pairs).T
        chosen = best_first(-np.arange(len(numbers)), own_ids, their_ids)
        return own_ids[chosen], their_ids[chosen], numbers[chosen]


def _same_points(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """The rows of those that two reconstructions of one frame share."""
    distances, rows = Neighbours(theirs).nearest(ours, 2)
    spacing = np.median(distances[:, 1]) if len(theirs) > 1 else np.inf
    near = np.flatnonzero(distances[:, 0] <= SEGMENTS.same_place * spacing)
    return near, rows[near, 0]
