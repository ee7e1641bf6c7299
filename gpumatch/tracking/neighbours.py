"""Searches among the points of a frame, and the choice among links that compete for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..vectors import sample_step
from .backends import numpy_neighbours as reference
from .backends.launcher import Out, present_device, run
from .backends.numpy_neighbours import CellGrid

NO_ROW = -1
BALL = 4 / 3 * np.pi  # its volume, over the cube of its radius
FINEST = 1e-6  # of the cloud's extent: the least length that counts, about the precision of float32
POINTS_PER_CELL = 3  # fewer mean more rows of cells to visit, and more mean longer scans
BLOCK_CELLS = 100  # whose points fit the first cache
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
        shape = [len(each) + 1 for each in edges]
        self._grid = CellGrid.of(cells=shape)
        self._edges = np.concatenate(edges)
        self._starts, self._items, self._sorted = self._sort(int(np.prod(shape)))

    def _sort(self, cells: int) -> Sequence[Any]:
        """Where each cell's points begin, their items and the sorted points, left on the device."""
        device = present_device()
        count, width = self.points.shape
        if device is None or not count:
            return reference.sort_into_cells(self.points, self._grid, self._edges)
        with device.active():
            points, edges = device.upload(self.points), device.upload(self._edges)
            items = device.allocate("uint64", count)
            starts = device.allocate("int64", cells + 1)
            in_order = device.allocate("float64", count * width)
            sizes = {"count": count, "width": width}
            device.launch(
                "code_points",
                count,
                points=points,
                **sizes,
                grid=self._grid,
                edges=edges,
                items=items,
            )
            if (by_cell := device.sort(items, 32, 32 + cells.bit_length())) is not items:
                device.copy(by_cell, items)
            device.launch("find_starts", count, items=items, count=count, keys=cells, starts=starts)
            device.launch(
                "take_points", count, points=points, items=items, **sizes, sorted=in_order
            )
            device.flush()
        return starts, items, in_order

    def nearest(self, places: Array, count: int) -> tuple[Array, Array]:
        """(m, count) distances and rows, nearest first. Infinity and ``NO_ROW`` fill them up."""
        distances, rows = run(
            reference.find_nearest,
            len(places) * (count + POINTS_PER_CELL),
            places=np.ascontiguousarray(places, float),
            count=len(places),
            width=places.shape[1],
            grid=self._grid,
            edges=self._edges,
            starts=self._starts,
            items=self._items,
            sorted=self._sorted,
            wanted=int(count),
            patience=int(PATIENCE[0] * count + PATIENCE[1]),
            distances=Out((len(places), count)),
            rows=Out((len(places), count), "int64"),
        )
        return distances, rows


def in_spatial_order(points: Array) -> Array:
    """The rows of (n, 3) points, block by block, so that a search finds the cache warm."""
    edges = _edges_of(points[:: sample_step(len(points), EDGE_SAMPLE)], len(points) // BLOCK_CELLS)
    cells = [each.searchsorted(values) for each, values in zip(edges, points.T)]
    blocks = np.ravel_multi_index(cells, [len(each) + 1 for each in edges])
    return np.argsort(blocks.astype(np.uint16), kind="stable")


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
