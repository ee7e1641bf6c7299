"""The search under the tolerance rule. ``search_slab`` takes the paper's steps in order.

Its fine voxels serve any rays. ``coarse_voxel`` takes the same steps more quickly, where it can.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...devices.arguments import Buffer
from ...devices.device import Device
from ...devices.resident import buffer_on
from ..rules import Tolerance
from ..search import Search
from . import grid
from .coarse_voxel import CoarseSearch, CoarseSlab
from .culling import SlabRays, cull, first_table
from .enumerate import Runs, TupleGrower
from .fit import Fitter
from .store import Kept, Store
from .structs import Keys, Ownership, SearchBox, round_up_to_lanes
from .threads import WorkerThreads
from .visit_buffer import fill_visit_buffer, first_room


@dataclass(frozen=True)
class SlabParameters:
    """When a slab is cut, and how its traversal is shared out. These change speed only."""

    oversize: float = 1.5  # times the intended visits, beyond which a cut pays for its culling
    thinnest_to_cut: float = 8  # reaches; the halves of a thinner slab would share most rays
    thinnest_part: float = 3.9  # reaches, so that the thinnest slab just has two
    parts_after_overflow: int = 4  # its visits were not counted to the end, so this errs high
    crowded: float = 3  # times the intended visits per voxel, at which parts get their own grids
    parts_of_crowded: int = 8  # each axis is halved
    thinnest_crowded: float = 32  # reaches; in a thinner slab, finer voxels would not part the rays
    # Pairs to test per visit that the buffer holds, to repay a new traversal.
    worth_cutting: int = 100
    counted_capacity: int = 2**19  # visits; a larger buffer does not make a traversal dearer
    few_missing: float = 0.25  # of a camera's rays; with fewer, voxels are chosen as if none missed
    most_pieces: int = 32  # of one ray's traversal, so that few rays can fill a card
    visits_per_piece: int = 8  # the fewest that pay for setting a piece up


SLABS = SlabParameters()


@dataclass(slots=True)
class Slab:
    """A box of the volume that is searched at one time."""

    lower: grid.Triple  # relative to the volume's centre
    upper: grid.Triple
    parent: SlabRays
    late: bool = False  # among the last to be searched


class SortedVisits(NamedTuple):
    """A slab's visits, where each run begins and ends, and what ``measure_runs`` tells of them."""

    visits: Buffer
    firsts: Buffer
    ends: Buffer
    kept: int  # voxels
    total: int
    squares: int
    leading: int


