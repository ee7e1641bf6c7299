"""The search under the tolerance rule."""

import math
from dataclasses import dataclass

import numpy as np

from ...rules import Tolerance
from ..devices import Device
from ..devices.arguments import Buffer
from ..search import Search
from . import grid
from .fitting import Fitter
from .order import rays_on
from .store import Kept, Store
from .structs import SPARE, Box, Keys, Ownership
from .tables import Table, cull, first_table
from .tuples import Runs, TupleGrower
from .workers import Workers

MOST_PIECES = 32  # of one ray's traversal
CROWDED = 3  # times the intended visits per voxel, at which a slab is cut to give its parts their own grids


@dataclass(slots=True)
class Slab:
    lower: grid.Triple  # relative to the volume's centre
    upper: grid.Triple
    parent: Table
    late: bool = False  # among the last to be searched


class ToleranceJob:
    def __init__(self, search: Search, rule: Tolerance, workers: Workers) -> None:
        self.search = search
        self.rule = rule
        self.workers = workers
        frame = search.frame
        device = workers.devices[0]
        half = search.settings.box.half.tolist()
        centre = search.settings.box.centre.tolist()
        self.half, self.scale, self.reach = grid.search_units(half, centre, float(frame.tolerances.max()))
        # Every camera gets the margin of the coarsest.
        self.reaches = device.upload(
            ((frame.tolerances + (self.reach - frame.tolerances.max())) * self.scale).astype(np.float32)
        )
        self.direction = frame.direction
        self.rays_per_voxel = device.rays_per_voxel
        rays = rays_on(device, frame)
        self.table = first_table(device, search, rays, self.scale)
        self.fitter = Fitter(search, device, rays, Store(workers.room))
        self.all_visits = 0.0  # as expected
        self.grower = TupleGrower(search, workers, self.reaches, self.fitter)

    def run(self) -> list[tuple[Kept, Kept]]:
        self.workers.drain([Slab([-side for side in self.half], self.half, self.table)], self.search_slab)
        return self.fitter.found

    def search_slab(self, device: Device, slab: Slab) -> list[Slab]:
        """Find the candidates whose points lie in the slab, or cut it up if it is too large."""
        size = self.search.size
        capacity = self.workers.capacity
        sides = [high - low for low, high in zip(slab.lower, slab.upper)]
        box = Box(slab.lower, slab.upper, self.scale, self.reach)

        # 0. Keep the rays that come near, and choose the voxels.
        table = cull(device, slab.parent, box)
        if table.cameras_seen() < size:
            return []
        shape = self._shape(sides, table)
        keys = Keys(table.counts, table.stride, shape)
        share = grid.share_per_voxel(sides, shape, self.direction, self.reach)
        expected = sum(table.counts) * share * keys.voxels
        can_cut = max(sides) >= 8 * self.reach or keys.voxels > 1
        if slab.parent is self.table:  # the whole volume
            self.all_visits = expected
        wanted = expected / self.workers.visits_per_slab(self.all_visits, slab.late)
        excess = keys.excess(device, capacity)
        if can_cut and (wanted > 1.5 or excess > 1):
            return self._cut(device, slab, box, table, shape, max(wanted, excess))

        # 1. Traverse: all rays write their visits.
        most = capacity if can_cut else max(capacity, sum(table.counts))
        _, length, sums = device.counters("slab", 1, 4)
        visits = self._traverse(device, table, keys, box, min(most, int(2 * expected) + 1024), most, length)
        if visits is None:
            return self._cut(device, slab, box, table, shape, 4)
        if not visits.length:
            return []

        # 2. Sort them by camera and voxel, into runs.
        device.begin("sort")
        visits, firsts, ends = device.group(visits, length, keys)

        # 3. Reduce the runs, to see how crowded the voxels are.
        device.begin("segment")
        device.launch("measure_runs", keys.voxels // 8, firsts=firsts, ends=ends, keys=keys, needed=size, sums=sums)
        kept, total, squares, leading = device.read(sums).tolist()
        if self.rule.divisions is None and self._is_crowded(sides, table, total, squares):
            return self._cut(device, slab, box, table, shape, 8)
        self.search.tally.add(slabs=1, visits=visits.length, voxels=kept)
        self.search.grids.append((visits.length, *(n * 2 * h / side for n, h, side in zip(shape, self.half, sides))))

        # 4 to 6. Enumerate the tuples in each voxel, and fit them.
        if kept:
            ownership = Ownership(slab.lower, slab.upper, self.half, shape)
            self.grower.run(device, Runs(table, keys, box, ownership, visits, firsts, ends), leading)
        return []

    def _traverse(
        self, device: Device, table: Table, keys: Keys, box: Box, room: int, most: int, length: Buffer
    ) -> Buffer | None:
        """The visits, unless there are more than ``most``."""
        device.begin("traverse")
        widest = -(-max(table.counts) // 16) * 16
        pieces = max(
            1, min(device.width // sum(table.counts) + (device.width > 1), room // (8 * sum(table.counts)), MOST_PIECES)
        )
        while True:
            visits = device.buffer("visits", device.visit_type, room + SPARE)
            device.launch(
                "traverse_rays",
                pieces * keys.cameras * widest,
                lines=table.lines,
                counts=table.lengths,
                reaches=self.reaches,
                keys=keys,
                box=box,
                widest=widest,
                pieces=pieces,
                visits=visits,
                capacity=room,
                length=length,
            )
            count = int(device.read(length)[0])
            if count <= room:
                return visits.part(0, count)
            if room == most:
                return None
            room = min(most, 4 * room)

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
        worth_it = squares > 100 * min(self.workers.capacity, 2**19)
        return worth_it and squares > crowd * total and max(sides) > 32 * self.reach

    def _cut(self, device: Device, slab: Slab, box: Box, table: Table, shape: list[int], wanted: float) -> list[Slab]:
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
        boxes = list(grid.boxes(cuts))  # the first is searched last
        late = min(self.workers.count, len(boxes) // 3) if slab.parent is self.table else 0
        return [Slab(lower, upper, kept, slab.late or place < late) for place, (lower, upper) in enumerate(boxes)]
