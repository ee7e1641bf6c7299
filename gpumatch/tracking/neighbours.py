"""Searches among the points of a frame, and the choice among links that compete for them."""

import numpy as np

from ..checks import Array
from ..devices import host_library
from ..vectors import sample_step

NO_ROW = -1
BALL = 4 / 3 * np.pi  # its volume, over the cube of its radius
FINEST = 1e-6  # of the cloud's extent: the least length that counts, about the precision of float32
POINTS_PER_CELL = 3  # fewer mean more rows of cells to visit, and more mean longer scans
EDGE_SAMPLE = 1000  # points from which the cells' edges are taken
# Points that a search may look at, for each that is wanted and beside those. It bounds the search
# from a place that is far from all, or that moves like none.
PATIENCE = (30, 500)


class Neighbours:
    """Points that are sorted into cells, so that a search scans a few runs of them.

    The points are (n, 3), or (n, 6) with three more coordinates that count in the distances.
    """

    def __init__(self, points: Array) -> None:
        self.points = np.ascontiguousarray(points, float)
        edges = _edges_of(self.points[:: sample_step(len(points), EDGE_SAMPLE), :3], len(points))
        shape = np.array([len(each) + 1 for each in edges], np.int64)
        starts = np.zeros(shape.prod() + 1, np.int64)
        order = np.empty(len(points), np.int64)
        self._grid = np.concatenate(edges), shape, starts, order, np.empty_like(self.points)
        host_library.call("sort_into_cells", self.points, *self.points.shape, *self._grid)

    def nearest(self, places: Array, count: int) -> tuple[Array, Array]:
        """(m, count) distances and rows, nearest first. Infinity and ``NO_ROW`` fill them up."""
        places = np.ascontiguousarray(places, float)
        found = np.empty((len(places), count)), np.empty((len(places), count), np.int64)
        patience = PATIENCE[0] * count + PATIENCE[1]
        host_library.call(
            "find_nearest", places, *places.shape, *self._grid, count, patience, *found
        )
        return found


def _edges_of(sample: Array, count: int) -> list[Array]:
    """The edges between cells along each axis, for so many points.

    The cells are about cubes where the cloud is even, and each slab of them holds as many points
    as the next. So neither a clump nor a stray point far away slows a search down.
    """
    if count < 2 * POINTS_PER_CELL:
        return [np.empty(0)] * 3
    in_order = np.sort(sample, axis=0)
    spreads = in_order[3 * len(sample) // 4] - in_order[len(sample) // 4]
    widest_first = np.sort(spreads)[::-1]
    # The side of the cells if the cloud is a line, a sheet or a body; the largest is right.
    sides = (widest_first.cumprod() * POINTS_PER_CELL / count) ** (1 / np.arange(1, 4))
    cells = np.rint(spreads / (sides.max() or 1)).clip(1, len(sample)).astype(int)
    return [
        in_order[np.arange(1, along) * len(sample) // along, axis]
        for axis, along in enumerate(cells)
    ]


def density_from(distances: Array, extent: float) -> Array:
    """The points in a unit of volume, from (m, k) distances to the nearest.

    The very nearest is left out, as it may be there for a reason. Where there are under k points,
    they are taken to fill a ball whose radius is the cloud's ``extent``.
    """
    others = np.maximum(np.isfinite(distances).sum(axis=1) - 2, 1)
    radii = np.minimum(distances[:, -1], extent).clip(FINEST * extent)
    return others / (BALL * radii**3)


def best_first(scores: Array, *members: Array) -> Array:
    """The candidates that are accepted by falling score, if no member may serve two.

    Each of ``members`` gives one row of some table for each candidate. Every round accepts those
    that are the best of all their members, which equals going down the list.
    """
    left = np.argsort(-scores, kind="stable")
    accepted = [left[:0]]
    while len(left):
        places = np.arange(len(left))
        is_best = np.ones(len(left), bool)
        for rows in members:
            firsts = np.full(rows.max() + 1, len(left))
            np.minimum.at(firsts, rows[left], places)
            is_best &= firsts[rows[left]] == places
        accepted.append(left[is_best])
        for rows in members:
            is_taken = np.zeros(rows.max() + 1, bool)
            is_taken[rows[accepted[-1]]] = True
            left = left[~is_taken[rows[left]]]
    return np.sort(np.concatenate(accepted))
