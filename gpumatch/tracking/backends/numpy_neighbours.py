"""The NumPy reference of kernels/tracking/neighbours.cu, with the same bits."""

import numpy as np

from ...checks import Array
from ...devices.arguments import Packed


class CellGrid(Packed):
    """The cells along each axis."""


def _edges_by_axis(grid: CellGrid, edges: Array) -> list[Array]:
    """Each axis's edges, with infinite ones at both ends."""
    cells = np.frombuffer(grid.data, np.int32)
    return [np.r_[-np.inf, each, np.inf] for each in np.split(edges, (cells - 1).cumsum()[:2])]


def _cells_of(points: Array, bounds: list[Array]) -> Array:
    along = [each[1:-1].searchsorted(values, "right") for each, values in zip(bounds, points.T)]
    return np.column_stack(along)


def sort_into_cells(points: Array, grid: CellGrid, edges: Array) -> tuple[Array, Array, Array]:
    """Where each cell's points begin, their sorted items, and the points in that order."""
    bounds = _edges_by_axis(grid, edges)
    shape = [len(each) - 1 for each in bounds]
    cells = np.ravel_multi_index(tuple(_cells_of(points, bounds).T), shape)
    order = np.argsort(cells, kind="stable")
    starts = cells[order].searchsorted(np.arange(np.prod(shape) + 1))
    return starts, (cells[order] << 32 | order).astype(np.uint64), points[order]


def _spelt_out(counts: Array) -> tuple[Array, Array]:
    """For so many entries of each owner: their owners, and their places among its own."""
    owners = np.arange(len(counts)).repeat(counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]


def _rows_in(
    low: Array, high: Array, shape: list[int], starts: Array
) -> tuple[Array, Array, Array]:
    """The owners and the rows of the sorted points in (n, 3) boxes, and each box's cost."""
    sides = high - low + 1
    boxes, places = _spelt_out(sides[:, 0] * sides[:, 1])
    x, y = low[boxes, :2].T + np.divmod(places, sides[boxes, 1])
    columns = (x * shape[1] + y) * shape[2]
    firsts = starts[columns + low[boxes, 2]]
    counts = starts[columns + high[boxes, 2] + 1] - firsts
    runs, places = _spelt_out(counts)
    return boxes[runs], firsts[runs] + places, np.bincount(boxes, counts + 1)


def find_nearest(
    places: Array,
    count: int,
    width: int,
    grid: CellGrid,
    edges: Array,
    starts: Array,
    items: Array,
    sorted: Array,
    wanted: int,
    patience: int,
) -> list[Array]:
    """The distances and the rows of the nearest points. All places widen their boxes in step."""
    bounds = _edges_by_axis(grid, edges)
    shape = [len(each) - 1 for each in bounds]
    squares = np.full((count, wanted), np.inf)
    rows = np.full((count, wanted), -1)
    scanned = np.zeros(count)
    searching = np.arange(count)
    box = np.stack([_cells_of(places, bounds)] * 2, axis=2)  # its first and last cell on each axis
    slab = box.copy()
    while len(searching):
        # 1. Offer the slab's points. Of equal ones, the earlier stays.
        owners, offered, costs = _rows_in(slab[..., 0], slab[..., 1], shape, starts)
        gaps = sorted[offered] - places[searching[owners]]
        all_owners = np.append(np.arange(len(searching)).repeat(wanted), owners)
        all_squares = np.append(squares[searching], (gaps * gaps).cumsum(axis=1)[:, -1])
        order = np.lexsort((all_squares, all_owners))
        firsts = all_owners[order].searchsorted(np.arange(len(searching)))
        best = order[firsts[:, None] + np.arange(wanted)]
        rows[searching] = np.append(rows[searching], offered)[best]
        squares[searching] = all_squares[best]
        scanned[searching] += costs

        # 2. Widen each box at its nearest face, if a nearer point may lie beyond.
        to_faces = np.column_stack(
            [
                np.abs(each[box[:, axis, side] + side] - places[searching, axis])
                for axis, each in enumerate(bounds)
                for side in range(2)
            ]
        )
        farthest = squares[searching, -1]
        goes_on = to_faces.min(axis=1) ** 2 < farthest
        goes_on &= (scanned[searching] < patience) | np.isinf(farthest)
        searching, box = searching[goes_on], box[goes_on]
        axes, sides = np.divmod(to_faces[goes_on].argmin(axis=1), 2)
        each_box = np.arange(len(box))
        box[each_box, axes, sides] += 2 * sides - 1
        slab = box.copy()
        slab[each_box, axes, 1 - sides] = box[each_box, axes, sides]
    return [np.sqrt(squares), np.append(items.astype(np.uint32).astype(int), -1)[rows]]
