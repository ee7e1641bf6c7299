"""Tracks a segment of frames forwards, and then backwards through those that came too early.

Tracks need some frames to take in all particles: a few in sparse images, and dozens in a crowd.
From the frame where they have, a pass backwards makes the first frames as good as the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ..checks import Array
from .active import UNTRACKED, Cloud
from .first_motion import find_first_motion
from .linker import NO_ROW, Linker, Observation, Predictions


@dataclass(frozen=True)
class PassParameters:
    """When the tracks have settled. Gains are shares of the tracked points."""

    settled: float = 0.001  # the gain that is nothing
    outlook: int = 4  # frames that must not bring more than that
    kept: int = 3  # frames at the end of a pass, from which the next one starts
    worth_a_pass: float = 0.005  # the gain of one, after which another is made
    most: int = 4  # passes, which bounds the time on a short and crowded recording


PASSES = PassParameters()


class Observer(Protocol):
    """Finds the particles of a segment's frames, which it counts from 0."""

    def __call__(self, index: int, predictions: Predictions | None, /) -> Observation: ...


@dataclass(frozen=True)
class KnownPoints:
    """The observer of frames whose (n, 3) points are given."""

    frames: Sequence[Array]

    def __call__(self, index: int, predictions: Predictions | None, /) -> Observation:
        points = self.frames[index]
        return Observation(Cloud.untracked(points), np.full(len(points), NO_ROW))


def follow(observe: Observer, frames: int, max_step: float) -> list[Cloud]:
    """Each frame's particles, with the ids of their tracks."""
    clouds, linker = _find_first_tracks(observe, frames, max_step)
    if linker is None:
        return clouds
    earliest = len(clouds) - PASSES.kept
    clouds += [linker.advance(partial(observe, index)) for index in range(len(clouds), frames)]

    indices = list(range(frames))
    for _ in range(PASSES.most - 1):
        counts = np.array([np.count_nonzero(cloud.ids != UNTRACKED) for cloud in clouds])
        turning = _settled_from(counts, earliest)
        beyond = clouds[:turning][::-1]
        clouds = clouds[turning:][::-1]
        indices.reverse()
        linker.turn(clouds, beyond)
        clouds += [linker.advance(partial(observe, index)) for index in indices[len(clouds) :]]
        earliest = frames - turning - PASSES.kept
        tracked = sum(np.count_nonzero(cloud.ids != UNTRACKED) for cloud in clouds)
        if turning < frames - PASSES.kept or tracked < (1 + PASSES.worth_a_pass) * counts.sum():
            break
    _drop_doubtful_ends(clouds)
    return clouds[::-1] if indices[0] else clouds


def _drop_doubtful_ends(clouds: list[Cloud]) -> None:
    """A track that is about to be lost often takes a ghost, or another particle, first."""
    tracks = max(int(cloud.ids.max(initial=0)) for cloud in clouds) + 1
    for in_order in clouds, clouds[::-1]:
        has_begun = np.zeros(tracks, bool)
        for cloud in in_order:
            if cloud is not in_order[0]:
                cloud.ids[cloud.is_doubtful & ~has_begun[cloud.ids]] = UNTRACKED
            has_begun[cloud.ids[cloud.ids != UNTRACKED]] = True


def _find_first_tracks(
    observe: Observer, frames: int, max_step: float
) -> tuple[list[Cloud], Linker | None]:
    """Take frames one by one, until they show how the particles move."""
    clouds = []
    for index in range(frames):
        clouds.append(observe(index, None).cloud)
        if motion := find_first_motion([cloud.points for cloud in clouds], max_step):
            return clouds, Linker(clouds, motion, max_step)
    return clouds, None


def _settled_from(counts: Array, earliest: int) -> int:
    """The first frame that needs no other pass, given each one's tracked points."""
    last = len(counts) - PASSES.kept
    for frame in range(earliest + PASSES.kept, last):
        own, *ahead = counts[frame : frame + PASSES.outlook + 1]
        if min(own, *ahead[: PASSES.kept]) and np.median(ahead) <= (1 + PASSES.settled) * own:
            return frame
    return last
