"""Tracks a segment of frames forwards, and then backwards.

The pass backwards checks each link from its other side, and extends each track into its past. It
begins where the first pass last left anything to gain.

Tracks also need some frames to take in all particles of the images: a few in sparse ones, and
dozens in a crowd. So that pass reconstructs the frames anew that came before they had.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..checks import Array
from .active import LONGEST_GAP, UNTRACKED, Cloud, count_tracks
from .linker import Expected, Linker, Observation, Observe
from .mishaps import MISHAPS
from .neighbours import NO_ROW
from .untangling import untangle


@dataclass(frozen=True)
class PassParameters:
    """When the tracks have settled. Gains are shares of the tracked points."""

    settled: float = 0.001  # the gain that is nothing
    outlook: int = 4  # frames that must not bring more than that
    kept: int = 3  # frames at the end of a pass, from which the next one starts
    run_up: int = 6  # frames before those that it has to mend, in which its tracks get their length
    few_left: float = 0.02  # untracked in a frame, below which the pass backwards may skip it,
    caught_late: float = 0.002  # unless the next frames have so many fewer
    worth_a_pass: float = 0.005  # the gain of one, after which another is made
    most: int = 4  # passes, which bounds the time on a short and crowded recording


PASSES = PassParameters()


class Observer(Protocol):
    """Finds the particles of a segment's frames, which it counts from 0."""

    gains_from_tracks: bool  # whether it finds more when they are predicted
    ghosts: float  # their estimated share in a frame by itself, unless tracks will clear them

    def __call__(self, index: int, expected: Expected | None, /) -> Observation: ...


@dataclass
class KnownPoints:
    """The observer of frames whose particles are given."""

    frames: Sequence[Cloud]
    gains_from_tracks = False
    ghosts = 0.0

    def __call__(self, index: int, expected: Expected | None, /) -> Observation:
        return _as_it_is(self.frames[index], expected)


def _as_it_is(cloud: Cloud, expected: Expected | None) -> Observation:
    """Observe a frame again, with the particles that it has."""
    return Observation(cloud.again(), np.full(len(cloud.points), NO_ROW))


class Followed(NamedTuple):
    """A segment's frames, in the order of time."""

    clouds: list[Cloud]
    paces: Array  # of the step to each: 0 if it repeats the one before, or 2 after a lost one


def follow(observe: Observer, times: Array, max_step: float) -> Followed:
    """Each frame's particles, with the ids of their tracks. ``times`` are in usual intervals."""
    intervals = np.diff(times, prepend=times[0] - 1)
    paces = np.ones(len(times), int)
    order = list(range(len(times)))  # the frames of this pass, without the repeated ones
    clouds: dict[int, Cloud] = {}
    may_mend = np.ones(len(times), bool)  # of each step, until a pass has predicted across it
    kept = 0  # frames at its start, whose particles are taken from the last pass
    done: list[int] = []  # frames after its start, which the first pass has left nothing to gain in
    tracked = 0
    for number in range(PASSES.most):
        observers = [partial(_as_it_is, clouds[index]) for index in order[:kept]]
        observers += [partial(observe, index) for index in order[kept:]]
        clouds |= _one_pass(order, observers, intervals, paces, may_mend, max_step)
        order = [index for index in order if paces[index]]
        in_order = [clouds[index] for index in order]
        _drop_doubtful_ends(in_order)
        if done:
            _lead_into(in_order, [clouds[index] for index in done])

        counts = np.array([np.count_nonzero(cloud.ids != UNTRACKED) for cloud in in_order])
        had_settled = done or (observe.gains_from_tracks and kept > PASSES.kept)
        if had_settled or counts.sum() <= (1 + PASSES.worth_a_pass) * tracked:
            break
        tracked = counts.sum()
        anew = _settled_from(counts, kept) if observe.gains_from_tracks else 0
        if number == 0:
            end = max(_finished_from(counts, in_order), anew) + PASSES.run_up
            order, done = order[:end], order[end:]
        kept = len(order) - anew
        order.reverse()
    order = sorted(order + done)
    untangle([clouds[index] for index in order], (intervals * paces).cumsum()[order], max_step)
    nothing = Cloud.untracked(np.empty((0, 3)))
    return Followed([clouds[at] if pace else nothing for at, pace in enumerate(paces)], paces)


