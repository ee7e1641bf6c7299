"""What the matcher asks of a back end."""

import threading
from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

from ..checks import Array
from .frame import Candidates, OrderedFrame, UnorderedFrame
from .settings import Settings


class Guard(Protocol):
    """Watches a search as it goes."""

    def check(self, tally: "Tally") -> None:
        """Called after each piece of work. It may raise, to end the search."""


class Tally:
    """Counts of one search, shared by its threads.

    Besides those of ``Stats``, the counts are ``tuples`` fitted, ``repeats`` (tuples of shared
    voxels, before the last deduplication) and ``overflow`` (the longest list that one ray alone has
    needed).
    """

    def __init__(self, guard: Guard | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self._guard = guard
        self._lock = threading.Lock()

    def add(self, **amounts: int) -> None:
        """Add to the counts, and let the guard look at them."""
        with self._lock:
            for name, amount in amounts.items():
                self.counts[name] += amount
            if self._guard:
                self._guard.check(self)


@dataclass(frozen=True, eq=False)
class Search:
    """A request for candidates, and the record of the work.

    Under the tolerance rule it asks for those of exactly ``size`` rays; under the shared-voxel
    rule, for those of at least ``size``.
    """

    frame: OrderedFrame
    settings: Settings
    size: int
    chosen: Array  # the rising int32 numbers of the rays that take part
    tally: Tally
    # Per ray, int32: the first accepted match that it serves, or a negative number of its own. No
    # two rays of a candidate may have the same.
    taken_by: Array | None = None
    # Per slab: its visits, then its divisions.
    grids: list[tuple[float, ...]] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)


class Backend(Protocol):
    """What ``cuda``, ``cpu`` and ``numpy`` each provide."""

    name: str

    def order(self, given: UnorderedFrame) -> OrderedFrame:
        """Order at least one ray."""

    def find(self, search: Search) -> Candidates:
        """The candidates, best first: more cameras, then smaller error, then by ray numbers."""

    def by_votes(self, rows: Array, rays: int) -> Array:
        """An order of ranked candidates.

        Each ray votes for its first, and those with most votes go first.
        """

    def propagate(
        self, rows: Array, odds: Array, messages: Array, rays: int, rounds: int
    ) -> tuple[Array, Array]:
        """Rounds of kernels/matching/beliefs.cu.

        Returns the new messages, and each candidate's odds of being a match.
        """
