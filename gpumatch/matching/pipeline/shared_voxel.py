"""The search under the shared-voxel rule: the paper's steps, one slab at a time."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...devices.arguments import Buffer
from ...devices.device import Device
from ...devices.resident import buffer_on
from ..rules import SharedVoxel, grid_planes, visited_offsets
from ..search import Search
from . import grid
from .culling import SlabRays, cull, first_table
from .fit import Fitter
from .store import Kept, Store, join, length_of, part_of
from .structs import SPARE, GridWindow, Keys, SearchBox
from .threads import WorkerThreads
from .visit_buffer import fill_visit_buffer, first_room


@dataclass(frozen=True)
class SharedVoxelParameters:
    """The sizes of slabs, and of the piles in which equal tuples meet. These change speed only."""

    fullest: float = 0.75  # the share of the visit buffer that a slab may be expected to fill
    part_fills: float = 0.5  # the share that each part of a cut slab is meant to fill
    parts_after_overflow: int = 4  # its visits were not counted to the end, so this errs high
    pile_margin: float = 1.25  # times the fewest piles that could hold all, as they are unequal
    most_piles: int = 2**16  # the kernel picks a pile from 24 bits of a hash
    tuples_per_deal: int = 256  # for each pile at least, so that piles are not dealt crumbs


SHARED_VOXEL = SharedVoxelParameters()


@dataclass(slots=True)
class VoxelSlab:
    """A block of the grid's voxels that is searched at one time."""

    first: Sequence[int]  # voxels, which reach past the grid where neighbours do
    end: Sequence[int]
    parent: SlabRays


