"""Candidates one tier at a time: all of those with k rays before any with fewer."""

from collections.abc import Callable

import numpy as np

from ...checks import Array
from ...rules import Tolerance
from ..budget import Finder
from ..frame import Candidates
from .ranking import accept


class Tiers:
    def __init__(self, finder: Finder, needed: int) -> None:
        self.frame, self.settings, self._find = frame, settings, find = finder.frame, finder.settings, finder.find
        self.sizes = range(frame.cameras, needed - 1, -1)
        self.nothing = Candidates.join([], frame.cameras)
        self._all_rays = np.arange(len(frame.rays), dtype=np.int32)
        # The shared-voxel rule yields all tiers at once, since each ray bears on which tuples a voxel gives.
        self._pool = None if isinstance(settings.rule, Tolerance) else find(needed, self._all_rays)

    def spent(self, accepted: Candidates) -> Array:
        """Per ray, whether its quota is used up; then False, for the -1 of an absent camera."""
        uses = np.bincount(accepted.rows.ravel() + 1, minlength=len(self.frame.rays) + 1)
        return np.append(uses[1:] >= self.settings.max_matches_per_ray, False)

    def still_free(self, found: Candidates, accepted: Candidates) -> Candidates:
        return found.take(np.flatnonzero(~self.spent(accepted)[found.rows].any(axis=1)))

    def tier(self, size: int, accepted: Candidates, held: int = 0) -> Candidates:
        """The candidates of this size that the accepted matches leave possible."""
        if self._pool is not None:
            return self.still_free(self._pool.take(np.flatnonzero(self._pool.sizes() == size)), accepted)
        if not len(accepted):
            return self._find(size, self._all_rays, held=held)
        chosen = self._all_rays[~self.spent(accepted)[:-1]]
        if len(chosen) < size:
            return self.nothing
        taken_by = None
        if self.settings.max_matches_per_ray > 1:  # spares the search every subset of every accepted match
            taken_by = -1 - self._all_rays
            for column in accepted.rows.T:
                rays, first = np.unique(column, return_index=True)
                taken_by[rays[rays >= 0]] = first[rays >= 0]
        return self._find(size, chosen, taken_by, held)

    def everything(self) -> Candidates:
        if self._pool is not None:
            return self._pool
        parts: list[Candidates] = []
        for size in self.sizes:
            parts.append(self.tier(size, self.nothing, sum(map(len, parts))))
        return Candidates.join(parts, self.frame.cameras)

    def accept_in_turn(self, rank: Callable[[Candidates], Array]) -> Candidates:
        """Accept each tier in the order of ``rank``, then search the next among the rays that are left."""
        accepted = self.nothing
        for size in self.sizes:
            found = self.tier(size, accepted)
            if len(found):
                order = np.concatenate([np.arange(len(accepted)), rank(found) + len(accepted)])
                both = Candidates.join([accepted, found], self.frame.cameras)
                accepted = both.take(accept(both, order, self.frame, self.settings))
        return accepted
