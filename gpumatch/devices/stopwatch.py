"""Times stages of work that is partly the host's and partly a device's."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol


class Ticker(Protocol):
    """Tells when a device gets to a place in its queue."""

    def now(self) -> Any:
        """A mark after all work so far."""

    def seconds_between(self, marks: list[tuple[Any, Any]]) -> list[float]:
        """The seconds from each first mark to the second. This may wait for them."""


class HostClock:
    """The clock for work that is done when its call returns."""

    def now(self) -> float:
        return time.perf_counter()

    def seconds_between(self, marks: list[tuple[float, float]]) -> list[float]:
        return [end - start for start, end in marks]


class Stopwatch:
    """A stage is charged with its own kernels, though another may be the one that waits."""

    def __init__(self, clock: Ticker) -> None:
        self._clock = clock
        self._stages: list[str] = []
        self._marks: list[tuple[Any, Any]] = []

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = self._clock.now()
        yield
        self._stages.append(stage)
        self._marks.append((start, self._clock.now()))

    def seconds(self) -> dict[str, float]:
        """The time that each stage has taken so far."""
        totals: dict[str, float] = defaultdict(float)
        for stage, seconds in zip(self._stages, self._clock.seconds_between(self._marks)):
            totals[stage] += seconds
        return dict(totals)