class SharedVoxelJob:
    """One search, on one or more devices."""

    def __init__(self, search: Search, rule: SharedVoxel, workers: WorkerThreads) -> None:
        self.search = search
        self.divisions = rule.divisions
        self.workers = workers
        box = search.settings.box
        offsets = visited_offsets(rule)
        self.neighbours = len(offsets)
        self.halo = int(np.abs(offsets).max())
        self.planes = [axis.tolist() for axis in grid_planes(box, rule.divisions)]
        self.voxel = (2 * box.half / rule.divisions).tolist()
        _, self.scale, self.reach = grid.search_units(box.half.tolist(), box.centre.tolist(), 0)
        self.direction = search.frame.direction
        self.cameras = search.frame.cameras
        device = workers.devices[0]
        self.rays = buffer_on(device, search.frame.table)
        self.all_planes = device.upload(np.concatenate(self.planes))
        self.offsets = device.upload(np.append(offsets.T, [0] * SPARE).astype(np.int32))
        self.table = first_table(device, search, self.rays, self.scale)
        self.store = Store(workers.room)
        self.fitter = Fitter(search, device, self.rays, self.store)
        self.tuples: list[Kept] = []
        self.piles: list[list[Kept]] = []

    def run(self) -> list[tuple[Kept, Kept]]:
        """The rows and fits of all candidates, in parts."""
        whole = VoxelSlab(
            [-self.halo] * 3, [cells + self.halo for cells in self.divisions], self.table
        )
        self.workers.drain([whole], self.search_slab)
        # Equal tuples from different slabs must meet, so they are dealt into piles that fit a
        # device.
        tuples = sum(map(length_of, self.tuples)) / self.cameras
        piles = math.ceil(SHARED_VOXEL.pile_margin * tuples / self.workers.capacity)
        piles = min(piles, SHARED_VOXEL.most_piles)
        if piles > 1:
            self.piles = [[] for _ in range(piles)]
            self.workers.drain(
                self._handfuls(max(self.workers.capacity, SHARED_VOXEL.tuples_per_deal * piles)),
                self.deal,
            )
        self.workers.drain(
            [pile for pile in self.piles or [self.tuples] if pile], self.fit_distinct
        )
        self.search.grids.append((1, *self.divisions))
        return self.fitter.found

    def search_slab(self, device: Device, slab: VoxelSlab) -> list[VoxelSlab]:
        """Collect the tuples of the slab's voxels, or cut it up if it is too large."""
        capacity = self.workers.capacity
        shape = [high - low for low, high in zip(slab.first, slab.end)]
        lower = [planes[max(0, low - self.halo)] for planes, low in zip(self.planes, slab.first)]
        upper = [
            planes[min(len(planes) - 1, high + self.halo)]
            for planes, high in zip(self.planes, slab.end)
        ]
        box = SearchBox(lower, upper, self.scale, self.reach)

        # 0. Keep the rays that come near. Too few cameras are no reason to stop, as STM counts all
        # visits.
        table = cull(device, slab.parent, box)
        if not table.cameras_seen():
            return []
        keys = Keys(table.counts, table.stride, shape)
        sides = [high - low for low, high in zip(lower, upper)]
        share = grid.shadow(self.direction, self.voxel) / grid.shadow(self.direction, sides)
        expected = sum(table.counts) * self.neighbours * share * keys.voxels
        excess = keys.excess(device, capacity)
        if keys.voxels > 1 and (expected > SHARED_VOXEL.fullest * capacity or excess > 1):
            wanted = expected / (SHARED_VOXEL.part_fills * capacity)
            return self._cut(device, slab, box, table, max(wanted, excess))

        # 1. Traverse: all rays write the voxels that they cross, and those voxels' neighbours.
        most = capacity if keys.voxels > 1 else max(capacity, sum(table.counts) * self.neighbours)
        counters, written, distinct, kept = device.counters("slab", 1, 1, 1)
        repeated = self._cross(device, slab, table, keys, first_room(expected, most), most, written)
        if repeated is None:
            return self._cut(device, slab, box, table, SHARED_VOXEL.parts_after_overflow)
        if not (count := repeated.length):
            return []

        # 2. Sort the visits, and count a ray once per voxel.
        device.begin("sort")
        repeated = device.sort(repeated, keys.ray_bits, keys.bits)
        device.begin("segment")
        fresh = device.buffer("fresh", "int32", count)
        visits = device.buffer("distinct visits", device.visit_type, count)
        device.launch("mark_fresh", count, visits=repeated, count=count, fresh=fresh)
        device.launch(
            "drop_repeats",
            count,
            visits=repeated,
            fresh=fresh,
            ranks=device.scan("ranks", fresh),
            count=count,
            kept=visits,
            length=distinct,
        )

        # 3. Group them by voxel, and keep the voxels that enough cameras see.
        bounds = device.zeros("bounds", "int32", 2 * keys.runs)
        firsts, ends = bounds.split(keys.runs, keys.runs)
        device.launch(
            "find_runs",
            visits.length,
            visits=visits,
            length=distinct,
            keys=keys,
            firsts=firsts,
            ends=ends,
        )
        voxels = device.buffer("voxels", "int32", keys.voxels + SPARE)
        device.launch(
            "keep_voxels",
            keys.voxels,
            firsts=firsts,
            ends=ends,
            keys=keys,
            needed=self.search.size,
            voxels=voxels,
            length=kept,
        )
        _, count, voxel_count = device.read(counters).tolist()
        self.search.tally.add(slabs=1, visits=count, voxels=voxel_count)

        # 4 and 5. Expand each into its tuples, and drop the repeats.
        if voxel_count:
            self._expand(device, table, keys, visits, firsts, ends, voxels.part(0, voxel_count))
        return []

    def _cross(
        self,
        device: Device,
        slab: VoxelSlab,
        table: SlabRays,
        keys: Keys,
        room: int,
        most: int,
        length: Buffer,
    ) -> Buffer | None:
        """The visits, unless there are more than ``most``."""
        window = GridWindow.of(divisions=self.divisions, first=slab.first, halo=self.halo)

        def write(visits: Buffer) -> tuple[int, Buffer]:
            device.launch(
                "cross_voxels",
                max(table.counts),
                rays=self.rays,
                ids=table.ids,
                counts=table.lengths,
                keys=keys,
                window=window,
                planes=self.all_planes,
                offsets=self.offsets,
                neighbours=self.neighbours,
                visits=visits,
                capacity=visits.length,
                length=length,
            )
            count = int(device.read(length)[0])
            return count, visits.part(0, min(count, visits.length))

        return fill_visit_buffer(device, write, room, most)

    def _expand(
        self,
        device: Device,
        table: SlabRays,
        keys: Keys,
        visits: Buffer,
        firsts: Buffer,
        ends: Buffer,
        voxels: Buffer,
    ) -> None:
        """Keep every distinct tuple of these voxels, a buffer's worth at a time."""
        device.begin("enumerate")
        products = device.buffer("products", "int64", voxels.length)
        device.launch(
            "multiply_runs",
            voxels.length,
            firsts=firsts,
            ends=ends,
            keys=keys,
            voxels=voxels,
            count=voxels.length,
            products=products,
        )
        sums = device.scan("sums of products", products)
        total = int(device.read(sums.part(voxels.length - 1, 1))[0])
        for first in range(0, total, self.workers.capacity):
            if self.workers.stopped:
                return
            count = min(self.workers.capacity, total - first)
            rows = device.buffer("rows", "int32", keys.cameras * count)
            length = device.counters("lists", 1)[0]
            device.launch(
                "expand_voxels",
                count,
                visits=visits,
                firsts=firsts,
                run_ends=ends,
                ids=table.ids,
                keys=keys,
                voxels=voxels,
                ends=sums,
                voxel_count=voxels.length,
                first=first,
                count=count,
                rows=rows,
            )
            distinct = self._drop_equal(device, rows, length)
            count = int(device.read(length)[0])
            self.tuples.append(self.store.keep(device, distinct.part(0, count * keys.cameras)))
            self.search.tally.add(repeats=count)

    def _drop_equal(self, device: Device, rows: Buffer, length: Buffer) -> Buffer:
        """One of each set of equal rows. Their count goes into ``length``."""
        count = rows.length // self.cameras
        bits = (count + count // 2).bit_length()
        distinct = device.buffer("distinct", "int32", rows.length)
        device.launch(
            "drop_equal_rows",
            count,
            rows=rows,
            count=count,
            width=self.cameras,
            table=device.zeros("hashes", "int32", 1 << bits),
            bits=bits,
            distinct=distinct,
            length=length,
        )
        return distinct

    def _handfuls(self, tuples: int) -> list[list[Kept]]:
        """Hands over all tuples, so that each handful is freed once it is dealt."""
        handfuls: list[list[Kept]] = []
        held = tuples
        while self.tuples:
            if held >= tuples:
                handfuls.append([])
                held = 0
            handfuls[-1].append(self.tuples.pop())
            held += length_of(handfuls[-1][-1]) // self.cameras
        return handfuls

    def deal(self, device: Device, handful: list[Kept]) -> list[list[Kept]]:
        """Put each tuple on the pile that its hash names."""
        device.begin("enumerate")
        rows = join(device, handful, np.int32)
        piles = len(self.piles)
        width = self.cameras
        count = rows.length // width
        items = device.buffer("items", "uint64", count)
        starts = device.buffer("starts", "int64", piles + 1)
        dealt = device.buffer("rows", "int32", rows.length)
        device.launch(
            "deal_rows", count, rows=rows, count=count, width=width, piles=piles, items=items
        )
        items = device.sort(items, 32, 32 + piles.bit_length())
        device.launch("find_starts", count, items=items, count=count, keys=piles, starts=starts)
        device.launch(
            "take_rows",
            count,
            rows=rows,
            width=width,
            items=items,
            count=count,
            index_bits=32,
            taken=dealt,
        )
        kept = self.store.keep(device, dealt)
        for pile, (first, end) in zip(self.piles, itertools.pairwise(device.read(starts).tolist())):
            if end > first:
                pile.append(part_of(kept, first * width, (end - first) * width))
        return []

    def fit_distinct(self, device: Device, pile: list[Kept]) -> list[list[Kept]]:
        """6. Drop the tuples that several slabs found, and fit the rest."""
        device.begin("enumerate")
        lengths, distinct, passed = device.counters("lists", 1, 1)
        rows = self._drop_equal(device, join(device, pile, np.int32), distinct)
        device.begin("fit")
        kept = self.fitter.fit(device, rows, distinct, passed)
        tuples, candidates = device.read(lengths).tolist()
        found = self.fitter.lasting(device, *kept, candidates)
        self.fitter.found += found
        self.search.tally.add(candidates=tuples)
        return []

    def _cut(
        self, device: Device, slab: VoxelSlab, box: SearchBox, table: SlabRays, wanted: float
    ) -> list[VoxelSlab]:
        """About ``wanted`` smaller slabs, which share the table of this one's rays."""
        shape = [high - low for low, high in zip(slab.first, slab.end)]
        lengths = [
            cells * side / part for cells, side, part in zip(shape, self.voxel, self.direction)
        ]
        cuts = [
            [low + i * cells // parts for i in range(parts + 1)]
            for low, cells, parts in zip(
                slab.first, shape, grid.choose_parts(lengths, shape, wanted)
            )
        ]
        kept = cull(device, slab.parent, box, keep_for=table.counts)
        return [VoxelSlab(first, end, kept) for first, end in grid.boxes(cuts)]
