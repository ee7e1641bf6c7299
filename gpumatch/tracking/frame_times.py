"""The time of each frame, and which frames follow each other closely enough to be tracked."""

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .active import LONGEST_GAP

JITTER = 0.25  # of the usual step, by which a gap in the numbers may be off a whole multiple
TIME_DIGITS = 6  # of an interval, to which times are rounded so that their unit changes no bit
LONGEST_PAUSE = 4.5  # usual intervals, beyond which no particle can be predicted


@dataclass(frozen=True, eq=False)
class FrameTimes:
    """A recording's frames, with those that it lacks in gaps that can be bridged."""

    numbers: Array  # rising
    times: Array  # in the unit of the velocities
    is_present: Array
    runs: list[range]  # the places in those that tracks may cross, such as a burst's
    interval: float  # the usual time between two frames of a run
    stride: int  # the usual step of the numbers

    @classmethod
    def of(cls, numbers: Sequence[int], times: Array, bursts: Sequence[int] | None) -> "FrameTimes":
        """Order frames with rising numbers and times. ``bursts`` names each one's burst."""
        steps = np.diff(np.asarray(numbers, np.int64))
        intervals = np.diff(times)
        is_within = np.ones(len(steps), bool) if bursts is None else np.diff(bursts) == 0
        stride = statistics.median_low(steps[is_within].tolist() or [1])
        interval = statistics.median_low(intervals[is_within].tolist() or [1.0])
        if bursts is None:
            is_within = steps <= (LONGEST_GAP + 1 + JITTER) * stride
            is_within &= intervals <= LONGEST_PAUSE * interval
        wholes = np.rint(steps / stride).astype(np.int64)
        is_bridged = is_within & (np.abs(steps / stride - wholes) <= JITTER)
        lacking = np.where(is_bridged & (wholes <= LONGEST_GAP + 1), wholes - 1, 0).clip(0)

        places = np.append(0, (1 + lacking).cumsum())[: len(numbers)]
        every = np.arange(places[-1] + 1 if len(places) else 0)
        starts = [0, *places[1:][~is_within].tolist(), len(every)]
        return cls(
            numbers=np.rint(_filled(every, places, numbers)).astype(np.int64),
            times=_filled(every, places, times),
            is_present=np.isin(every, places),
            runs=[range(*ends) for ends in itertools.pairwise(starts) if len(every)],
            interval=interval,
            stride=stride,
        )


def _filled(every: Array, places: Array, values: Sequence[int] | Array) -> Array:
    return np.interp(every, places, values) if len(every) else np.empty(0)


def bursts_of(numbers: Sequence[int], length: int) -> Array:
    """Each frame's burst, where so many in a row make one.

    Counting by the numbers keeps the bursts in step after a lost frame. But where the numbers leap
    between most bursts, the frames themselves are counted.
    """
    steps = np.diff(np.array(numbers, np.int64))
    stride = statistics.median_low(steps.tolist() or [1])
    if statistics.median_low(steps[length - 1 :: length].tolist() or [stride]) > stride:
        return np.arange(len(numbers)) // length
    return (np.array(numbers, np.int64) - min(numbers, default=0)) // (stride * length)
