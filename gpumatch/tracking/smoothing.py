"""Fits positions, velocities and accelerations along tracks.

The fit is a smoothing spline with a penalty on the jerk, like TrackFit (Gesemann et al., 2016). Its
usual strength is the one under which the points are likeliest. That is learnt along each principal
axis of the noise, which is greater in depth. It is weakened wherever a track is rougher.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import TINY, Array
from .scatter import Scatter, turned
from .track_system import TrackSystem


@dataclass(frozen=True)
class SmoothingParameters:
    """A strength is the variance of the positions' noise, over that of the jerk."""

    strengths: tuple[float, float] = (1e-3, 1e5)  # from no smoothing to one over dozens of frames
    usual_strength: float = 1  # for tracks that are too short to tell
    precision: float = 0.1  # of the strength's logarithm
    sample: int = 20_000  # points that it is learnt from
    batch: int = 50_000  # points that are fitted at once, which then stay in the cache
    fewest_jerks: int = 10  # from which anything is learnt
    freedom: float = 2  # of Student's distribution of the jerk, whose tails the fit must keep
    event: int = 5  # frames over which a strong jerk is told from noise
    rougher: float = 8  # times the jerk that noise shows, beyond which the rest is motion
    margin: float = 1.3  # by which the noise may pass what the median jerk shows, by chance


SMOOTHING = SmoothingParameters()
MEDIAN_SQUARE = 0.455  # of a normal variable


class Strength(NamedTuple):
    """What is usual along one axis."""

    ratio: float
    noise: float  # the variance of the positions


