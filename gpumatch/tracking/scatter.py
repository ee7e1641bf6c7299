"""The distribution of errors in three dimensions, as it is learnt from a sample.

It is Student's, since the errors of turbulent tracks have heavy tails, and some of a sample are
chance links.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import dot


@dataclass(frozen=True)
class ScatterParameters:
    """Of the distribution, and of its fit."""

    freedom: float = 4  # Student's degrees of freedom
    steps: int = 4  # of reweighting, from a start at the median
    round_weight: float = 8  # so many errors' worth of a sphere, which steadies a small sample
    flattest: float = 0.06  # the least width over the greatest; a narrow rig has 0.1
    few: float = 6  # errors: a sample of this size is taken to be half as wide as the truth may be


SCATTER = ScatterParameters()
POWER = (SCATTER.freedom + 3) / 2
LOG_PEAK = (
    math.lgamma(POWER) - math.lgamma(POWER - 3 / 2) - 3 / 2 * math.log(math.pi * SCATTER.freedom)
)


@dataclass(frozen=True, eq=False)
class Scatter:
    """About zero."""

    axes: Array  # (3, 3), as columns
    widths: Array  # along them

    @classmethod
    def fit(cls, errors: Array, least: float) -> "Scatter":
        """To (n, 3) errors. No width is under ``least``."""
        count = len(errors)
        start = max(float(np.sqrt(np.median(dot(errors, errors)) / 3)), least)
        scatter = cls(np.eye(3), np.full(3, start))
        for _ in range(SCATTER.steps):
            weights = scatter.weights(errors)
            moments = np.einsum("ni,nj->ij", errors * weights[:, None], errors) / weights.sum()
            sphere = np.trace(moments) / 3 * np.eye(3)
            mixed = (count * moments + SCATTER.round_weight * sphere) / (
                count + SCATTER.round_weight
            )
            variances, axes = np.linalg.eigh(mixed)
            widths = np.sqrt(variances.clip(0))
            scatter = cls(axes, widths.clip(max(least, SCATTER.flattest * widths.max())))
        return cls(scatter.axes, scatter.widths * (1 + SCATTER.few / count))

    def whitened(self, vectors: Array) -> Array:
        """(..., 3) vectors, in widths along the axes."""
        return turned(vectors, self.axes / self.widths)

    def squares(self, errors: Array) -> Array:
        """The squared lengths of (..., 3) errors, in widths."""
        whitened = self.whitened(errors)
        return dot(whitened, whitened)

    def weights(self, errors: Array) -> Array:
        """How far each error counts in a fit."""
        return 2 * POWER / (SCATTER.freedom + self.squares(errors))

    @property
    def shape(self) -> Array:
        """The lower triangle that whitens errors of this shape, if their RMS width is 1."""
        variances = self.widths**2 / np.mean(self.widths**2)
        return np.linalg.inv(np.linalg.cholesky(self.axes * variances @ self.axes.T))


def student_density(squares: Array) -> Array:
    """The density of whitened errors with these squared lengths."""
    return math.exp(LOG_PEAK) * (1 + squares / SCATTER.freedom) ** -POWER


def turned(vectors: Array, matrix: Array) -> Array:
    """``vectors @ matrix`` for three columns, in a fixed order and without the threads of BLAS."""
    return np.stack([dot(vectors, column) for column in matrix.T], axis=-1)
