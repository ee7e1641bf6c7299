"""Fits positions, velocities and accelerations along tracks.

The fit is a smoothing spline with a penalty on the jerk, like TrackFit (Gesemann et al., 2016). Its
strength is the one under which the points are likeliest. It is learnt along each principal axis of
the noise, which is greater in depth. All tracks lie end to end in one banded system.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import dot
from .scatter import Scatter, turned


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
    stiffness: float = 1e-7  # against acceleration, which decides only for tracks of two points


SMOOTHING = SmoothingParameters()
JERK = np.array([-1, 3, -3, 1])
BEND = np.array([1, -2, 1])
FREE = 2  # points beyond each end, for differences of five; those of three would clip the tails


class TrackSystem:
    """Tracks with these lengths, end to end. Each has free points before it and after it."""

    def __init__(self, lengths: Array, is_seen: Array) -> None:

        self.rows = np.arange(len(is_seen)) + FREE * (
            2 * np.arange(len(lengths)).repeat(lengths) + 1
        )
        self.size = len(is_seen) + 2 * FREE * len(lengths)
        self.weights = np.zeros(self.size)
        self.weights[self.rows] = is_seen
        track = np.arange(len(lengths)).repeat(lengths + 2 * FREE)
        self.has_jerk = (track[:-3] == track[3:]).astype(float)
        is_pair = (np.bincount(track, self.weights) == 2)[track]
        self.is_pair = is_pair[self.rows]
        self._bends = _bands(BEND, SMOOTHING.stiffness * ((track[:-2] == track[2:]) & is_pair[2:]))

    def solve(self, values: Array, strengths: Array | float) -> tuple[Array, float]:
        """The fit to (n,) values, free points included, and the log determinant of its system."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        bands = _bands(JERK, strengths * self.has_jerk)
        bands[: len(BEND)] += self._bends
        bands[0] += self.weights
        factor = cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
        right = np.zeros(self.size)
        right[self.rows] = values
        fit = cho_solve_banded((factor, True), right * self.weights, check_finite=False)
        return fit, 2 * float(np.log(factor[0]).sum())


def _bands(stencil: Array, weights: Array) -> Array:
    """The lower bands of the sum of squared differences, each with its weight."""
    bands = np.zeros((len(stencil), len(weights) + len(stencil) - 1))
    for offset, band in enumerate(bands):
        band[: len(band) - offset] = np.convolve(
            weights, stencil[offset:] * stencil[: len(stencil) - offset]
        )
    return bands


def smooth(points: Array, lengths: Array, is_seen: Array) -> tuple[Array, Array, Array]:
    """(n, 3) positions, velocities and accelerations, for tracks that lie end to end.

    The ``points`` that were not seen only need to be finite.
    """
    if not len(points):
        return points, points, points
    axes = _axes_of_noise(points, lengths)
    sampled_lengths, sampled = _sampled(lengths)
    values, _ = _along_axes(points[sampled], sampled_lengths, axes)
    strengths = [_learn_strength(own, sampled_lengths, is_seen[sampled]) for own in values]

    results = np.empty((3, *points.shape))
    ends = lengths.cumsum()
    for tracks in np.split(
        np.arange(len(lengths)), np.flatnonzero(np.diff(ends // SMOOTHING.batch)) + 1
    ):
        rows = slice(ends[tracks[0]] - lengths[tracks[0]], ends[tracks[-1]])
        results[:, rows] = _fit(points[rows], lengths[tracks], is_seen[rows], axes, strengths)
    return results[0], results[1], results[2]


def _along_axes(points: Array, lengths: Array, axes: Array) -> tuple[Array, Array]:
    """(3, n) coordinates from each track's first point, which keeps the digits; and that point."""
    origins = points[lengths.cumsum() - lengths].repeat(lengths, axis=0)
    return turned(points - origins, axes).T, origins


def _fit(
    points: Array, lengths: Array, is_seen: Array, axes: Array, strengths: list[float]
) -> tuple[Array, Array, Array]:
    """As ``smooth``, once the strength along each axis is known."""
    values, origins = _along_axes(points, lengths, axes)
    system = TrackSystem(lengths, is_seen)
    fits = [system.solve(own, strength)[0] for own, strength in zip(values, strengths)]
    trust = _trust_in_smoothness(fits, system)
    fits = [system.solve(own, strength * trust)[0] for own, strength in zip(values, strengths)]

    fit = turned(np.column_stack(fits), axes.T)
    around = [fit.take(system.rows + step, axis=0) for step in range(-FREE, FREE + 1)]
    velocities = (around[0] - around[4] + 8 * (around[3] - around[1])) / 12
    accelerations = (16 * (around[1] + around[3]) - around[0] - around[4] - 30 * around[2]) / 12
    accelerations[system.is_pair] = np.nan
    return origins + around[FREE], velocities, accelerations


def _sampled(lengths: Array) -> tuple[Array, Array]:
    """The lengths and the rows of tracks from all over, which have enough points between them."""
    is_taken = lengths > 3
    is_taken[is_taken] = (
        np.arange(is_taken.sum()) % (lengths[is_taken].sum() // SMOOTHING.sample + 1) == 0
    )
    return lengths[is_taken], np.flatnonzero(is_taken.repeat(lengths))


def _axes_of_noise(points: Array, lengths: Array) -> Array:
    """(3, 3), as columns. Third differences are mostly noise."""
    lengths, rows = _sampled(lengths)
    track = np.arange(len(lengths)).repeat(lengths)
    jerks = np.diff(points[rows], 3, axis=0)[track[:-3] == track[3:]]
    if len(jerks) < SMOOTHING.fewest_jerks or not jerks.any():
        return np.eye(3)
    return Scatter.fit(jerks, np.abs(jerks).max() * np.finfo(np.float32).eps).axes


def _learn_strength(values: Array, lengths: Array, is_seen: Array) -> float:
    """That of the greatest restricted likelihood, along one axis."""
    from scipy.optimize import minimize_scalar

    freedom = int(is_seen.sum()) - 3 * len(lengths)
    if freedom < SMOOTHING.fewest_jerks:
        return SMOOTHING.usual_strength
    system = TrackSystem(lengths, is_seen)

    def cost(log_strength: float) -> float:
        fit, log_determinant = system.solve(values, np.exp(log_strength))
        misfit = np.square(values - fit[system.rows])[is_seen].sum()
        penalty = np.exp(log_strength) * (np.square(np.diff(fit, 3)) * system.has_jerk).sum()
        noise = (misfit + penalty) / freedom + np.finfo(float).tiny
        return freedom * np.log(noise) + log_determinant - system.has_jerk.sum() * log_strength

    bounds = np.log(SMOOTHING.strengths)
    best = minimize_scalar(cost, bounds=bounds, options={"xatol": SMOOTHING.precision})
    return float(np.exp(best.x))


def _trust_in_smoothness(fits: list[Array], system: TrackSystem) -> Array:
    """A factor on the strength at each jerk, which is small where a first fit shows strong ones."""
    from scipy.ndimage import convolve1d

    jerks = np.diff(np.column_stack(fits), 3, axis=0)
    squares = dot(jerks, jerks) * system.has_jerk
    window = np.ones(SMOOTHING.event)
    local = convolve1d(squares, window) / convolve1d(system.has_jerk, window).clip(1)
    usual = squares.sum() / system.has_jerk.sum() + np.finfo(float).tiny
    return (SMOOTHING.freedom + 1) / (SMOOTHING.freedom + local / usual)
