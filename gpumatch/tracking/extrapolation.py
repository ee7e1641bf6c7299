"""Extrapolates a track from its own last points, at their true times.

There is a bank of Wiener filters, from one that averages the noise of a straight path to one that
follows a sharp turn. Each track uses the one that has served it best. Two plain polynomials stand
beside them, whose misses are what neighbours tell each other.

A *history* is (n, HISTORY, 3) points, the newest last. A shorter one repeats its first point.
"""

from functools import lru_cache

import numpy as np

from ..checks import Array
from .backends import numpy_steps as reference
from .backends.launcher import Out, run
from .backends.numpy_steps import FILTERS, HISTORY

# The paths that the filters are best for: the RMS acceleration, in units of the positions' noise,
# and the frames over which a path is smooth. The first is the usual one, and wins a tie.
PATHS = ((6, 5.5), (0.1, 8), (1, 7), (60, 4.5), (60, 2))
LINE = FILTERS  # through the last two points
PARABOLA = FILTERS + 1  # through the last three


class Extrapolator:
    """From the last frames to the next one. The ``times`` of all are in usual intervals."""

    def __init__(self, times: Array) -> None:
        since = np.abs(times[-HISTORY - 1 : -1] - times[-1])
        # By a track's length: its filters' weights, and its error's variance over its roughness.
        self.weights, self.spreads = _filters_for(tuple(since.tolist()))

    def __call__(self, histories: Array, lengths: Array, filters: Array | int) -> Array:
        """(n, 3): each history's next point, by one of the filters, ``LINE`` or ``PARABOLA``."""
        return run(
            reference.extrapolate_tracks,
            len(lengths),
            histories=histories,
            lengths=lengths,
            filters=np.zeros_like(lengths) + filters,
            count=len(lengths),
            weights=self.weights,
            points=Out((len(lengths), 3)),
        )[0]

    def spreads_of(self, lengths: Array) -> Array:
        """The variance of the error for tracks of these lengths, over a track's own roughness."""
        return self.spreads.take(lengths, mode="clip")


@lru_cache(64)
def _filters_for(since: tuple[float, ...]) -> tuple[Array, Array]:
    """By a track's length: the (FILTERS + 2, HISTORY) weights, and the usual filter's variance.

    ``since`` has the time from each of the last frames to the next.
    """
    weights = np.zeros((HISTORY + 1, FILTERS + 2, HISTORY))
    spreads = np.ones(HISTORY + 1)
    for length in range(2, HISTORY + 1):
        times = np.array(since[-length:])
        if len(times) < 2:
            break
        for kind, path in enumerate(PATHS):
            weights[length, kind, -len(times) :], variance = _wiener_filter(times, *path)
            if kind == 0:
                spreads[length] = variance
        for kind, points in (LINE, 2), (PARABOLA, min(len(times), 3)):
            powers = np.vander(times[-points:], increasing=True)
            weights[length, kind, -points:] = np.linalg.pinv(powers)[0]
    return weights, spreads


def _wiener_filter(times: Array, acceleration: float, duration: float) -> tuple[Array, float]:
    """The weights of points at these times for the one at 0, and the variance of its error.

    The path is any straight line, and a smooth Gaussian process about it. Points have a noise of 1.
    """
    all_times = np.append(times, 0)
    lags = (all_times[:, None] - all_times) / duration
    covariance = acceleration**2 * duration**4 / 3 * np.exp(-(lags**2) / 2) + np.eye(len(lags))
    lines = np.vander(times, 2, increasing=True)
    system = np.block([[covariance[:-1, :-1], lines], [lines.T, np.zeros((2, 2))]])
    weights = np.linalg.lstsq(system, [*covariance[-1, :-1], 1, 0], rcond=0)[0][:-2]
    error = np.append(weights, -1)
    return weights, float(error @ covariance @ error)


def padded(points: Array) -> Array:
    """(n, k, 3) points as histories."""
    return points.take(np.arange(points.shape[1] - HISTORY, points.shape[1]).clip(0), axis=1)