def _one_pass(
    order: list[int],
    observers: Sequence[Observe],
    intervals: Array,
    paces: Array,
    may_mend: Array,
    max_step: float,
) -> dict[int, Cloud]:
    """Link the frames in this order. A mishap that it finds goes into ``paces``."""
    linker = Linker(max_step)
    clouds: dict[int, Cloud] = {}
    # Each step is known by the frame that it leads to in time.
    laters = [max(pair) for pair in zip([order[0], *order], order)]
    place = repeats = 0
    while place < len(order):
        index, later = order[place], laters[place]
        interval = intervals[later] * paces[later]
        clouds[index], pace = linker.advance(observers[place], interval, may_mend[later])
        paces[later] *= pace
        may_mend[later] &= pace == 1 and np.count_nonzero(clouds[index].misses) < MISHAPS.fewest
        if pace == 0 and index < later:  # of two equal frames, the earlier keeps the tracks
            clouds[index] = clouds[later]
        place += 1
        repeats = 0 if pace else repeats + 1
        if repeats > MISHAPS.most_repeats:  # the flow has stopped, so those frames count after all
            place -= repeats
            paces[laters[place : place + repeats]] = 1
            repeats = 0
    return clouds


def _drop_doubtful_ends(clouds: list[Cloud]) -> None:
    """A track that is about to be lost often takes a ghost, or another particle, first."""
    goes_on = np.zeros(count_tracks(clouds), bool)
    for cloud in clouds[::-1]:
        if cloud is not clouds[-1]:
            cloud.ids[cloud.is_doubtful & ~goes_on[cloud.ids]] = UNTRACKED
        goes_on[cloud.ids[cloud.ids != UNTRACKED]] = True


def _finished_from(counts: Array, clouds: list[Cloud]) -> int:
    """The first frame from which on hardly any particles are untracked, and no more than later."""
    left = 1 - counts / np.maximum([len(cloud.ids) for cloud in clouds], 1)
    for frame in reversed(range(len(left) - 1)):
        ahead = np.median(left[frame + 1 :][: PASSES.outlook])
        if left[frame] > min(PASSES.few_left, ahead + PASSES.caught_late):
            return frame + 1
    return 0


def _lead_into(backwards: list[Cloud], later: list[Cloud]) -> None:
    """Renumber the tracks of a pass backwards, so that they lead into the later frames."""
    first_free = max(
        count_tracks(later), *(cloud.former_ids.max(initial=0) + 1 for cloud in backwards)
    )
    new_ids = np.append(first_free + np.arange(count_tracks(backwards)), UNTRACKED)
    is_waiting = np.zeros(first_free + 1, bool)
    for cloud in later[: LONGEST_GAP + 1]:
        is_waiting[cloud.ids] = True
    is_waiting[UNTRACKED] = False
    alone = []  # the first points of tracks, which a pass backwards from there cannot link
    for cloud in backwards[: LONGEST_GAP + 1]:
        last_points = np.flatnonzero(is_waiting[cloud.former_ids])
        is_waiting[cloud.former_ids[last_points]] = False
        rows = last_points[new_ids[cloud.ids[last_points]] >= first_free]
        new_ids[cloud.ids[rows]] = cloud.former_ids[rows]
        alone.append(last_points[cloud.ids[last_points] == UNTRACKED])
    for cloud in backwards:
        cloud.ids[:] = new_ids[cloud.ids]
    for cloud, rows in zip(backwards, alone):
        cloud.ids[rows] = cloud.former_ids[rows]


def _settled_from(counts: Array, kept: int) -> int:
    """The first frame that needs no new reconstruction, given each one's tracked points."""
    last = max(len(counts) - PASSES.kept, 0)
    first_tracked = int(np.argmax(counts > 0))
    for frame in range(max(first_tracked + PASSES.kept, kept), last):
        now, *ahead = counts[frame : frame + PASSES.outlook + 1]
        if min(now, *ahead[: PASSES.kept]) and np.median(ahead) <= (1 + PASSES.settled) * now:
            return frame
    return last