class ToleranceJob:
    """One search, on one or more devices."""

    def __init__(self, search: Search, rule: Tolerance, workers: WorkerThreads) -> None:
        self.search = search
        self.rule = rule
        self.workers = workers
        frame = search.frame
        device = workers.devices[0]
        half = search.settings.box.half.tolist()
        centre = search.settings.box.centre.tolist()
        coarsest = max(frame.tolerances.tolist())
        self.half, self.scale, self.reach = grid.search_units(half, centre, coarsest)
        # Every camera gets the margin of the coarsest.
        reaches = frame.tolerances + (self.reach - coarsest)
        reaches = (reaches * self.scale).astype(np.float32)
        self.reaches = device.upload(reaches)
        self.direction = frame.direction
        self.rays_per_voxel = device.rays_per_voxel
        rays = buffer_on(device, frame.table)
        self.table = first_table(device, search, rays, self.scale)
        self.fitter = Fitter(search, device, rays, Store(workers.room))
        self.all_visits = 0.0  # as expected
        self.grower = TupleGrower(search, workers, self.reaches, self.fitter)
        self.coarse = None
        if rule.divisions is None and self._repays_sheets(device):
            self.coarse = CoarseSearch(search, workers, reaches, self.fitter)

    def run(self) -> list[tuple[Kept, Kept]]:
        """The rows and fits of all candidates, in parts."""
        self.workers.drain(
            [Slab([-side for side in self.half], self.half, self.table)], self.search_slab
        )
        return self.fitter.found

    def search_slab(self, device: Device, slab: Slab) -> list[Slab]:
        """Find the candidates whose points lie in the slab, or cut it up if it is too large."""
        size = self.search.size
        capacity = self.workers.capacity
        sides = [high - low for low, high in zip(slab.lower, slab.upper)]
        box = SearchBox(slab.lower, slab.upper, self.scale, self.reach)

        # 0. Keep the rays that come near, and choose the voxels.
        table = cull(device, slab.parent, box, keeps_most=self._keeps_most(slab))
        if table.cameras_seen() < size:
            return []
        if self.coarse and self.coarse.suits(table):
            parts = self._search_coarsely(device, slab, box, table)
            if parts is not None:
                return parts
        shape = self._shape(sides, table)
        keys = Keys(table.counts, table.stride, shape)
        share = grid.share_per_voxel(sides, shape, self.direction, self.reach)
        expected = sum(table.counts) * share * keys.voxels
        can_cut = max(sides) >= SLABS.thinnest_to_cut * self.reach or keys.voxels > 1
        if slab.parent is self.table:  # the whole volume
            self.all_visits = expected
        wanted = expected / self.workers.visits_per_slab(self.all_visits or math.inf, slab.late)
        excess = keys.excess(device, capacity)
        if can_cut and (wanted > SLABS.oversize or excess > 1):
            return self._cut(device, slab, box, table, shape, max(wanted, excess))

        # 1 to 3. Traverse, sort and segment.
        most = capacity if can_cut else max(capacity, sum(table.counts))
        steps = partial(self._sorted_visits, device, table, keys, box)
        found = fill_visit_buffer(device, steps, first_room(expected, most), most)
        if found is None:
            return self._cut(device, slab, box, table, shape, SLABS.parts_after_overflow)
        visits, firsts, ends, kept, total, squares, leading = found
        if not visits.length:
            return []
        if self.rule.divisions is None and self._is_crowded(sides, table, total, squares):
            return self._cut(device, slab, box, table, shape, SLABS.parts_of_crowded)
        self.search.tally.add(slabs=1, visits=visits.length, voxels=kept)
        divisions = (cells * 2 * half / side for cells, half, side in zip(shape, self.half, sides))
        self.search.grids.append((visits.length, *divisions))

        # 4 to 6. Enumerate the tuples in each voxel, and fit them.
        if kept:
            ownership = Ownership(slab.lower, slab.upper, self.half, shape)
            self.grower.run(
                device, Runs(table, keys, box, ownership, visits, firsts, ends), leading
            )
        return []

    def _repays_sheets(self, device: Device) -> bool:
        """Whether there are many rays, and each would visit many fine voxels."""
        if max(self.table.counts) < device.fewest_coarse_rays:
            return False
        sides = [2 * side for side in self.half]
        shape = self._shape(sides, self.table)
        share = grid.share_per_voxel(sides, shape, self.direction, self.reach)
        visits_per_ray = share * math.prod(shape)
        return visits_per_ray >= device.fewest_visits_for_coarse

    def _keeps_most(self, slab: Slab) -> bool:
        """Whether the slab is the whole volume, and few rays miss that."""
        fewest = min(filter(None, self.table.counts), default=0)
        return slab.parent is self.table and self.search.frame.missing < SLABS.few_missing * fewest

    def _search_coarsely(
        self, device: Device, slab: Slab, box: SearchBox, table: SlabRays
    ) -> list[Slab] | None:
        """Search a slab as one voxel. None if fine voxels must take over."""
        assert self.coarse
        lower, upper = self.scale * np.array([slab.lower, slab.upper])
        ownership = Ownership(slab.lower, slab.upper, self.half, (1, 1, 1))
        coarse = CoarseSlab(
            table,
            box,
            ownership,
            (lower + upper) / 2,
            (upper - lower) / 2,
            slab.parent is self.table,
        )
        bundles = self.coarse.bundles(device, coarse)
        for_strays = self.coarse.parts_for_strays(bundles, table)
        if for_strays is None:
            return None
        wanted = max(for_strays, self.coarse.parts_wanted(device, table))
        if wanted <= SLABS.oversize:
            return [] if self.coarse.run(device, coarse, bundles) else None
        if 2 * coarse.half.max() < SLABS.thinnest_crowded * self.reach * self.scale:
            return None
        return self._cut(device, slab, box, table, [1, 1, 1], wanted)

    def _sorted_visits(
        self, device: Device, table: SlabRays, keys: Keys, box: SearchBox, visits: Buffer
    ) -> tuple[int, SortedVisits]:
        """The steps that fill the visit buffer and order it, and the number of the visits."""
        counters, length, sums = device.counters("slab", 1, 4)

        # 1. Traverse: all rays write their visits.
        widest = round_up_to_lanes(max(table.counts))
        pieces = _pieces_per_ray(device, sum(table.counts), visits.length)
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
            capacity=visits.length,
            length=length,
        )

        # 2. Sort them by camera and voxel, into runs.
        device.begin("sort")
        visits, bounds = device.group(visits, length, keys.ray_bits, keys.runs)
        firsts = bounds.part(0, keys.runs)
        ends = bounds.part(1, keys.runs)

        # 3. Reduce the runs, to see how crowded the voxels are.
        device.begin("segment")
        device.launch(
            "measure_runs",
            keys.voxels // 8,
            firsts=firsts,
            ends=ends,
            keys=keys,
            needed=self.search.size,
            sums=sums,
        )
        count, *measures = device.read(counters).tolist()
        written = visits.part(0, min(count, visits.length))
        return count, SortedVisits(written, firsts, ends, *measures)

    def _shape(self, sides: list[float], table: SlabRays) -> list[int]:
        """A slab's voxels along each axis: the user's, or those that suit its rays."""
        if self.rule.divisions is None:
            share = self.rays_per_voxel * table.cameras_seen() / sum(table.counts)
            return grid.choose_shape(sides, share, self.direction, self.reach)
        return [
            max(1, min(round(cells * side / (2 * half)), int(side / self.reach)))
            for cells, side, half in zip(self.rule.divisions, sides, self.half)
        ]

    def _is_crowded(self, sides: list[float], table: SlabRays, total: int, squares: int) -> bool:
        """Whether the voxels are crowded, by the sum of their visits and that of the squares."""
        intended = self.rays_per_voxel * table.cameras_seen()
        crowded = squares > SLABS.crowded * intended * total
        worth_it = squares > SLABS.worth_cutting * min(
            self.workers.capacity, SLABS.counted_capacity
        )
        return crowded and worth_it and max(sides) > SLABS.thinnest_crowded * self.reach

    def _cut(
        self,
        device: Device,
        slab: Slab,
        box: SearchBox,
        table: SlabRays,
        shape: list[int],
        wanted: float,
    ) -> list[Slab]:
        """About ``wanted`` smaller slabs, which share the table of this one's rays."""
        sides = [high - low for low, high in zip(slab.lower, slab.upper)]
        lengths = [side / part for side, part in zip(sides, self.direction)]
        most = [
            max(cells, int(side / (SLABS.thinnest_part * self.reach)))
            for cells, side in zip(shape, sides)
        ]
        cuts = []
        for low, high, cells, parts in zip(
            slab.lower, slab.upper, shape, grid.choose_parts(lengths, most, wanted)
        ):
            # Keep to the user's planes.
            steps = cells if self.rule.divisions and cells >= parts else parts
            inner = (
                low + (high - low) * math.floor(i * steps / parts) / steps for i in range(1, parts)
            )
            cuts.append([low, *inner, high])
        kept = cull(device, slab.parent, box, keep_for=table.counts)
        self.search.tally.add()
        boxes = list(grid.boxes(cuts))  # the first is searched last
        late = min(self.workers.count, len(boxes) // 3) if slab.parent is self.table else 0
        return [
            Slab(lower, upper, kept, slab.late or place < late)
            for place, (lower, upper) in enumerate(boxes)
        ]


def _pieces_per_ray(device: Device, rays: int, room: int) -> int:
    """Into how many pieces each ray's traversal is cut, to give a card enough threads."""
    if device.width == 1:
        return 1
    to_fill_the_card = device.width // rays + 1
    worthwhile = room // (SLABS.visits_per_piece * rays)
    return max(1, min(to_fill_the_card, worthwhile, SLABS.most_pieces))
