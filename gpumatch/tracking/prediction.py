"""Predicts where a loose end goes, and how far off that may be. Both are local.

A track is predicted from its own past, with the error that it has lately had. Or a plain
extrapolation is corrected by what it has missed for the neighbours that move alike.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import TINY, Array
from ..vectors import dot
from .active import ESTABLISHED_LENGTH, LONGEST_GAP, ActiveTracks
from .backends import numpy_steps as reference
from .backends.launcher import Out, run
from .backends.numpy_steps import FILTERS, HISTORY
from .clock import Clock
from .extrapolation import LINE, PARABOLA, Extrapolator
from .local_fit import fit_locally
from .neighbours import NO_ROW, Neighbours


@dataclass(frozen=True)
class PredictionParameters:
    """Who counts as a neighbour, and how a track learns its own error."""

    neighbours: int = 14  # enough for an affine fit of which a third are outliers
    alike: float = (
        3  # frames: two particles are as far apart as their velocities take them in these
    )
    first_turn: float = 0.1  # radians in a frame, that a path is taken to make until some tell
    memory: float = 0.7  # the weight of a track's earlier errors, beside its last
    most_surprise: float = 50  # times its roughness: the most that one squared error counts for
    gap_widening: float = 1.5  # the power of the frames since it was seen, by which errors grow


PREDICTION = PredictionParameters()


class Prediction(NamedTuple):
    """Where some loose ends are expected in the next frame."""

    points: Array  # (n, 3)
    whitening: Array  # (n, 3, 3) lower triangles that give an error a variance of 1; zero if none

    @property
    def sharpness(self) -> Array:
        """One over the product of the error's three widths."""
        return self.whitening[:, 0, 0] * self.whitening[:, 1, 1] * self.whitening[:, 2, 2]

    @property
    def widths(self) -> Array:
        """The geometric mean of the error's three widths."""
        return 1 / np.cbrt(self.sharpness + TINY)

    def take(self, rows: Array) -> "Prediction":
        """The predictions in these rows."""
        return Prediction(self.points.take(rows, axis=0), self.whitening.take(rows, axis=0))

    def squares(self, misses: Array) -> Array:
        """The squared lengths of (n, k, 3) misses, in widths."""
        x, y, z = np.moveaxis(misses, -1, 0)
        (xx, _, _), (yx, yy, _), (zx, zy, zz) = np.moveaxis(self.whitening, 0, -1)[..., None]
        return (xx * x) ** 2 + (yx * x + yy * y) ** 2 + (zx * x + zy * y + zz * z) ** 2

    def sharper(self, other: "Prediction") -> "Prediction":
        """The one of two predictions that has the smaller error, for each end."""
        is_better = (other.sharpness > self.sharpness)[:, None]
        return Prediction(
            np.where(is_better, other.points, self.points),
            np.where(is_better[..., None], other.whitening, self.whitening),
        )


def _gap_widening(missed: Array) -> Array:
    """By how much each track's error has grown, while its particle was not seen."""
    return (np.arange(1, LONGEST_GAP + 2) ** PREDICTION.gap_widening)[missed]


class OwnPrediction(NamedTuple):
    """Where all tracks expect themselves. Their errors differ only in size."""

    points: Array  # (n, 3)
    scales: Array  # the RMS widths of their errors
    shape: Array  # the lower triangle that whitens an error whose RMS width is 1

    @property
    def widths(self) -> Array:
        """The geometric mean of each error's three widths."""
        return self.scales / np.cbrt(self.shape.diagonal().prod())

    def take(self, rows: Array) -> Prediction:
        """The predictions in these rows."""
        return Prediction(
            self.points.take(rows, axis=0), self.shape / self.scales[rows, None, None]
        )


def from_own_past(tracks: ActiveTracks, extrapolate: Extrapolator, shape: Array) -> OwnPrediction:
    """Predict each track by its best filter. ``shape`` whitens all errors but for their size."""
    count = len(tracks)
    filters, least = run(
        reference.choose_filters,
        count,
        roughness=tracks.roughness,
        count=count,
        filters=Out((count,), "int64"),
        least=Out((count,)),
    )
    scales = np.sqrt(least * extrapolate.spreads_of(tracks.lengths)) * _gap_widening(tracks.missed)
    return OwnPrediction(extrapolate(tracks.histories, tracks.lengths, filters), scales, shape)


def after_step(
    tracks: ActiveTracks,
    kept: Array,
    extrapolate: Extrapolator,
    guesses: Array,
    rows: Array,
    points: Array,
    least_width: float,
) -> list[Array]:
    """The histories and the roughness of the ``kept`` tracks, and how far each was from its guess.

    All tracks step to their ``rows`` of the points, or to their guesses where that is ``NO_ROW``.
    """
    learning = reference.TrackMemory.of(
        memory=PREDICTION.memory,
        most_surprise=PREDICTION.most_surprise,
        least_variance=least_width**2,
    )
    return run(
        reference.extend_tracks,
        FILTERS * len(kept),
        kept=kept,
        count=len(kept),
        histories=tracks.histories,
        lengths=tracks.lengths,
        missed=tracks.missed,
        roughness=tracks.roughness,
        weights=extrapolate.weights,
        spreads=extrapolate.spreads,
        guesses=guesses,
        rows=rows,
        points=points,
        learning=learning,
        new_histories=Out((len(kept), HISTORY, 3)),
        new_roughness=Out((len(kept), FILTERS)),
        misses=Out((len(kept),)),
    )


