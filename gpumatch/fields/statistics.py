"""Means and Reynolds stresses in cells, with standard errors that allow for correlated samples.

A track's samples are alike, and so are those of one eddy. So the samples are dealt into groups
twice, by track and by stretch of time. Each dealing's scatter gives an error; the larger counts.
"""

from collections.abc import Iterable

import numpy as np

from ..checks import Array
from ..tracks import Tracks
from .cells import Grid
from .values import MeanField

GROUPS = 8  # of each dealing, which tell an error to a quarter of itself
MOST_CELLS = 2**20  # each takes 1.3 kB of sums
FIRST, SECOND = np.triu_indices(3)  # the components of each product
OF_TENSOR = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # its entries among those products
CHUNK = 2**14  # cells that are finished at once


def mean_field(parts: Iterable[Tracks], grid: Grid, frames: range, unit: str) -> MeanField:
    """From tracks in pieces, whose frames lie in a range."""
    cell_count = int(np.prod(grid.shape))
    sums = np.zeros((cell_count, 2, GROUPS, 10))  # of 1, of the velocities, and of their products
    usual = None  # a velocity that is taken off, so that the products keep their digits
    for tracks in parts:
        cells = grid.cells_of(tracks.points)
        velocities = tracks.velocities[cells >= 0]
        if not len(velocities):
            continue
        usual = velocities.mean(axis=0) if usual is None else usual
        own = (velocities - usual).T
        terms = [np.ones(len(velocities)), *own, *(own[FIRST] * own[SECOND])]
        stretches = (tracks.frames - frames.start) / (frames.stop - frames.start) * GROUPS
        for dealing, groups in enumerate([tracks.ids % GROUPS, stretches.astype(np.int64)]):
            slots = ((2 * cells + dealing) * GROUPS + groups.clip(max=GROUPS - 1))[cells >= 0]
            slots, rows = np.unique(slots, return_inverse=True)
            sums.reshape(-1, 10)[slots] += np.transpose([np.bincount(rows, each) for each in terms])
    chunks = [_finished(sums[first : first + CHUNK]) for first in range(0, cell_count, CHUNK)]
    counts, means, *others = (
        np.concatenate(each).reshape(grid.shape + each[0].shape[1:]) for each in zip(*chunks)
    )
    return MeanField(grid, unit, means + (0 if usual is None else usual), counts, *others)


def _finished(sums: Array) -> tuple[Array, ...]:
    """Some cells' counts, means, stresses, and the errors of those two."""
    counts, velocities, products = np.split(sums, [1, 4], axis=3)
    total = counts[:, :1].sum(axis=2, keepdims=True)
    groups = (counts > 0).sum(axis=2, keepdims=True)

    def mean_of(values: Array) -> Array:
        return values[:, :1].sum(axis=2, keepdims=True) / total

    def error_of(values: Array) -> Array:
        squares = np.square(values - counts * mean_of(values)).sum(axis=2, keepdims=True)
        errors = np.sqrt(np.where(groups > 1, squares * groups / (groups - 1), np.nan)) / total
        # One track alone tells no error, whereas one frame's many tracks do.
        return np.maximum(errors[:, 0, 0], np.nan_to_num(errors[:, 1, 0]))

    with np.errstate(divide="ignore", invalid="ignore"):
        means = mean_of(velocities)
        rests = velocities - counts * means
        centred = products - velocities[..., FIRST] * means[..., SECOND]
        centred -= means[..., FIRST] * rests[..., SECOND]
        stresses = np.where(total > 1, mean_of(centred) * total / (total - 1), np.nan)
        return (
            total.ravel().astype(np.int64),
            means[:, 0, 0],
            stresses[:, 0, 0][:, OF_TENSOR],
            error_of(velocities),
            error_of(centred)[:, OF_TENSOR],
        )
