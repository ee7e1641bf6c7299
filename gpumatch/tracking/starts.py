"""Starts tracks from points that belong to none.

A start's score is the log of how much likelier it is a particle's than chance's. Chance is the
density of the points that it was chosen from.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import lengths_of
from .flow import Flow
from .neighbours import Neighbours, best_first
from .scatter import Scatter


@dataclass(frozen=True)
class StartParameters:
    """Reaches are in widths of the errors' scatter."""

    step_reach: float = 8  # from the neighbours' step
    usual_reach: float = (
        3.5  # within which nearly all steps lie, so that all points there are tried
    )
    candidates: tuple[int, int] = (3, 128)  # for a point's predecessor, at least and at most
    bend_reach: float = 10  # from the even line, where a third point is sought
    triple_odds: float = 10  # that a start of three points needs
    pair_odds: float = 2  # and one of two, which costs nothing if its third point does not come
    batch: int = 400_000  # candidates at once, to bound the memory


STARTS = StartParameters()


@dataclass(frozen=True)
class Starts:
    """The search in a flow, whose particles fill this ``volume``."""

    flow: Flow
    bends: Scatter
    volume: float
    max_step: float

    def triples(self, firsts: Array, middles: Array, lasts: Array) -> Array:
        """(n, 3) rows in three frames' points, which lie nearly on an even line."""
        if not (len(firsts) and len(middles) and len(lasts)):
            return np.empty((0, 3), int)
        before = Neighbours(self.flow.errors.whitened(firsts))
        after = Neighbours(self.bends.whitened(lasts))
        found = []
        batch = STARTS.batch // self._candidates(len(firsts))
        for start in range(0, len(middles), batch):
            first, middle, scores = self._steps(before, firsts, middles[start : start + batch])
            middle += start
            ahead = 2 * middles[middle] - firsts[first]
            step, last = after.within(self.bends.whitened(ahead), 1, STARTS.bend_reach)
            scores = scores[step] + self.bends.log_density(lasts[last] - ahead[step])
            scores -= np.log(len(lasts) / self.volume)
            is_short = lengths_of(lasts[last] - middles[middle[step]]) <= self.max_step
            kept = is_short & (scores > np.log(STARTS.triple_odds))
            found.append((scores[kept], first[step][kept], middle[step][kept], last[kept]))
        scores, *rows = map(np.concatenate, zip(*found))
        return np.column_stack(rows)[best_first(scores, *rows)]

    def pairs(self, firsts: Array, lasts: Array) -> Array:
        """(n, 2) rows in two frames' points, whose step is that of their neighbours."""
        least = np.log(STARTS.pair_odds)
        if not (len(firsts) and len(lasts)):
            return np.empty((0, 2), int)
        if self.flow.errors.log_density(np.zeros(3)) < least + np.log(len(firsts) / self.volume):
            return np.empty((0, 2), int)
        first, last, scores = self._steps(
            Neighbours(self.flow.errors.whitened(firsts)), firsts, lasts
        )
        kept = scores > least
        chosen = best_first(scores[kept], first[kept], last[kept])
        return np.column_stack([first, last])[kept][chosen]

    def _candidates(self, points: int) -> int:
        """How many of so many points must be tried as one's predecessor."""
        ball = 4 / 3 * np.pi * (STARTS.usual_reach * self.flow.errors.size) ** 3
        fewest, most = STARTS.candidates
        return min(fewest + int(points * ball / self.volume), most)

    def _steps(self, before: Neighbours, firsts: Array, lasts: Array) -> tuple[Array, Array, Array]:
        """The rows of the possible steps' first and last points, and their scores."""
        errors = self.flow.errors
        expected, widening = self.flow.steps_to(lasts)
        last, first = before.within(
            errors.whitened(lasts - expected),
            self._candidates(len(firsts)),
            STARTS.step_reach * widening.max(),
        )
        steps = lasts[last] - firsts[first]
        scores = errors.log_density(steps - expected[last], widening[last])
        kept = lengths_of(steps) <= self.max_step
        return first[kept], last[kept], scores[kept] - np.log(len(firsts) / self.volume)
