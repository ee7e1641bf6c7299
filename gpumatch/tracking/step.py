"""Links the active tracks to the next frame's particles."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .active import ESTABLISHED_LENGTH, ActiveTracks, Cloud, same_ids
from .backends import numpy_steps as reference
from .backends.launcher import Out, run
from .clock import Clock, Extent
from .extrapolation import Extrapolator
from .links import LINKS, LooseEnds, choose_links, plain_links
from .neighbours import NO_ROW
from .prediction import Prediction, from_misses, from_own_past, phase_of, teach_young


@dataclass(frozen=True)
class StepParameters:
    """Odds are a particle's against chance. Reaches are in widths of a prediction's error."""

    established_odds: float = 2.0  # that a link needs; such a track is expected to go on
    young_odds: float = 10.0  # the same for a track that may be chance
    gap_odds: float = 5  # times more, for each frame that was missed
    usual_loss: float = 0.1  # the share of loose tracks at which those odds hold
    most_trust: float = 0.1  # the least factor on them, where hardly any are loose
    doubtful: float = 5  # the reach beyond which a point only counts if its track goes on


STEP = StepParameters()


class Step:
    """One step of all tracks. ``shape`` whitens the errors of their own predictions."""

    def __init__(self, tracks: ActiveTracks, clock: Clock, extent: Extent, shape: Array) -> None:
        self.tracks = tracks
        self._clock = clock
        self._extent = extent
        self.extrapolate = Extrapolator(clock.times)
        self._phases = phase_of(tracks.histories, clock.interval(1))
        pairs, bends = teach_young(
            tracks, self._phases, self.extrapolate, clock, extent.least_width
        )
        self.prediction = from_own_past(tracks, self.extrapolate, shape)
        self.prediction.points[pairs] += bends
        self.guesses = self.prediction.points.copy()  # the best prediction so far
        self.rows = np.full(len(tracks), NO_ROW)  # each track's in the new cloud
        self.is_doubtful = np.zeros(len(tracks), bool)

    def link(self, cloud: Cloud, predicted_by: Array) -> None:
        """Fill in the ``rows``, and the cloud's ids."""
        self._confirm(cloud, predicted_by)
        self._choose(cloud, None, LINKS.rivalry)
        # Each link makes the next easier, so the linked region grows into the one that is not.
        told = None
        for _ in range(LINKS.most_rounds):
            told = self._ask_neighbours(cloud)
            if not told or self._choose(cloud, told, LINKS.rivalry) <= LINKS.worth(cloud.points):
                break
        self._choose(cloud, told, rivalry=0)
        self._restore(cloud)

    def _accept(self, cloud: Cloud, ends: Array, rows: Array, is_doubtful: Array | bool) -> None:
        self.rows[ends] = rows
        self.is_doubtful[ends] = is_doubtful
        cloud.ids[rows] = self.tracks.ids[ends]

    def _confirm(self, cloud: Cloud, predicted_by: Array) -> None:
        """Keep the links that are plain, or were made before, unless they miss by far."""
        tracks = self.tracks
        is_known = cloud.is_known
        rows = np.flatnonzero(predicted_by != NO_ROW)
        ends = predicted_by[rows]
        if is_known:
            ends, rows = same_ids(tracks.former_ids, cloud.former_ids)
        elif len(cloud.ids) and not len(rows):
            ends, rows = plain_links(
                self.prediction.points, self.prediction.widths, cloud.neighbours
            )
            is_steady = (tracks.lengths[ends] > 2) & (tracks.missed[ends] == 0)
            ends, rows = ends[is_steady], rows[is_steady]
        squares, steps = run(
            reference.measure_links,
            len(ends),
            ends=ends.astype(np.int64, copy=False),
            rows=rows,
            count=len(ends),
            histories=tracks.histories,
            predicted=self.prediction.points,
            scales=self.prediction.scales,
            shape=self.prediction.shape,
            points=cloud.points,
            squares=Out((len(ends),)),
            steps=Out((len(ends),)),
        )
        is_sound = squares <= STEP.doubtful**2
        if is_known:  # the last pass knew more of a track than its first points here tell
            is_sound |= tracks.lengths[ends] - tracks.missed[ends] < ESTABLISHED_LENGTH
        else:
            is_sound &= np.sqrt(steps) <= self._clock.longest_step()
        self._accept(cloud, ends[is_sound], rows[is_sound], False)

    def _ask_neighbours(self, cloud: Cloud) -> tuple[Array, Prediction] | None:
        """The loose tracks, and where the linked ones around them say that they have gone."""
        loose = np.flatnonzero(self.rows == NO_ROW)
        linked = np.flatnonzero((self.rows != NO_ROW) & (self.tracks.missed == 0))
        if not (len(loose) and len(linked)):
            return None
        told = from_misses(
            self.tracks,
            self._phases,
            self.extrapolate,
            loose,
            linked,
            self.rows,
            cloud.points,
            self._extent.least_width,
        )
        self.guesses[loose] = self.prediction.take(loose).sharper(told).points
        return loose, told

    def _choose(self, cloud: Cloud, told: tuple[Array, Prediction] | None, rivalry: float) -> int:
        """Link loose tracks to free points, and count those links."""
        loose = np.flatnonzero(self.rows == NO_ROW)
        predictions = [self.prediction.take(loose)]
        if told:
            predictions.append(told[1].take(told[0].searchsorted(loose)))
        free = cloud.free_rows()
        share = len(free) / max(len(cloud.ids), 1)
        ends = LooseEnds(
            self._phases[loose, :3], self._odds(loose), self._clock.longest_step(), share
        )
        links = choose_links(ends, predictions, cloud.points[free], self._extent.length, rivalry)
        self._accept(cloud, loose[links.ends], free[links.rows], links.squares > STEP.doubtful**2)
        return len(links.ends)

    def _odds(self, loose: Array) -> Array:
        """The odds that the loose tracks' links need.

        The fewer tracks are loose, the surer it is that each has a particle among the free ones.
        """
        missed = self.tracks.missed[loose]
        is_established = self.tracks.lengths[loose] - missed >= ESTABLISHED_LENGTH
        steady = np.count_nonzero(self.tracks.missed == 0)
        loose_share = (np.count_nonzero(missed == 0) + 1) / (steady + 1)
        trust = np.clip(loose_share / STEP.usual_loss, STEP.most_trust, 1)
        odds = np.where(is_established, STEP.established_odds, STEP.young_odds)
        return odds * np.where(missed, STEP.gap_odds**missed, trust)

    def _restore(self, cloud: Cloud) -> None:
        """Keep the last pass's links that have found no better, as doubtful ones."""
        loose = np.flatnonzero(self.rows == NO_ROW)
        free = cloud.free_rows()
        ends, rows = same_ids(self.tracks.former_ids[loose], cloud.former_ids[free])
        self._accept(cloud, loose[ends], free[rows], True)
