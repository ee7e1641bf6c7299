"""The tuples of rays that each voxel offers."""

from collections.abc import Iterator

import numpy as np

from ...checks import Array
from ...vectors import dot
from ...volumes import ROUNDING
from ..search import Tally
from .ragged import batches, changes, spread
from .segment import Visits, cameras_per_group


def near_tuples(
    visits: Visits,
    rays: Array,
    size: int,
    reach: float,
    taken_by: Array | None,
    batch: int,
    tally: Tally,
) -> Iterator[Array]:
    """Batches of tuples of ``size`` visits to one voxel, in which any two rays are within twice the
    reach.
    """

    def compatible(a: Array, b: Array) -> Array:
        a = visits.rays[a]
        b = visits.rays[b]
        normal = np.cross(rays[a, 3:6], rays[b, 3:6])
        gap = rays[a, :3] - rays[b, :3]
        sines = np.sqrt(dot(normal, normal))
        near = np.abs(dot(gap, normal)) <= 2 * reach * sines + ROUNDING * np.abs(gap).sum(axis=1)
        return near if taken_by is None else near & (taken_by[a] != taken_by[b])

    def grow(tuples: Array, owners: Array, options: Array) -> Iterator[Array]:
        """Each visit in ``options`` can join the tuple that ``owners`` names beside it."""
        longer = np.column_stack([tuples[owners], options])
        if longer.shape[1] == size:
            yield longer
            return
        # A longer tuple's own options are among its siblings, those from later cameras.
        runs = owners * visits.rig_size + visits.cameras[options]
        first = runs.searchsorted(runs, side="right")
        end = owners.searchsorted(owners, side="right")
        last_chance = visits.rig_size - (size - tuples.shape[1])
        end = np.where(visits.cameras[options] <= last_chance, end, first)
        for part in batches(end - first, batch):
            tally.add()
            parents, siblings = spread(first[part], end[part])
            kept = compatible(options[part][parents], options[siblings])
            parents = parents[kept]
            later = options[siblings[kept]]
            kept = cameras_per_group(parents, visits.cameras[later]) >= size - longer.shape[1]
            if kept.any():
                yield from grow(longer[part], parents[kept], later[kept])

    owners = changes(visits.voxels).cumsum() - 1
    yield from grow(np.empty((len(owners), 0), np.int64), owners, np.arange(len(owners)))


def every_tuple(visits: Visits, batch: int) -> Iterator[Array]:
    """Batches of rows: for each voxel, every choice of one ray from each camera that is present."""
    voxels = changes(visits.voxels).cumsum() - 1
    runs = voxels * visits.rig_size + visits.cameras

    def extend(homes: Array, rows: Array) -> Iterator[Array]:
        if rows.shape[1] == visits.rig_size:
            yield rows
            return
        wanted = homes * visits.rig_size + rows.shape[1]
        first = runs.searchsorted(wanted)
        end = runs.searchsorted(wanted, side="right")
        absent = first == end
        first[absent] = -1
        end[absent] = 0
        for part in batches(end - first, batch):
            parents, visit = spread(first[part], end[part])
            ray = np.where(visit < 0, -1, visits.rays[visit]).astype(np.int32)
            yield from extend(homes[part][parents], np.column_stack([rows[part][parents], ray]))

    homes = np.unique(voxels)
    yield from extend(homes, np.empty((len(homes), 0), np.int32))
