"""Cuts a recording into segments that are tracked each by itself, and joins their tracks again.

The cuts depend on the frames' numbers and times alone, so the result does not depend on who tracks
what. A segment also tracks a few frames of each neighbour. Tracks with the same points there are
the same.
"""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .active import LONGEST_GAP, UNTRACKED, Cloud
from .finishing import LinkedFrame
from .frame_times import TIME_DIGITS, FrameTimes
from .neighbours import Neighbours, best_first


@dataclass(frozen=True)
class SegmentParameters:
    """Lengths are in frames."""

    length: int = 100  # so that run-ups and first frames add about a fifth to the work
    run_up: int = 5  # on either side; a track needs four points, and may have a gap
    same_place: float = 0.15  # of the distance to the nearest other particle, at its median


SEGMENTS = SegmentParameters()


@dataclass(frozen=True, eq=False)
class Segment:
    """Some frames that are tracked together."""

    own: list[int]  # the numbers of those whose tracks it gives
    tracked: list[int]  # with the run-ups, and with those that the recording lacks
    times: Array  # of those, in usual intervals

    @property
    def frame(self) -> int:
        """The number by which a message names it."""
        return self.own[0]


def cut(frames: FrameTimes) -> list[Segment]:
    """Cut each run of frames into segments."""
    segments = []
    for run in frames.runs:
        present = run.start + np.flatnonzero(frames.is_present[run.start : run.stop])
        # The last one takes in a short remainder.
        starts = range(0, max(len(present) - SEGMENTS.length // 2, 1), SEGMENTS.length)
        for start, stop in itertools.pairwise([*starts, len(present)]):
            wider = present[max(0, start - SEGMENTS.run_up) : stop + SEGMENTS.run_up]
            places = slice(wider[0], wider[-1] + 1)
            times = (frames.times[places] - frames.times[wider[0]]) / frames.interval
            own = frames.numbers[present[start:stop]].tolist()
            segments.append(Segment(own, frames.numbers[places].tolist(), times.round(TIME_DIGITS)))
    return segments


def linked_frames(segment: Segment, clouds: Sequence[Cloud], paces: Array) -> list[LinkedFrame]:
    """The points of a segment's frames, from its run-up to its last own frame."""
    frames = []
    for number, cloud, pace in zip(segment.tracked, clouds, paces.tolist()):
        if number <= segment.own[-1]:
            rows = np.flatnonzero(cloud.ids != UNTRACKED)
            points = cloud.points.take(rows, axis=0)
            untracked = cloud.points[cloud.free_rows()]
            tracked = cloud.ids[rows], points, cloud.traits.take(rows)
            frames.append(LinkedFrame(number, *tracked, untracked, len(cloud.ids), pace))
    return frames


def side_by_side(frames: Sequence[LinkedFrame], others: Sequence[LinkedFrame]) -> list[LinkedFrame]:
    """A segment's frames, with the tracks of another population added."""
    first_free = max(int(frame.ids.max(initial=-1)) for frame in frames) + 1
    return [
        frame._replace(
            ids=np.append(frame.ids, first_free + other.ids),
            points=np.vstack([frame.points, other.points]),
            traits=np.append(frame.traits, other.traits),
            untracked=np.vstack([frame.untracked, other.untracked]),
            particles=frame.particles + other.particles,
        )
        if frame.pace
        else frame
        for frame, other in zip(frames, others)
    ]


class Joiner:
    """Numbers the tracks of segment after segment, in the order that they begin."""

    def __init__(self) -> None:
        self._last: deque[LinkedFrame] = deque(maxlen=LONGEST_GAP + 1)
        self._next_id = 0

    def remember(self, frame: LinkedFrame) -> None:
        """Note a frame that has been joined, perhaps by an earlier run."""
        self._last.append(frame)
        self._next_id = max(self._next_id, int(frame.ids.max(initial=-1)) + 1)

    def join(self, segment: Segment, frames: Sequence[LinkedFrame]) -> list[LinkedFrame]:
        """The segment's own frames, by the ids of the whole recording."""
        by_number = {frame.frame: frame for frame in frames}
        ids = np.full(max(int(frame.ids.max(initial=-1)) for frame in frames) + 1, UNTRACKED)
        ours, theirs, last_seen = self._same_tracks(by_number)
        # Frames are counted without the repeated ones, which hold no points.
        counts = np.cumsum([frame.pace > 0 for frame in frames])
        place_of = dict(zip(by_number, counts.tolist()))
        deadlines = np.zeros(len(ids), np.int64)
        ids[ours] = theirs
        deadlines[ours] = [place_of[number] + LONGEST_GAP + 1 for number in last_seen.tolist()]

        joined = []
        for number in segment.own:
            frame = by_number[number]
            is_late = deadlines[frame.ids] < place_of[number]
            begun = frame.ids[(ids[frame.ids] == UNTRACKED) | is_late]
            ids[begun] = self._next_id + np.arange(len(begun))
            deadlines[frame.ids] = place_of[number] + LONGEST_GAP + 1
            order = np.argsort(ids[frame.ids])
            points, traits = frame.points.take(order, axis=0), frame.traits.take(order)
            joined.append(frame._replace(ids=ids[frame.ids[order]], points=points, traits=traits))
            self.remember(joined[-1])
        return joined

    def _same_tracks(self, run_up: dict[int, LinkedFrame]) -> tuple[Array, Array, Array]:
        """Ids in a run-up, those of the same tracks before it, and when they were last seen."""
        pairs = [np.empty((0, 3), np.int64)]

        for earlier in reversed(self._last):
            if (ours := run_up.get(earlier.frame)) and len(ours.ids) and len(earlier.ids):
                our_rows, their_rows = _same_points(ours.points, earlier.points)
                theirs = earlier.ids[their_rows]
                pairs.append(
                    np.column_stack([ours.ids[our_rows], theirs, 0 * theirs + earlier.frame])
                )

        our_ids, their_ids, numbers = np.vstack(pairs).T
        chosen = best_first(-np.arange(len(numbers)), our_ids, their_ids)
        return our_ids[chosen], their_ids[chosen], numbers[chosen]


def _same_points(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """The rows of the points that two reconstructions of one frame share."""
    distances, rows = Neighbours(theirs).nearest(ours, 2)
    spacing = np.median(distances[:, 1])
    near = np.flatnonzero(distances[:, 0] <= SEGMENTS.same_place * spacing)
    return near, rows[near, 0]
