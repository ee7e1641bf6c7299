"""Tells a repeated frame, or lost ones that were numbered over, from the whole cloud's motion."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import lengths_of, sample_step
from .active import ActiveTracks, Cloud
from .clock import Clock
from .extrapolation import PARABOLA, Extrapolator


@dataclass(frozen=True)
class MishapParameters:
    """A frame's *pace* is the time since the last one, over that which its number says."""

    paces: tuple[int, ...] = (0, 2, 3)  # that are tried, beside 1
    sample: int = 100  # tracks, whose median miss decides
    fewest: int = 12  # for that median to mean anything
    steady: float = (
        0.3  # of their step: the most that it has just changed, or they may be speeding up
    )
    clear: float = 3  # how many times smaller its miss must be, to leave no doubt
    most_repeats: int = 2  # in a row; after more, it is the flow that has stopped


MISHAPS = MishapParameters()


def pace_of(tracks: ActiveTracks, clock: Clock, cloud: Cloud) -> int:
    """The pace at which the tracks reach a frame's points: 0 for a repeat, 2 after a lost frame."""
    steady = np.flatnonzero((tracks.lengths >= 3) & (tracks.missed == 0))
    if min(len(steady), len(cloud.ids)) < MISHAPS.fewest:
        return 1
    some = tracks.take(steady[:: sample_step(len(steady), MISHAPS.sample)])
    earlier, later = np.diff(some.histories[:, -3:], axis=1).swapaxes(0, 1)
    velocities = later / clock.interval(1)
    speed = np.median(lengths_of(velocities))
    change = np.median(lengths_of(velocities - earlier / clock.interval(2)))
    if not change < MISHAPS.steady * speed:
        return 1
    own_filters = some.roughness.argmin(axis=1)

    def miss(pace: int, filters: Array | int) -> float:
        predicted = some.histories[:, -1]
        if pace:
            times = np.append(clock.times[:-1], clock.times[-2] + pace * clock.interval())
            predicted = Extrapolator(times)(some.histories, some.lengths, filters)
        return float(np.median(cloud.neighbours.nearest(predicted, 1)[0]))

    as_numbered = min(miss(1, own_filters), miss(1, PARABOLA))
    if as_numbered <= change * clock.interval():  # no worse than in any frame
        return 1
    least, pace = min((miss(pace, own_filters), pace) for pace in MISHAPS.paces)
    return pace if MISHAPS.clear * least < as_numbered else 1
