"""Follows tracks from one frame to the next. ``Linker.advance`` has the steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..vectors import sample_step
from .active import ESTABLISHED_LENGTH, LONGEST_GAP, UNTRACKED, ActiveTracks, Cloud
from .clock import Clock, Extent
from .mishaps import pace_of
from .neighbours import FINEST, NO_ROW
from .prediction import PREDICTION, after_step
from .scatter import Scatter
from .starts import Starter
from .step import Step


@dataclass(frozen=True)
class LinkingParameters:
    """What a track keeps of its past."""

    fewest_to_bridge: int = 3  # points, since two may be a chance pair
    memory: float = 0.7  # the weight of the earlier frames in its intensities
    shape_sample: int = 400  # errors, which fix the ratios of their widths to a few percent


LINKING = LinkingParameters()


class Motion(NamedTuple):
    """The parabolas through each track's last two points and its next."""

    histories: Array  # (n, HISTORY, 3)
    coming: Array  # (n, 3)
    is_measured: Array  # whether the last point was seen, and has two before it
    intervals: tuple[float, float]  # to the last point, and from it

    def velocities(self, rows: Array | slice, since: float) -> Array:
        """Some tracks' (n, 3) velocities, so many intervals after their last points."""
        earlier, later = self.intervals
        before, last = self.histories[rows, -2:].swapaxes(0, 1)
        coming = (self.coming[rows] - last) / later
        change = (coming - (last - before) / earlier) / (earlier + later)
        return coming + change * (2 * since - later)


class Expected(NamedTuple):
    """The particles that the tracks expect in the next frame."""

    points: Array  # (n, 3)
    widths: Array  # of their errors, along one axis
    intensities: Array  # (n, cameras)
    is_established: Array
    motion: Motion | None = None  # of the tracks; a double pulse has none


class Observation(NamedTuple):
    """A frame's particles, and for each the row of the prediction that found it, or ``NO_ROW``."""

    cloud: Cloud
    predicted_by: Array


Observe = Callable[[Expected | None], Observation]


class Linker:
    """One pass through some frames, in either direction of time."""

    def __init__(self, max_step: float) -> None:
        self._clock = Clock(max_step)
        self._extent = Extent()
        self._starter = Starter(self._clock, self._extent)
        self._recent: list[Cloud] = []  # the last frames, from which tracks may start
        self._shape = np.eye(3)  # whitens the errors of the tracks' own predictions
        self._tracks = ActiveTracks.none()

    def advance(self, observe: Observe, interval: float, may_mend: bool) -> tuple[Cloud, int]:
        """The next frame's particles with the ids of their tracks, and the frame's pace.

        The pace is 1 unless the ``interval`` proves wrong, and ``may_mend`` allows another.
        """
        # 1. Predict each track from its own past, and find the particles with that help.
        step, (cloud, predicted_by) = self._look(observe, interval)
        # 2. Set the clock right, if the whole cloud says that a frame was repeated or lost.
        pace = pace_of(self._tracks, self._clock, cloud) if may_mend else 1
        if pace != 1:
            self._clock.take_back()
            if pace == 0:
                return cloud, pace
            step, (cloud, predicted_by) = self._look(observe, pace * interval)
        self._recent = [*self._recent[-LONGEST_GAP - 1 :], cloud]
        self._extent.widen(cloud.points)
        if step:
            # 3. Link each track, by its own prediction or by that of its linked neighbours.
            step.link(cloud, predicted_by)
            # 4. Extend the tracks. One without a particle waits for it, and then ends.
            self._tracks = self._extended(step, cloud)
        vars(cloud).pop("neighbours", None)
        # 5. Start tracks from the particles that are left.
        self._tracks = self._starter.start(self._recent, self._tracks)
        return cloud, pace

    def _look(self, observe: Observe, interval: float) -> tuple[Step | None, Observation]:
        """Go on by an interval, predict the tracks if there are any, and observe the frame."""
        self._clock.tick(interval)
        tracks = self._tracks
        if not len(tracks):
            return None, observe(None)
        step = Step(tracks, self._clock, self._extent, self._shape)
        is_known = tracks.former_ids != UNTRACKED  # the last pass adds to its length
        is_established = (tracks.lengths + is_known >= ESTABLISHED_LENGTH) & (tracks.missed == 0)
        points, widths = step.prediction.points, step.prediction.widths
        is_measured = (tracks.lengths > 2) & (tracks.missed == 0)
        motion = Motion(tracks.histories, points, is_measured, (self._clock.interval(1), interval))
        return step, observe(Expected(points, widths, tracks.intensities, is_established, motion))

    def _extended(self, step: Step, cloud: Cloud) -> ActiveTracks:
        """The tracks that go on, with what they have learnt from this step."""
        old = self._tracks
        is_seen = step.rows != NO_ROW
        self._learn_shape(step, cloud, np.flatnonzero(is_seen & (old.missed == 0)))
        former_ids = _where_seen(step.rows, cloud.former_ids, old.former_ids)
        is_chance = ~is_seen & (old.lengths < LINKING.fewest_to_bridge) & (former_ids == UNTRACKED)
        if is_chance.any():
            for earlier in self._recent[-3:-1]:  # their points may yet start other tracks
                earlier.ids[np.isin(earlier.ids, old.ids[is_chance], kind="table")] = UNTRACKED
        missed = np.where(is_seen, 0, old.missed + 1)
        kept = np.flatnonzero(~is_chance & (missed <= LONGEST_GAP))

        histories, roughness, misses = after_step(
            old,
            kept,
            step.extrapolate,
            step.guesses,
            step.rows,
            cloud.points,
            self._extent.least_width,
        )
        seen = np.flatnonzero(is_seen)
        cloud.misses[step.rows[seen]] = misses[is_seen[kept]]
        cloud.is_doubtful[step.rows[seen]] = step.is_doubtful[seen]
        gaps = (old.missed * is_seen)[kept]
        for back in range(1, LONGEST_GAP + 1):  # bend the guesses in a gap towards the particle
            returned = np.flatnonzero(gaps >= back)
            share = (1 - back / (1 + gaps[returned, None])) ** PREDICTION.gap_widening
            miss = histories[returned, -1] - step.guesses[kept[returned]]
            histories[returned, -1 - back] += share * miss

        change = _where_seen(step.rows, cloud.intensities, old.intensities) - old.intensities
        intensities = (old.intensities + np.float32(1 - LINKING.memory) * change).take(kept, axis=0)
        lengths = old.lengths[kept] + 1
        return ActiveTracks(
            old.ids[kept],
            former_ids[kept],
            histories,
            lengths,
            missed[kept],
            roughness,
            intensities,
        )

    def _learn_shape(self, step: Step, cloud: Cloud, steady: Array) -> None:
        """Errors are larger in depth, by about the same factor everywhere."""
        some = steady[:: sample_step(len(steady), LINKING.shape_sample)]
        if len(some):
            prediction = step.prediction.take(some)
            errors = (cloud.points[step.rows[some]] - prediction.points) / prediction.widths[
                :, None
            ]
            self._shape = Scatter.fit(errors, FINEST).shape


def _where_seen(rows: Array, of_cloud: Array, otherwise: Array) -> Array:
    """For each track the value in its row of the cloud, or its other one if it has no row."""
    if not len(of_cloud):
        return otherwise
    values = of_cloud.take(rows, axis=0)
    unseen = np.flatnonzero(rows == NO_ROW)
    values[unseen] = otherwise[unseen]
    return values
