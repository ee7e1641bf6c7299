"""Frames' numbers and times, from time stamps that have been rounded."""

from collections.abc import Iterator

import numpy as np

from ...checks import Array
from .numbering import ticks

MOST_SPAN = 2  # ticks of the clock for each frame; with more, the pauses are no dropped frames


def on_a_clock(stamps: Array, resolution: float, rate: float | None = None) -> tuple[Array, Array]:
    """The numbers from 0 and the times of rising stamps, which are rounded to a ``resolution``.

    If they are the ticks of a steady clock, a dropped frame leaves a gap in the numbers, and the
    times lose their rounding. Otherwise the frames are counted, and keep their stamps.
    """
    since = stamps - stamps[0]
    for numbers, period in _clocks(since, rate) if len(stamps) > 1 else ():
        is_steady = np.abs(since - numbers * period).max() < resolution
        if is_steady and (np.diff(numbers) > 0).all():
            return numbers, stamps[0] + numbers * period
    return _ticks(since), stamps


def _clocks(since: Array, rate: float | None) -> Iterator[tuple[Array, float]]:
    """The ticks and the period of each clock that may have made the stamps."""
    if rate:
        yield np.rint(since * rate).astype(np.int64), 1 / rate
    for numbers in np.arange(len(since)), _ticks(since):
        yield numbers, since[-1] / numbers[-1]


def _ticks(since: Array) -> Array:
    """The numbers in usual steps, if the stamps are near such, and else a plain count."""
    numbers = np.array(ticks(since.tolist()))
    return numbers if numbers[-1] < MOST_SPAN * len(since) else np.arange(len(since))
