"""The search under the tolerance rule."""

import math
from dataclasses import dataclass

import numpy as np

from ...rules import Tolerance
from ..devices import Device
from ..devices.arguments import Packed
from ..frame import Candidates
from ..search import Search
from . import grid, structs
from .structs import SPARE, Keys
from .tables import Table, cull, first_table
from .tuples import Runs, TupleGrower
from .workers import Workers

CROWDED = 3  # times the intended visits per voxel, at which a slab is cut to give its parts their own grids


@dataclass(slots=True)
class Slab:
    lower: grid.Triple  # relative to the volume's centre
    upper: grid.Triple
    parent: Table


class ToleranceJob:
    def __init__(self, search: Search, rule: Tolerance, workers: Workers) -> None:
        self.search, self.rule, self.workers = search, rule, workers
        box = search.settings.box
        self.half, self.scale, self.reach = grid.search_units(box.half.tolist(), box.centre.tolist(), rule.tolerance)
        self.direction = grid.mean_direction(search)
        device = workers.devices[0]
        self.rays_per_voxel = device.rays_per_voxel
        rays = device.upload("rays", search.frame.rays)
        self.table = first_table(device, search, rays, self.scale)
        self.grower = TupleGrower(search, workers, rays)

    def run(self) -> Candidates:
        self.workers.drain([Slab([-side for side in self.half], self.half, self.table)], self.search_slab)
        return Candidates.join(self.grower.found, self.search.frame.cameras)

    def search_slab(self, device: Device, slab: Slab) -> list[Slab]:
        """Find the candidates whose points lie in the slab, or cut it up if it is too large."""
        size, capacity = self.search.size, self.workers.capacity
        sides = [high - low for low, high in zip(slab.lower, slab.upper)]
        box = structs.box(slab.lower, slab.upper, self.scale, self.reach)

        # 0. Keep the rays that come near, and choose the voxels.
        table = cull(device, slab.parent, box)
        if table.cameras_seen() < size:
            return []
        shape = self._shape(sides, table)
        keys = Keys(table.counts, table.stride, shape)
        share = grid.share_per_voxel(sides, shape, self.direction, self.reach)
        expected = sum(table.counts) * share * keys.voxels
        can_cut = max(sides) >= 8 * self.reach or keys.voxels > 1
        if can_cut and (expected > 0.75 * capacity or keys.excess(capacity) > 1):
            return self._cut(device, slab, box, table, shape, max(2 * expected / capacity, keys.excess(capacity)))

        # 1. Traverse: all rays write their visits.
        device.begin("traverse")
        room = capacity if can_cut else max(capacity, sum(table.counts))
        visits, counters = device.buffer("visits", 4 * (room + SPARE)), device.zeros("counters", 40)
        device.launch("traverse_rays", max(table.counts), table.lines, table.address, keys, box, visits, room, counters)
        count = int(device.read(counters, 1, np.int64)[0])
        if count > room:
            return self._cut(device, slab, box, table, shape, 4)
        if not count:
            return []

        # 2. Sort them by camera and voxel.
        device.begin("sort")
        visits = device.sort(visits, count, keys.ray_bits, keys.bits)

        # 3. Segment them into runs, and reduce the runs to see how crowded the voxels are.
        device.begin("segment")
        bounds, voxels = (device.zeros("bounds", 8 * keys.runs), device.buffer("voxels", 4 * (keys.voxels + SPARE)))
        device.launch("find_runs", count, visits, counters, keys, bounds)
        device.launch("keep_voxels", keys.voxels, bounds, keys, size, voxels, counters + 8)
        device.launch("sum_visits", keys.voxels, bounds, keys, voxels, counters + 8, counters + 16)
        device.launch("count_before", 1, visits, count, keys, keys.cameras - size + 1, counters + 32)
        _, kept, total, squares, anchors = device.read(counters, 5, np.int64).tolist()
        if self.rule.divisions is None and self._is_crowded(sides, table, total, squares):
            return self._cut(device, slab, box, table, shape, 8)
        self.search.tally.add(slabs=1, visits=count, voxels=kept)
        self.search.grids.append((count, *(n * 2 * h / side for n, h, side in zip(shape, self.half, sides))))

        # 4 to 6. Enumerate the tuples in each voxel, and fit them.
        if kept:
            territory = structs.territory(slab.lower, slab.upper, self.half, shape)
            self.grower.run(device, Runs(table, keys, box, territory, visits, count, bounds), anchors)
        return []

    def _shape(self, sides: list[float], table: Table) -> list[int]:
        if self.rule.divisions is None:
            share = self.rays_per_voxel * table.cameras_seen() / sum(table.counts)
            return grid.choose_shape(sides, share, self.direction, self.reach)
        return [
            max(1, min(round(cells * side / (2 * half)), int(side / self.reach)))
            for cells, side, half in zip(self.rule.divisions, sides, self.half)
        ]

    def _is_crowded(self, sides: list[float], table: Table, total: int, squares: int) -> bool:
        crowd = CROWDED * self.rays_per_voxel * table.cameras_seen()
        worth_it = squares > 100 * self.workers.capacity
        return worth_it and squares > crowd * total and max(sides) > 32 * self.reach

    def _cut(
        self, device: Device, slab: Slab, box: Packed, table: Table, shape: list[int], wanted: float
    ) -> list[Slab]:
        sides = [high - low for low, high in zip(slab.lower, slab.upper)]
        lengths = [side / part for side, part in zip(sides, self.direction)]
        most = [max(cells, int(side / (3.9 * self.reach))) for cells, side in zip(shape, sides)]
        cuts = []
        for low, high, cells, parts in zip(slab.lower, slab.upper, shape, grid.choose_parts(lengths, most, wanted)):
            steps = cells if self.rule.divisions and cells >= parts else parts  # keep to the user's planes
            inner = (low + (high - low) * math.floor(i * steps / parts) / steps for i in range(1, parts))
            cuts.append([low, *inner, high])
        kept = cull(device, slab.parent, box, keep_for=table.counts)
        self.search.tally.add()
        return [Slab(lower, upper, kept) for lower, upper in grid.boxes(cuts)]
