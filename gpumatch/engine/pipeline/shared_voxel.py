"""The search under the shared-voxel rule: the paper's steps, one slab at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...rules import SharedVoxel, grid_planes, visited_offsets
from ..devices import Device
from ..devices.arguments import Packed
from ..frame import Candidates
from ..search import Search
from . import grid, structs
from .structs import SPARE, Keys
from .tables import Table, cull, first_table
from .tuples import read_candidates
from .workers import Workers


@dataclass(slots=True)
class Slab:
    first: Sequence[int]  # voxels, which reach past the grid where neighbours do
    end: Sequence[int]
    parent: Table


class SharedVoxelJob:
    def __init__(self, search: Search, rule: SharedVoxel, workers: Workers) -> None:
        self.search, self.divisions, self.workers = search, rule.divisions, workers
        box, offsets = search.settings.box, visited_offsets(rule)
        self.neighbours, self.halo = len(offsets), int(np.abs(offsets).max())
        self.planes = [axis.tolist() for axis in grid_planes(box, rule.divisions)]
        self.voxel = (2 * box.half / rule.divisions).tolist()
        _, self.scale, self.reach = grid.search_units(box.half.tolist(), box.centre.tolist(), 0)
        self.direction = grid.mean_direction(search)
        self.limits = structs.limits(search.settings.limits)
        device = workers.devices[0]
        self.rays = device.upload("rays", search.frame.rays)
        self.on_device = (
            device.upload("planes", np.concatenate(self.planes)),
            device.upload("offsets", np.append(offsets.T, [0] * SPARE).astype(np.int32)),
        )
        self.table = first_table(device, search, self.rays, self.scale)
        self.tuples: list[Array] = []
        self.found: list[Candidates] = []

    def run(self) -> Candidates:
        whole = Slab([-self.halo] * 3, [cells + self.halo for cells in self.divisions], self.table)
        self.workers.drain([whole], self.search_slab)
        self.workers.drain(self._deal_tuples(), self.fit_distinct)
        self.search.grids.append((1, *self.divisions))
        return Candidates.join(self.found, self.search.frame.cameras)

    def search_slab(self, device: Device, slab: Slab) -> list[Slab]:
        """Collect the tuples of the slab's voxels, or cut it up if it is too large."""
        capacity = self.workers.capacity
        shape = [high - low for low, high in zip(slab.first, slab.end)]
        lower = [planes[max(0, low - self.halo)] for planes, low in zip(self.planes, slab.first)]
        upper = [planes[min(len(planes) - 1, high + self.halo)] for planes, high in zip(self.planes, slab.end)]
        box = structs.box(lower, upper, self.scale, self.reach)

        # 0. Keep the rays that come near. Too few cameras are no reason to stop, as STM counts all visits.
        table = cull(device, slab.parent, box)
        if not table.cameras_seen():
            return []
        keys = Keys(table.counts, table.stride, shape)
        sides = [high - low for low, high in zip(lower, upper)]
        share = grid.shadow(self.direction, self.voxel) / grid.shadow(self.direction, sides)
        expected = sum(table.counts) * self.neighbours * share * keys.voxels
        if keys.voxels > 1 and (expected > 0.75 * capacity or keys.excess(capacity) > 1):
            return self._cut(device, slab, box, table, max(2 * expected / capacity, keys.excess(capacity)))

        # 1. Traverse: all rays write the voxels that they cross, and those voxels' neighbours.
        device.begin("traverse")
        room = capacity if keys.voxels > 1 else max(capacity, sum(table.counts) * self.neighbours)
        visits, counters = device.buffer("visits", 4 * (room + SPARE)), device.zeros("counters", 24)
        window = structs.window(self.divisions, slab.first, self.halo)
        inputs = (self.rays, table.ids, table.address, keys, window, *self.on_device, self.neighbours)
        device.launch("cross_voxels", max(table.counts), *inputs, visits, room, counters)
        count = int(device.read(counters, 1, np.int64)[0])
        if count > room:
            return self._cut(device, slab, box, table, 4)
        if not count:
            return []

        # 2. Sort the visits, and count a ray once per voxel.
        device.begin("sort")
        repeated = device.sort(visits, count, keys.ray_bits, keys.bits)
        device.begin("segment")
        fresh, visits = device.buffer("fresh", 4 * count), device.buffer("distinct visits", 4 * count)
        device.launch("mark_fresh", count, repeated, count, fresh)
        ranks = device.scan("ranks", fresh, count, np.int32)
        device.launch("drop_repeats", count, repeated, fresh, ranks, count, visits, counters + 8)

        # 3. Group them by voxel, and keep the voxels that enough cameras see.
        bounds, voxels = (device.zeros("bounds", 8 * keys.runs), device.buffer("voxels", 4 * (keys.voxels + SPARE)))
        device.launch("find_runs", count, visits, counters + 8, keys, bounds)
        device.launch("keep_voxels", keys.voxels, bounds, keys, self.search.size, voxels, counters + 16)
        count, kept = device.read(counters + 8, 2, np.int64).tolist()
        self.search.tally.add(slabs=1, visits=count, voxels=kept)

        # 4 and 5. Expand each into its tuples, and drop the repeats.
        if kept:
            self._expand(device, (visits, bounds, table.ids, keys, voxels), kept)
        return []

    def _expand(self, device: Device, runs: tuple[int, int, int, Keys, int], kept: int) -> None:
        _, bounds, _, keys, voxels = runs
        device.begin("enumerate")
        products = device.buffer("products", 8 * kept)
        device.launch("multiply_runs", kept, bounds, keys, voxels, kept, products)
        ends = device.scan("ends", products, kept, np.int64)
        total = int(device.read(ends + 8 * (kept - 1), 1, np.int64)[0])
        for first in range(0, total, self.workers.capacity):
            if self.workers.stopped:
                return
            count = min(self.workers.capacity, total - first)
            rows = device.buffer("rows", 4 * keys.cameras * count)
            device.launch("expand_voxels", count, *runs, ends, kept, first, count, rows)
            distinct, length = self._drop_equal(device, rows, count)
            count = int(device.read(length, 1, np.int64)[0])
            self.tuples.append(device.read(distinct, count * keys.cameras, np.int32).reshape(count, -1))
            self.search.tally.add(repeats=count)

    def _drop_equal(self, device: Device, rows: int, count: int) -> tuple[int, int]:
        """Where the distinct rows will be, and their count followed by a spare counter."""
        cameras, bits = self.search.frame.cameras, (count + count // 2).bit_length()
        distinct, length = device.buffer("distinct", 4 * cameras * count), device.zeros("lengths", 16)
        device.launch(
            "drop_equal_rows", count, rows, count, cameras, device.zeros("hashes", 4 << bits), bits, distinct, length
        )
        return distinct, length

    def _deal_tuples(self) -> list[list[Array]]:
        """Deal all slabs' tuples into piles that fit a device, with equal tuples in the same pile."""
        count = min(2**16 - 1, math.ceil(1.25 * sum(map(len, self.tuples)) / self.workers.capacity))
        piles: list[list[Array]] = [[] for _ in range(count)]
        while self.tuples:  # a handful at a time, so that they are never all held twice
            handful, held = [], 0
            while self.tuples and held < max(self.workers.capacity, 256 * count):
                handful.append(self.tuples.pop())
                held += len(handful[-1])
            rows = np.concatenate(handful)
            number = (sum(rows.T) % count).astype(np.uint16)  # type: ignore[union-attr]
            rows = rows.take(number.argsort(kind="stable"), axis=0)
            for pile, part in zip(piles, np.split(rows, np.bincount(number).cumsum()[:-1])):
                pile.append(part)
        return [pile for pile in piles if any(map(len, pile))]

    def fit_distinct(self, device: Device, parts: list[Array]) -> list[list[Array]]:
        """6. Drop the tuples that several slabs found, and fit the rest."""
        pile = np.concatenate(parts)
        count, cameras = pile.shape
        device.begin("enumerate")
        rows, length = self._drop_equal(device, device.upload("pile", pile), count)
        device.begin("fit")
        kept, fits = device.buffer("rows", 4 * cameras * count), device.buffer("fits", 32 * count)
        tuples = (self.rays, rows, length, cameras, self.limits, 0, structs.NO_TERRITORY)
        device.launch("fit_tuples", count, *tuples, kept, fits, count, length + 8)
        distinct, passed = device.read(length, 2, np.int64).tolist()
        if passed:
            self.found.append(read_candidates(device, kept, fits, passed, cameras))
        self.search.tally.add(candidates=distinct)
        return []

    def _cut(self, device: Device, slab: Slab, box: Packed, table: Table, wanted: float) -> list[Slab]:
        shape = [high - low for low, high in zip(slab.first, slab.end)]
        lengths = [cells * side / part for cells, side, part in zip(shape, self.voxel, self.direction)]
        cuts = [
            [low + i * cells // parts for i in range(parts + 1)]
            for low, cells, parts in zip(slab.first, shape, grid.choose_parts(lengths, shape, wanted))
        ]
        kept = cull(device, slab.parent, box, keep_for=table.counts)
        return [Slab(first, end, kept) for first, end in grid.boxes(cuts)]
