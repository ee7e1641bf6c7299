"""Candidates one size at a time: all of those with k rays before any with fewer."""

import numpy as np

from ...checks import Array
from ..budget import Finder
from ..frame import Candidates
from ..rules import Tolerance
from .greedy import accept


class BySize:
    """Supplies a frame's candidates to a selection, searching only when it must."""

    def __init__(self, finder: Finder, needed: int) -> None:
        self.frame, self.settings, self._find = frame, settings, find = (
            finder.frame,
            finder.settings,
            finder.find,
        )
        self.backend = finder.backend
        self.sizes = range(frame.cameras, needed - 1, -1)
        self.nothing = Candidates.join([], frame.cameras)
        self._all_rays = np.arange(len(frame), dtype=np.int32)
        # The shared-voxel rule yields all sizes at once, since each ray bears on which tuples a
        # voxel gives.
        self._pool = None if isinstance(settings.rule, Tolerance) else find(needed, self._all_rays)

    @property
    def has_all(self) -> bool:
        """Whether all sizes have been searched already."""
        return self._pool is not None

    def _uses(self, accepted: Candidates) -> Array:
        """Per ray, the matches that it serves."""
        return np.bincount(accepted.rows.ravel() + 1, minlength=len(self.frame) + 1)[1:]

    def spent(self, accepted: Candidates) -> Array:
        """Per ray, whether its quota is used up; then False, for the -1 of an absent camera."""
        return np.append(self._uses(accepted) >= self.settings.max_matches_per_ray, False)

    def still_free(self, found: Candidates, accepted: Candidates) -> Candidates:
        """The candidates in ``found`` whose rays all have quota left."""
        return found.take(np.flatnonzero(~self.spent(accepted)[found.rows].any(axis=1)))

    def of_size(self, size: int, accepted: Candidates, held: int = 0) -> Candidates:
        """The candidates of this size that the accepted matches leave possible."""
        if self._pool is not None:
            return self.still_free(
                self._pool.take(np.flatnonzero(self._pool.sizes() == size)), accepted
            )
        if not len(accepted):
            return self._find(size, self._all_rays, held=held)
        chosen = self._all_rays[self._uses(accepted) < self.settings.max_matches_per_ray]
        if len(chosen) < size:
            return self.nothing
        taken_by = None
        # Spares the search every subset of every accepted match.
        if self.settings.max_matches_per_ray > 1:
            taken_by = -1 - self._all_rays
            for column in accepted.rows.T:
                rays, first = np.unique(column, return_index=True)
                taken_by[rays[rays >= 0]] = first[rays >= 0]
        return self._find(size, chosen, taken_by, held)

    def everything(self) -> Candidates:
        """All candidates of all sizes, best first."""
        if self._pool is not None:
            return self._pool
        parts: list[Candidates] = []
        for size in self.sizes:
            parts.append(self.of_size(size, self.nothing, sum(map(len, parts))))
        return Candidates.join(parts, self.frame.cameras)

    def accept_in_turn(self, vote: bool = False) -> Candidates:
        """Accept each size, best first or by votes, then search the next among the rays that are
        left.
        """
        accepted = self.nothing
        for size in self.sizes:
            found = self.of_size(size, accepted)
            if len(found):
                both = Candidates.join([accepted, found], self.frame.cameras)
                order = np.arange(len(both))
                if vote:
                    order[len(accepted) :] = self.backend.by_votes(
                        found.rows, len(self.frame)
                    ) + len(accepted)
                accepted = both.take(accept(both, order, self.frame, self.settings))
        return accepted
