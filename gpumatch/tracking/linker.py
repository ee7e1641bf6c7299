"""Follows tracks from one frame to the next. ``Linker.advance`` has the steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..vectors import lengths_of, sample_step
from .active import UNTRACKED, ActiveTracks, Cloud
from .first_motion import FirstMotion
from .flow import Flow
from .neighbours import Neighbours, best_first
from .prediction import HISTORY, PREDICTION, Predictor
from .starts import Starts


@dataclass(frozen=True)
class LinkingParameters:
    """Reaches are in widths of a prediction's error. Odds are a particle's against chance."""

    longest_gap: int = 2  # frames in which a particle may be hidden
    gap_widening: float = 1.5  # the power of the frames since it was seen, by which errors grow
    established: int = 4  # points, after which a track is hardly ever a chain of ghosts
    fewest_to_bridge: int = 3  # points, since two may be a chance pair
    reach: float = 20  # beyond which no link is made, however few points there are
    candidates: int = 3  # points near each prediction
    established_odds: float = 2.0  # that a link needs; such a track is expected to go on
    young_odds: float = 10.0  # the same for a track that may be chance
    gap_odds: float = 5  # times more, for each frame that was missed
    doubtful: float = 5  # the reach beyond which a point only counts if its track goes on
    jolt_sample: int = 200  # predictions, whose median miss is the whole cloud's
    jolt_fewest: int = 12  # for that median to mean anything
    mostly_found: float = 0.8  # of the predictions, at which there has been no jolt
    memory: float = 0.7  # the weight of the earlier frames in a track's intensities
    settling_rounds: int = 2  # of the first starts, each of which learns from the one before
    settling_sample: int = 12_000  # points that those start from


LINKING = LinkingParameters()
NO_ROW = -1


class Predictions(NamedTuple):
    """Where the tracks' particles are expected in the next frame."""

    points: Array  # (n, 3)
    widths: Array  # of their errors, along one axis
    intensities: Array  # (n, cameras)
    is_established: Array


class Observation(NamedTuple):
    """A frame's particles, and for each the row of the prediction that found it, or ``NO_ROW``."""

    cloud: Cloud
    predicted_by: Array


