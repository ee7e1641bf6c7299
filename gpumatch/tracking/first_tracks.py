"""Finds tracks among the points that belong to none, with no knowledge of the motion.

Three points of one particle lie nearly on an even line. Each middle point's straightest triple is
sought among its neighbours, and is judged by how many triples as straight chance would give. A
control, in which the third frame is moved aside, shows whether that reckoning holds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..vectors import lengths_of, sample_step
from .neighbours import BALL, Neighbours, best_first, density_from


@dataclass(frozen=True)
class FirstTrackParameters:
    """A *search* is that for one triple's third point."""

    sample: int = 300  # middle points, on which the reach is chosen and the control is run
    reaches: tuple[int, ...] = (4, 16, 64, 256)  # neighbours; 256 reach four spacings
    usual_reach: int = 16  # once most particles are tracked, so that the free ones lie far apart
    worth_more: float = 1.1  # the gain in triples that makes a longer reach worth its time
    nearly_all: float = 0.8  # of the sample, beyond which there is nothing to gain
    most_searches: int = 400_000  # in a frame; the neighbours of the tracks found do the rest
    density_neighbours: int = 8
    aside: float = 0.38  # of the way to a neighbour, so that the control stays within a sheet
    false_share: float = 0.1  # of the triples that are taken; a fourth point weeds those out


FIRST_TRACKS = FirstTrackParameters()


class Triples(NamedTuple):
    """Each middle point's straightest triple."""

    rows: Array  # (n, 3), in the three frames
    chances: Array  # the number of triples as straight and as short that chance gives such a point


@dataclass(frozen=True, eq=False)
class TripleSearch:
    """The search among the free (n, 3) points of three frames."""

    firsts: Array
    middles: Array
    lasts: Array
    pace: float  # the second interval over the first
    longest_steps: tuple[float, float]
    extent: float  # of the cloud

    def find(self, knows_motion: bool) -> Array:
        """The (n, 3) rows of the triples that are likely to be particles."""
        if not (len(self.firsts) and len(self.middles) and len(self.lasts)):
            return np.empty((0, 3), int)
        frames = Neighbours(self.firsts), Neighbours(self.lasts)
        everything = np.arange(len(self.middles))
        sample = everything[:: sample_step(len(everything), FIRST_TRACKS.sample)]
        reaches = (FIRST_TRACKS.usual_reach,) if knows_motion else FIRST_TRACKS.reaches

        # 1. Try ever more neighbours on a sample, for as long as that finds more.
        best = 0, 0.0, Triples(np.empty((0, 3), int), np.empty(0))
        most = 0
        for reach in reaches:
            triples = self._straightest(*frames, sample, reach)
            limit = self._limit(triples, frames, sample, reach)
            found = int(np.count_nonzero(triples.chances <= limit))
            if found > FIRST_TRACKS.worth_more * most:
                best = reach, limit, triples
                most = found
            elif most:
                break
            if found > FIRST_TRACKS.nearly_all * len(sample) or reach >= len(self.firsts):
                break

        # 2. Search all points with that reach.
        reach, limit, triples = best
        if most and len(sample) < len(everything):
            step = sample_step(len(everything), FIRST_TRACKS.most_searches // reach)
            triples = self._straightest(*frames, everything[::step], reach)
        rows, chances = (each[triples.chances <= limit] for each in triples)
        return rows[best_first(-chances, *rows.T)]

    def _straightest(
        self, before: Neighbours, after: Neighbours, some: Array, reach: int, aside: Array | int = 0
    ) -> Triples:
        """The triples of some middle points. The control moves the third frame ``aside``."""
        middles = self.middles[some]
        steps, firsts = before.nearest(middles, min(reach, len(self.firsts)))
        ahead = middles[:, None] + self.pace * (middles[:, None] - self.firsts[firsts])
        bends, lasts = after.nearest((ahead + aside).reshape(-1, 3), 1)
        lasts = lasts.reshape(steps.shape)
        around, _ = after.nearest(middles, FIRST_TRACKS.density_neighbours)
        density = density_from(around, self.extent)[:, None]
        as_short = np.arange(1, steps.shape[1] + 1)
        chances = as_short * density * BALL * bends.reshape(steps.shape) ** 3
        second_steps = lengths_of(self.lasts[lasts] - aside - middles[:, None])
        chances[(steps > self.longest_steps[0]) | (second_steps > self.longest_steps[1])] = np.inf
        best = np.arange(len(some)), chances.argmin(axis=1)
        return Triples(np.column_stack([firsts[best], some, lasts[best]]), chances[best])

    def _limit(
        self, triples: Triples, frames: tuple[Neighbours, Neighbours], sample: Array, reach: int
    ) -> float:
        """The greatest chance up to which few of the triples are false, or -1."""
        chances = np.sort(triples.chances)
        allowed = FIRST_TRACKS.false_share * np.arange(1, len(chances) + 1)
        trials = len(sample) * (1 / np.arange(1, min(reach, len(self.firsts)) + 1)).sum()
        is_sure = trials * chances <= allowed
        if is_sure.any() and len(self.lasts) > FIRST_TRACKS.density_neighbours:
            middles = self.middles[sample]
            _, near = frames[1].nearest(middles, FIRST_TRACKS.density_neighbours)
            aside = FIRST_TRACKS.aside * (self.lasts[near[:, -1]] - middles)[:, None]
            control = np.sort(self._straightest(*frames, sample, reach, aside).chances)
            is_sure &= control.searchsorted(chances, "right") <= allowed
        return float(chances[is_sure].max(initial=-1))
