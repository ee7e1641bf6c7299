"""The time and the scale of a pass, as far as it has come."""

import numpy as np

from ..checks import Array
from ..vectors import lengths_of, sample_step
from .neighbours import FINEST

EXTENT_SAMPLE = 400  # points of a frame
STRAYS = 0.05  # the share of them on each side that does not count, as it may lie anywhere
LONE_EXTENT = 30  # times that of its path, for a particle that has no neighbour


class Clock:
    """Counts a pass's frames. Times are in usual intervals, and rise in the pass's direction.

    ``max_step`` is the farthest that a particle may move in one such interval.
    """

    def __init__(self, max_step: float) -> None:
        self.times = np.empty(0)  # of the frames so far, the present one last
        self._max_step = max_step

    def tick(self, interval: float) -> None:
        """Go on to the next frame."""
        self.times = np.append(self.times, self.times[-1] + interval if len(self.times) else 0)

    def take_back(self) -> None:
        """Forget the present frame."""
        self.times = self.times[:-1]

    def interval(self, back: int = 0) -> float:
        """The time of the step to the present frame, or of one so many steps before that."""
        if len(self.times) < back + 2:
            return 1
        return float(self.times[-1 - back] - self.times[-2 - back])

    def longest_step(self, back: int = 0) -> float:
        """The farthest that a particle may move in that step."""
        return self._max_step * self.interval(back)


class Extent:
    """The size of all clouds so far, which sets the least error and the least density."""

    def __init__(self) -> None:
        self.length = 1.0
        self._low = np.full(3, np.inf)
        self._high = np.full(3, -np.inf)

    def widen(self, points: Array) -> None:
        """Take in a frame's points."""
        if len(points):
            in_order = np.sort(points[:: sample_step(len(points), EXTENT_SAMPLE)], axis=0)
            strays = int(STRAYS * len(in_order))
            self._low = np.minimum(self._low, in_order[strays])
            self._high = np.maximum(self._high, in_order[-1 - strays])
            diagonal = float(lengths_of(self._high - self._low))
            self.length = (diagonal if len(points) > 1 else LONE_EXTENT * diagonal) or 1

    @property
    def least_width(self) -> float:
        """The width of an error, for positions that are exact."""
        return FINEST * self.length