def phase_of(histories: Array, interval: float) -> Array:
    """(n, 6) coordinates, in which tracks are near if they lie close and move alike."""
    pace = PREDICTION.alike / interval
    phases = np.empty((len(histories), 6))
    for axis in range(3):  # long columns are much quicker than short rows
        phases[:, axis] = histories[:, -1, axis]
        phases[:, axis + 3] = pace * (phases[:, axis] - histories[:, -2, axis])
    return phases


def teach_young(
    tracks: ActiveTracks, phases: Array, extrapolate: Extrapolator, clock: Clock, least_width: float
) -> tuple[Array, Array]:
    """Give young tracks the roughness of their neighbours, as they have had few errors themselves.

    Two points tell no acceleration either. So this returns the tracks of two points, and by how
    much their neighbours' acceleration would bend their next step.
    """
    is_known = np.isfinite(tracks.roughness[:, 0])
    young = np.flatnonzero((tracks.lengths < ESTABLISHED_LENGTH) | ~is_known)
    known = np.flatnonzero(is_known)
    if not len(young):
        return young, np.empty((0, 3))
    if not len(known):
        spreads = extrapolate.spreads_of(tracks.lengths)
        turns = PREDICTION.first_turn / PREDICTION.alike * phases[:, 3:]
        tracks.roughness[:] = ((dot(turns, turns) + least_width**2) / spreads)[:, None]
        return known, np.empty((0, 3))
    wanted = min(PREDICTION.neighbours, len(known))
    around = Neighbours(phases.take(known, axis=0))
    neighbours = known[around.nearest(phases.take(young, axis=0), wanted)[1]]
    used, places = _compacted(neighbours)
    logs = np.log(tracks.roughness.take(used, axis=0))
    usual = np.exp(sum(logs.take(column, axis=0) for column in places.T) / wanted)
    theirs = tracks.roughness[young]
    tracks.roughness[young] = np.where(np.isnan(theirs), usual, (theirs + usual) / 2)

    is_pair = tracks.lengths[young] == 2
    used, neighbours = _compacted(neighbours[is_pair])
    coming, later, earlier = map(clock.interval, range(3))
    first, middle, last = tracks.histories[used, -3:].swapaxes(0, 1)
    change = (last - middle) / later - (middle - first) / earlier
    bends = change * coming * (coming + later) / (earlier + later)
    bends[tracks.lengths[used] < 3] = np.nan
    pairs = young[is_pair]
    return pairs, fit_locally(phases[pairs, :3], neighbours, last, bends, least_width)[0]


def _compacted(neighbours: Array) -> tuple[Array, Array]:
    """The rows that (n, k) neighbours use, and the neighbours as places among those."""
    is_used = np.zeros(neighbours.max(initial=0) + 2, bool)
    is_used[neighbours] = True
    is_used[NO_ROW] = False
    places = np.where(is_used, is_used.cumsum() - 1, NO_ROW)
    return np.flatnonzero(is_used), places[neighbours]


def from_steps(places: Array, steps: Array, least_width: float) -> Prediction:
    """Predict points that have no past, from the (m, 2, 3) steps around them.

    A point's own step, if it is among those, has no say.
    """
    starts = steps[:, 0]
    distances, neighbours = Neighbours(starts).nearest(places, PREDICTION.neighbours)
    neighbours[distances == 0] = NO_ROW
    fitted, whitening = fit_locally(places, neighbours, starts, steps[:, 1] - starts, least_width)
    return Prediction(places + fitted, whitening)


def from_misses(
    tracks: ActiveTracks,
    phases: Array,
    extrapolate: Extrapolator,
    loose: Array,
    linked: Array,
    rows: Array,
    points: Array,
    least_width: float,
) -> Prediction:
    """Predict the ``loose`` tracks from the ``linked`` ones, which have reached ``rows`` of points.

    Of the line and the parabola, the one is taken whose misses vary least among the neighbours.
    """
    around = Neighbours(phases.take(linked, axis=0))
    used, neighbours = _compacted(around.nearest(phases[loose], PREDICTION.neighbours)[1])
    witnesses = linked[used]
    both = []
    for kind, fewest in (LINE, 2), (PARABOLA, 3):
        ours, theirs = (
            extrapolate(tracks.histories.take(each, axis=0), tracks.lengths[each], kind)
            for each in (loose, witnesses)
        )
        misses = points.take(rows[witnesses], axis=0) - theirs
        misses[tracks.lengths[witnesses] < fewest] = np.nan
        correction, whitening = fit_locally(
            phases[loose, :3], neighbours, phases[witnesses, :3], misses, least_width
        )
        whitening[tracks.lengths[loose] < fewest] = 0
        whitening /= _gap_widening(tracks.missed[loose, None, None])
        both.append(Prediction(ours + correction, whitening))
    return both[0].sharper(both[1])
