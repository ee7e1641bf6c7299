"""The banded system of a smoothing spline, for tracks that lie end to end at any times."""

import math

import numpy as np

from ..checks import Array

FREE = 2  # points beyond each end, for differences of five; those of three would clip the tails
STIFFNESS = 1e-7  # against acceleration, which decides only for tracks of two points

Offsets = list[Array | float]  # the times of the points of a stencil; numbers if all are even


class TrackSystem:
    """Tracks with these lengths. Each has free points before it and after it.

    ``times`` has one for each point, in usual intervals.
    """

    def __init__(self, lengths: Array, is_seen: Array, times: Array) -> None:
        tracks = np.arange(len(lengths))
        self.rows = np.arange(len(is_seen)) + FREE * (2 * tracks.repeat(lengths) + 1)
        self.size = len(is_seen) + 2 * FREE * len(lengths)
        self.weights = self.padded(is_seen)
        track = tracks.repeat(lengths + 2 * FREE)
        self.has_jerk = (track[:-3] == track[3:]).astype(float)
        self.is_measured = np.convolve(self.weights, np.ones(4), "valid") == 4  # of each jerk
        is_pair = (np.bincount(track, self.weights) == 2)[track]
        self.is_pair = is_pair[self.rows]

        self._times = _with_free_times(times, self.rows, lengths)
        offsets = self._offsets(4)
        # A jerk weighs as much as the time that it spans.
        span = ((offsets[-1] - offsets[0]) / 3) ** 0.5
        self._jerk = [span * weight for weight in _difference_weights(offsets)]
        self.noise_gain = sum(weight**2 for weight in self._jerk)  # a jerk's variance, from noise
        stiffness = STIFFNESS * ((track[:-2] == track[2:]) & is_pair[2:])
        self._bends = _bands(_difference_weights(self._offsets(3)), stiffness)

    def _offsets(self, points: int) -> Offsets:
        """The times of each run of so many points."""
        if self._times is None:
            return list(range(points))
        return [self._times[first : self.size - points + 1 + first] for first in range(points)]

    def padded(self, values: Array) -> Array:
        """Values with zeros at the free points."""
        padded = np.zeros(self.size)
        padded[self.rows] = values
        return padded

    def jerks(self, padded: Array) -> Array:
        """The third differences of values that include the free points, within each track."""
        terms = (weight * padded[at : self.size - 3 + at] for at, weight in enumerate(self._jerk))
        return sum(terms) * self.has_jerk

    def solve(self, values: Array, strengths: Array | float) -> tuple[Array, float]:
        """The fit to (n,) values, free points included, and the log determinant of its system."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        bands = _bands(self._jerk, strengths * self.has_jerk)
        bands[: len(self._bends)] += self._bends
        bands[0] += self.weights
        factor = cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
        right = self.padded(values) * self.weights
        fit = cho_solve_banded((factor, True), right, check_finite=False)
        return fit, 2 * float(np.log(factor[0]).sum())

    def derivatives(self, fit: Array) -> tuple[Array, Array, Array]:
        """The (n, 3) positions, velocities and accelerations of a (size, 3) fit."""
        steps = [step for step in range(-FREE, FREE + 1) if step]
        offsets: Offsets = list(steps)
        if (times := self._times) is not None:
            offsets = [(times[self.rows + step] - times[self.rows])[:, None] for step in steps]
        here = fit.take(self.rows, axis=0)
        velocities = np.zeros_like(here)
        accelerations = np.zeros_like(here)
        for place, step in enumerate(steps):  # by Lagrange's polynomial through five points
            others = offsets[:place] + offsets[place + 1 :]
            slope = math.prod(other / (other - offsets[place]) for other in others) / offsets[place]
            change = slope * (fit.take(self.rows + step, axis=0) - here)
            velocities += change
            accelerations -= 2 * sum(1 / other for other in others) * change
        accelerations[self.is_pair] = np.nan
        return here, velocities, accelerations


def _with_free_times(times: Array, rows: Array, lengths: Array) -> Array | None:
    """One rising time for all points, the free ones too. None if the tracks' times are even."""
    lasts = lengths.cumsum() - 1
    intervals = np.diff(times, append=0)
    intervals[lasts] = 1
    if (intervals == 1).all():
        return None
    to_next = np.ones(rows[-1] + FREE + 1)
    to_next[rows] = intervals
    return to_next.cumsum() - to_next


def _difference_weights(offsets: Offsets) -> Offsets:
    """The weights of the highest derivative that points at these times tell."""
    scale = math.factorial(len(offsets) - 1)
    return [
        scale / math.prod(offset - other for at, other in enumerate(offsets) if at != place)
        for place, offset in enumerate(offsets)
    ]


def _bands(stencil: Offsets, weights: Array) -> Array:
    """The lower bands of the sum of squared differences, each with its weight."""
    bands = np.zeros((len(stencil), len(weights) + len(stencil) - 1))
    for offset, band in enumerate(bands):
        products = [one * other for one, other in zip(stencil, stencil[offset:])]
        if np.ndim(products[0]):
            for first, product in enumerate(products):
                band[first : first + len(weights)] += weights * product
        else:
            band[: len(band) - offset] = np.convolve(weights, np.array(products))
    return bands