def smooth(
    points: Array, lengths: Array, is_seen: Array, times: Array
) -> tuple[Array, Array, Array]:
    """The (n, 3) positions, velocities and accelerations of tracks that lie end to end.

    ``times`` are in usual intervals. The ``points`` that were not seen only need to be finite.
    """
    if not len(points):
        return points, points, points
    axes, strengths = _learn(points, lengths, is_seen, times)
    results = np.empty((3, *points.shape))
    ends = lengths.cumsum()
    cuts = np.flatnonzero(np.diff(ends // SMOOTHING.batch)) + 1
    for tracks in np.split(np.arange(len(lengths)), cuts):
        rows = slice(ends[tracks[0]] - lengths[tracks[0]], ends[tracks[-1]])
        system = TrackSystem(lengths[tracks], is_seen[rows], times[rows])
        # Coordinates count from each track's first point, which keeps their digits.
        origins = _origins(points[rows], lengths[tracks])
        fit = _fit(turned(points[rows] - origins, axes).T, strengths, system)
        results[:, rows] = system.derivatives(turned(fit, axes.T))
        results[0, rows] += origins
    return results[0], results[1], results[2]


def _origins(points: Array, lengths: Array) -> Array:
    return points[lengths.cumsum() - lengths].repeat(lengths, axis=0)


def _fit(values: Array, strengths: list[Strength], system: TrackSystem) -> Array:
    """The (size, 3) fit to (3, n) values along the axes of the noise."""
    most = _local_strengths(values, strengths, system)
    fits = [system.solve(along, strength)[0] for along, strength in zip(values, most)]
    trust = _trust_in_smoothness(fits, system)
    local = [np.minimum(bound, usual.ratio * trust) for bound, usual in zip(most, strengths)]
    return np.column_stack([system.solve(along, each)[0] for along, each in zip(values, local)])


def _learn(
    points: Array, lengths: Array, is_seen: Array, times: Array
) -> tuple[Array, list[Strength]]:
    """The (3, 3) axes of the noise as columns, and the strength along each, from a sample."""
    is_taken = lengths > 3
    step = lengths[is_taken].sum() // SMOOTHING.sample + 1
    is_taken[is_taken] = np.arange(is_taken.sum()) % step == 0
    rows = np.flatnonzero(is_taken.repeat(lengths))
    lengths = lengths[is_taken]
    freedom = int(is_seen[rows].sum()) - 3 * len(lengths)
    if freedom < SMOOTHING.fewest_jerks:
        anything = float(np.ptp(points)) ** 2 + TINY
        return np.eye(3), [Strength(SMOOTHING.usual_strength, anything)] * 3
    system = TrackSystem(lengths, is_seen[rows], times[rows])
    values = points[rows] - _origins(points[rows], lengths)

    if stairs := _strength_for_stairs(values, lengths):
        return np.eye(3), [stairs] * 3

    # Third differences are mostly noise.
    jerks = np.column_stack([system.jerks(system.padded(along)) for along in values.T])
    jerks = (jerks / np.sqrt(system.noise_gain).reshape(-1, 1))[system.is_measured]
    axes = np.eye(3)
    if len(jerks) >= SMOOTHING.fewest_jerks and jerks.any():
        axes = Scatter.fit(jerks, np.abs(jerks).max() * np.finfo(np.float32).eps).axes
    along_axes = zip(turned(values, axes).T, turned(jerks, axes).T)
    return axes, [_usual_strength(*each, system, freedom) for each in along_axes]


def _strength_for_stairs(values: Array, lengths: Array) -> Strength | None:
    """The strength for positions that are rounded more coarsely than they move, if these are.

    Their errors last for a whole stair, so the likelihood would take the stairs for motion.
    """
    track = np.arange(len(lengths)).repeat(lengths)
    steps = np.abs(np.diff(values, axis=0)) * (track[1:] == track[:-1])[:, None]
    moves = steps[:-1] > 0
    if not moves.any() or (steps[1:][moves] > 0).mean() > 1 / 2:
        return None
    frames_of_stair = 1 / moves[:, moves.any(axis=0)].mean()
    # A spline of strength s smooths over about the sixth root of s in frames, on either side.
    ratio = np.clip((frames_of_stair / 2) ** 6, *SMOOTHING.strengths)
    return Strength(float(ratio), float(np.median(steps[:-1][moves])) ** 2)


def _usual_strength(values: Array, jerks: Array, system: TrackSystem, freedom: int) -> Strength:
    """The strength of the greatest restricted likelihood, along one axis.

    The likelihood takes a few rough tracks among many smooth ones for noise in all of them. So the
    noise is bounded by what the median of the ``jerks`` shows, which are in units of the noise's.
    """
    from scipy.optimize import minimize_scalar

    def noise_and_cost(log_strength: float) -> tuple[float, float]:
        fit, log_determinant = system.solve(values, np.exp(log_strength))
        misfit = (np.square(values - fit[system.rows]) * system.weights[system.rows]).sum()
        penalty = np.exp(log_strength) * np.square(system.jerks(fit)).sum()
        noise = (misfit + penalty) / freedom + TINY
        prior = system.has_jerk.sum() * log_strength
        return noise, freedom * np.log(noise) + log_determinant - prior

    best = minimize_scalar(
        lambda log_strength: noise_and_cost(log_strength)[1],
        bounds=np.log(SMOOTHING.strengths),
        options={"xatol": SMOOTHING.precision},
    ).x
    likeliest, _ = noise_and_cost(best)
    median = float(np.median(np.square(jerks))) if len(jerks) else 0
    noise = likeliest
    if median > np.finfo(np.float32).eps * likeliest:  # or else most tracks are exact
        noise = min(likeliest, SMOOTHING.margin * median / MEDIAN_SQUARE)
    return Strength(max(np.exp(best) * noise / likeliest, SMOOTHING.strengths[0]), noise)


def _around(values: Array, counted: Array) -> Array:
    """The mean of the ``counted`` values around each jerk."""
    from scipy.ndimage import convolve1d

    window = np.ones(SMOOTHING.event)
    return convolve1d(values * counted, window) / convolve1d(counted.astype(float), window).clip(1)


def _local_strengths(values: Array, strengths: list[Strength], system: TrackSystem) -> list[Array]:
    """Each axis's strength at each jerk: the usual one, or less where the points are far rougher.

    A flow that is straight in most places would else have its eddies smoothed away. An eddy shows
    along two axes at least, whereas spots that overlap misplace a particle mostly in depth.
    """
    excess = []
    for along, usual in zip(values, strengths):
        squares = system.jerks(system.padded(along)) ** 2
        excess.append(squares - SMOOTHING.rougher * usual.noise * system.noise_gain)
    x, y, z = (_around(each, system.is_measured) for each in excess)
    median = np.maximum(np.minimum(x, y), np.minimum(np.maximum(x, y), z))
    least = SMOOTHING.strengths[0]
    return [(noise / median.clip(noise / ratio)).clip(least) for ratio, noise in strengths]


def _trust_in_smoothness(fits: list[Array], system: TrackSystem) -> Array:
    """A factor on the strength at each jerk, which is small where a first fit shows strong ones."""
    squares = np.sum([system.jerks(fit) ** 2 for fit in fits], axis=0)
    usual = squares.sum() / system.has_jerk.sum() + TINY
    return (SMOOTHING.freedom + 1) / (SMOOTHING.freedom + _around(squares, system.has_jerk) / usual)