class Linker:
    """Begins with the first tracks through three frames."""

    def __init__(self, clouds: Sequence[Cloud], motion: FirstMotion, max_step: float) -> None:
        self._volume = motion.volume
        self._max_step = max_step
        self._next_id = 0
        self._recent = list(clouds[-3:])
        self._predictor, flow = self._settle(motion.triples)
        self._tracks = self._start(flow)

    def _settle(self, triples: Array) -> tuple[Predictor, Flow]:
        """Learn the motion from ever more, and ever surer, (n, 3, 3) triples."""
        frames = [cloud.points for cloud in self._recent]
        frames[1] = frames[1][:: sample_step(len(frames[1]), LINKING.settling_sample)]
        for rounds_left in range(LINKING.settling_rounds, -1, -1):
            predictor = Predictor(triples, float(np.cbrt(self._volume)))
            flow = Flow(triples[:, 1], (triples[:, 2] - triples[:, 0]) / 2, predictor)
            if not rounds_left:
                break
            rows = Starts(flow, predictor.bends, self._volume, self._max_step).triples(*frames)
            if len(rows) < len(triples) / 2:  # the first ones were pooled over many frames
                break
            triples = np.stack([points[own] for points, own in zip(frames, rows.T)], axis=1)
        return predictor, flow

    def turn(self, clouds: Sequence[Cloud], beyond: Sequence[Cloud]) -> None:
        """Go on in the other direction of time, from frames that are given in that order.

        ``beyond`` are the frames to come, as the last pass has left them.
        """
        self._predictor.reverse()
        self._tracks = ActiveTracks.ending_in(clouds, beyond[: LINKING.longest_gap])
        self._recent = list(clouds[-3:])
        clouds[-1].ids[~np.isin(clouds[-1].ids, self._tracks.ids)] = UNTRACKED

    def advance(self, observe: Callable[[Predictions], Observation]) -> Cloud:
        """The next frame's particles, with the ids of their tracks."""
        # 1. Predict each track.
        predictions = self._predict()
        # 2. Find the particles, with the help of the predictions if there are images.
        cloud, predicted_by = observe(predictions)
        self._recent = [*self._recent[-2:], cloud]
        # 3. Give each track the particle that it has found, or else the likeliest that is free.
        predictions = _without_jolt(predictions, cloud, predicted_by)
        rows = self._link(predictions, cloud, predicted_by)
        # 4. Learn from the predictions' errors.
        self._learn(cloud, rows)
        # 5. Extend the tracks. One without a particle waits for it, and then ends.
        self._tracks = self._extend(predictions, cloud, rows)
        # 6. Start new tracks from the particles that are left.
        seen = self._tracks.histories[self._tracks.missed == 0, -2:]
        flow = Flow(seen[:, 1], seen[:, 1] - seen[:, 0], self._predictor)
        self._tracks = self._tracks.joined(self._start(flow))
        return cloud

    def _predict(self) -> Predictions:
        tracks = self._tracks
        widths = (
            self._predictor.widths(tracks.lengths) * (1 + tracks.missed) ** LINKING.gap_widening
        )
        points = self._predictor.predict(tracks.histories, tracks.lengths)
        is_established = (tracks.lengths >= LINKING.established) & (tracks.missed == 0)
        return Predictions(points, widths, tracks.intensities, is_established)

    def _link(self, predictions: Predictions, cloud: Cloud, predicted_by: Array) -> Array:
        """Each track's row in the cloud, or ``NO_ROW``."""
        rows = np.full(len(self._tracks), NO_ROW)
        found = np.flatnonzero(predicted_by != NO_ROW)
        found = found[
            self._margins(predictions, predicted_by[found], cloud.points[found], len(predicted_by))
            > 0
        ]
        rows[predicted_by[found]] = found

        lost = np.flatnonzero(rows == NO_ROW)
        is_free = np.ones(len(predicted_by), bool)
        is_free[found] = False
        free = np.flatnonzero(is_free)
        if not (len(lost) and len(free)):
            return rows
        errors = self._predictor.errors
        reach = LINKING.reach * predictions.widths[lost].max() / errors.size
        track, point = Neighbours(errors.whitened(cloud.points[free])).within(
            errors.whitened(predictions.points[lost]), LINKING.candidates, reach
        )
        margins = self._margins(predictions, lost[track], cloud.points[free[point]], len(free))
        likely = np.flatnonzero(margins > 0)
        chosen = likely[best_first(margins[likely], track[likely], point[likely])]
        rows[lost[track[chosen]]] = free[point[chosen]]
        return rows

    def _margins(
        self, predictions: Predictions, tracks: Array, points: Array, rivals: int
    ) -> Array:
        """The log of each link's odds over those that it needs, if chance has so many points."""
        errors = self._predictor.errors
        misses = points - predictions.points[tracks]
        widening = predictions.widths[tracks] / errors.size
        is_established = self._tracks.lengths[tracks] >= LINKING.established
        needed = np.where(is_established, LINKING.established_odds, LINKING.young_odds)
        needed *= LINKING.gap_odds ** self._tracks.missed[tracks] * rivals / self._volume
        is_near = errors.squares(misses) <= np.square(LINKING.reach * widening)
        is_near &= lengths_of(points - self._tracks.histories[tracks, -1]) <= self._max_step
        return np.where(is_near, errors.log_density(misses, widening) - np.log(needed), -np.inf)

    def _learn(self, cloud: Cloud, rows: Array) -> None:
        tracks = np.flatnonzero((rows != NO_ROW) & (self._tracks.unbroken >= 2))
        tracks = tracks[:: sample_step(len(tracks), PREDICTION.examples // 2)]
        examples = np.hstack([self._tracks.histories[tracks], cloud.points[rows[tracks], None]])
        self._predictor.learn(examples, np.minimum(self._tracks.unbroken[tracks], HISTORY))

    def _extend(self, predictions: Predictions, cloud: Cloud, rows: Array) -> ActiveTracks:
        """The tracks that go on, given each one's row in the cloud, which receives their ids."""
        old = self._tracks
        is_seen = rows != NO_ROW
        seen = np.flatnonzero(is_seen)
        cloud.ids[rows[seen]] = old.ids[seen]
        histories = np.hstack([old.histories[:, 1:], predictions.points[:, None]])
        histories[seen, -1] = cloud.points[rows[seen]]
        for back in range(1, LINKING.longest_gap + 1):  # bend the guesses towards the particle
            back_again = np.flatnonzero(is_seen & (old.missed >= back))
            share = (1 - back / (1 + old.missed[back_again, None])) ** LINKING.gap_widening
            miss = histories[back_again, -1] - predictions.points[back_again]
            histories[back_again, -1 - back] += share * miss
        misses = histories[:, -1] - predictions.points
        reach = LINKING.doubtful * predictions.widths / self._predictor.errors.size
        cloud.is_doubtful[rows[seen]] = (self._predictor.errors.squares(misses) > reach**2)[seen]
        intensities = old.intensities.copy()
        change = cloud.intensities[rows[seen]] - intensities[seen]
        intensities[seen] += (1 - LINKING.memory) * change

        is_too_young = ~is_seen & (old.lengths < LINKING.fewest_to_bridge)
        for earlier in self._recent[:-1]:  # their points may yet start other tracks
            earlier.ids[np.isin(earlier.ids, old.ids[is_too_young])] = UNTRACKED
        missed = np.where(is_seen, 0, old.missed + 1)
        unbroken = np.where(is_seen, old.unbroken + 1, 0)
        tracks = ActiveTracks(old.ids, histories, old.lengths + 1, unbroken, missed, intensities)
        return tracks.take(np.flatnonzero(~is_too_young & (missed <= LINKING.longest_gap)))

    def _start(self, flow: Flow) -> ActiveTracks:
        """From three frames where that can be done, and else from two."""
        starts = Starts(flow, self._predictor.bends, self._volume, self._max_step)
        triples = self._start_from(self._recent, starts.triples)
        return triples.joined(self._start_from(self._recent[-2:], starts.pairs))

    def _start_from(self, clouds: list[Cloud], search: Callable[..., Array]) -> ActiveTracks:
        free = [cloud.free_rows() for cloud in clouds]
        found = search(*(cloud.points[own] for cloud, own in zip(clouds, free)))
        rows = [own[chosen] for own, chosen in zip(free, found.T)]
        ids = self._next_id + np.arange(len(found))
        self._next_id += len(ids)
        for cloud, own in zip(clouds, rows):
            cloud.ids[own] = ids
        points = np.stack([cloud.points[own] for cloud, own in zip(clouds, rows)], axis=1)
        return ActiveTracks.started(ids, points, clouds[-1].intensities[rows[-1]])


def _without_jolt(predictions: Predictions, cloud: Cloud, predicted_by: Array) -> Predictions:
    """Cameras that shake move the whole cloud, which no track can foresee."""
    count = len(predictions.points)
    is_steady = np.count_nonzero(predicted_by != NO_ROW) > LINKING.mostly_found * count
    if is_steady or min(count, len(predicted_by)) < LINKING.jolt_fewest:
        return predictions
    some = predictions.points[:: sample_step(count, LINKING.jolt_sample)]
    _, nearest = Neighbours(cloud.points).nearest(some, 1)
    misses = cloud.points[nearest[:, 0]] - some
    jolt = np.median(misses, axis=0)
    if lengths_of(jolt) <= np.median(lengths_of(misses - jolt)):
        return predictions
    return predictions._replace(points=predictions.points + jolt)
