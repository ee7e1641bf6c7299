"""The numpy back end: the method in plain array code, sharing none of the kernels' search.

Both rules take the paper's steps: traverse, group the visits by voxel, enumerate tuples, fit. A
slab is a range of layers along x.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...checks import MOST_DIVISIONS, Array
from ..frame import Candidates
from ..rules import SharedVoxel, Tolerance, grid_planes, visited_offsets
from ..search import Search
from . import order, ranking
from .enumerate import every_tuple, near_tuples
from .fit import fit
from .segment import Visits, group
from .traverse import traverse


@dataclass(frozen=True)
class ReferenceParameters:
    """Margins for float64's rounding, and the sizes of the arrays. None changes a match."""

    relative_margin: float = 1e-9  # of the tolerance
    coordinate_margin: float = 1e-12  # of the volume's largest coordinate
    thinnest_voxel: float = 3  # tolerances; a ray would visit a thinner one's neighbours too
    bytes_per_visit: int = 400  # with all of NumPy's intermediate arrays
    usual_memory: int = 2**27  # bytes
    smallest_batch: int = 1024  # visits; fewer spend their time in Python
    largest_batch: int = 2**21  # more gain nothing


REFERENCE = ReferenceParameters()


class Reference:
    """The ``Backend`` that the kernels are checked against."""

    name = "numpy"
    order = staticmethod(order.order_rays)
    by_votes = staticmethod(ranking.by_votes)
    propagate = staticmethod(ranking.propagate)

    def find(self, search: Search) -> Candidates:
        rule = search.settings.rule
        found = (
            _tolerance(search, rule) if isinstance(rule, Tolerance) else _shared_voxel(search, rule)
        )
        return ranking.best_first(Candidates.join(list(found), search.frame.cameras))


def _tolerance(search: Search, rule: Tolerance) -> Iterator[Candidates]:
    """The candidates under the tolerance rule, in parts."""
    box = search.settings.box
    rays = search.frame.rays
    rounding = REFERENCE.coordinate_margin * np.abs([box.lower, box.upper]).max()
    reach = rule.tolerance * (1 + REFERENCE.relative_margin) + rounding
    divisions = _divisions(search, rule)
    planes = grid_planes(box, divisions)
    for layers in _slabs(search, divisions, 0, divisions[0], 3):
        charge = _Stopwatch(search)
        numbers, cells = traverse(rays, search.chosen, planes, layers, reach)
        charge("traverse")
        visits = _group(search, numbers, np.ravel_multi_index(tuple(cells.T), divisions))
        charge("segment")
        for tuples in near_tuples(
            visits, rays, search.size, reach, search.taken_by, _batch(search), search.tally
        ):
            charge("enumerate")
            passed, points, found = fit(search.frame, visits.rows(tuples), search.settings.limits)
            # All of a candidate's rays visit the voxel that holds its point, and that voxel alone
            # keeps it.
            home = tuple(planes[axis][1:-1].searchsorted(points[:, axis]) for axis in range(3))
            owned = np.flatnonzero(
                np.ravel_multi_index(home, divisions) == visits.voxels[tuples[passed, 0]]
            )
            search.tally.add(tuples=len(tuples), candidates=len(owned))
            charge("fit")
            yield found.take(owned)


def _shared_voxel(search: Search, rule: SharedVoxel) -> Iterator[Candidates]:
    """The candidates under the shared-voxel rule, in parts."""
    rays = search.frame.rays
    offsets = visited_offsets(rule)
    planes = grid_planes(search.settings.box, rule.divisions)
    halo = int(np.abs(offsets).max())
    padded = tuple(cells + 2 * halo for cells in rule.divisions)
    tuples = [np.empty((0, search.frame.cameras), np.int32)]
    charge = _Stopwatch(search)
    for layers in _slabs(search, rule.divisions, -halo, rule.divisions[0] + halo, len(offsets)):
        crossed = range(max(0, layers.start - halo), min(rule.divisions[0], layers.stop + halo))
        numbers, cells = traverse(rays, search.chosen, planes, crossed, 0)
        numbers = np.repeat(numbers, len(offsets))
        cells = (cells[:, None] + offsets).reshape(-1, 3)
        inside = (layers.start <= cells[:, 0]) & (cells[:, 0] < layers.stop)
        charge("traverse")
        visits = _group(
            search, numbers[inside], np.ravel_multi_index(tuple(cells[inside].T + halo), padded)
        )
        charge("segment")
        for rows in every_tuple(visits, _batch(search)):
            tuples.append(_distinct(rows))
            search.tally.add(repeats=len(tuples[-1]))
        charge("enumerate")
    rows = _distinct(np.concatenate(tuples))
    search.tally.add(candidates=len(rows))
    for first in range(0, len(rows), _batch(search)):
        yield fit(search.frame, rows[first : first + _batch(search)], search.settings.limits)[2]
    charge("fit")


def _divisions(search: Search, rule: Tolerance) -> tuple[int, int, int]:
    """The user's divisions, or cubes with about two rays per camera; never voxels thinner than the
    tolerance.
    """
    sides = 2 * search.settings.box.half
    area = (sides * np.roll(sides, 1)).sum()
    edge = math.sqrt(area * search.frame.cameras / len(search.chosen))
    wanted = (
        np.array(rule.divisions)
        if rule.divisions
        else sides / max(edge, REFERENCE.thinnest_voxel * rule.tolerance)
    )
    x, y, z = (
        np.clip(np.minimum(wanted, sides / rule.tolerance), 1, MOST_DIVISIONS).astype(int).tolist()
    )
    return x, y, z


def _batch(search: Search) -> int:
    """How many visits, or tuples, are held at once."""
    visits = (search.settings.memory_limit or REFERENCE.usual_memory) // REFERENCE.bytes_per_visit
    return min(max(visits, REFERENCE.smallest_batch), REFERENCE.largest_batch)


def _slabs(
    search: Search, divisions: tuple[int, int, int], first: int, end: int, width: int
) -> Iterator[range]:
    """Ranges of layers with about a batch of visits each, if a ray visits ``width`` voxels per
    step.
    """
    search.grids.append((1, *divisions))
    step = max(
        1, 2 * _batch(search) * divisions[0] // (len(search.chosen) * sum(divisions) * width)
    )
    return (range(start, min(start + step, end)) for start in range(first, end, step))


def _group(search: Search, numbers: Array, voxels: Array) -> Visits:
    """Sort a slab's visits by voxel, and count them."""
    visits, count = group(numbers, voxels, search.frame, search.size)
    search.tally.add(slabs=1, visits=count, voxels=len(np.unique(visits.voxels)))
    return visits


def _distinct(rows: Array) -> Array:
    """One of each set of equal rows."""
    rows = rows[np.lexsort(rows.T)]
    return rows[np.diff(rows, axis=0, prepend=-2).any(axis=1)]


class _Stopwatch:
    """Charges the time since the last call to a stage."""

    def __init__(self, search: Search) -> None:
        self._seconds = search.seconds
        self._last = time.perf_counter()

    def __call__(self, stage: str) -> None:
        before = self._last
        self._last = time.perf_counter()
        self._seconds[stage] = self._seconds.get(stage, 0.0) + self._last - before
