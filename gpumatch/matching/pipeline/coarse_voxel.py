"""Searches a slab as one coarse voxel, whose runs are ordered by where the rays lie on sheets.

This needs each camera's rays to share a centre roughly. It tests only the pairs that nearly meet,
and joins those that do so at one depth. Where it does not pay, fine voxels take over.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...devices.arguments import KEPT_STRUCTS, Buffer, Double
from ...devices.device import Device
from ..search import Search
from .batches import Batches
from .culling import SlabRays, packed_rows
from .fit import Fitter
from .sheets import LONGEST_SPAN, SHEETS, Bundles, SheetLayout, lay_out
from .store import Kept, length_of
from .structs import SPARE, DepthSearch, Keys, Ownership, SearchBox, round_up_to_lanes
from .threads import WorkerThreads


@dataclass(frozen=True)
class CoarseParameters:
    """When a slab is searched in this way, and when it is cut first. These change speed only."""

    most_groups: int = 6  # of the cameras, each of which is searched by itself
    stray: float = 4.5  # reaches, up to which a cut costs more than wider windows do
    wanted_stray: float = 3  # after a cut; it falls as the square of the slab's side
    rays_per_share: int = 2500  # that a thread searches along; fewer do not pay for the Python
    shares_each: int = 4  # of a thread, at most, so that all end together
    room: float = 3  # for a ray's partners or tuples, over the usual partners; it doubles at need
    spare_partners: int = 16  # that chance adds to a few
    most_room: float = 50  # over those, beyond which the rays are so uneven that fine voxels pay
    scratch_per_visit: int = 16  # words for each that a slab may hold, within its memory
    tuples_per_partner: float = 0.3  # a first guess, which the batches then correct


COARSE = CoarseParameters()
# As in kernels/matching/depths.cu.
NEEDS_ROOM = 1
WORD_UNITS = 128


class CoarseSlab(NamedTuple):
    """A slab's rays, and where it is."""

    table: SlabRays
    box: SearchBox
    ownership: Ownership
    centre: Array  # in search units
    half: Array
    is_whole: bool  # the volume, so that the other threads have nothing else to do


class OrderedRuns(NamedTuple):
    """The sorted visits of one group of cameras, as the kernels name them."""

    layout: SheetLayout
    sheets: Buffer
    covers: Buffer
    chords: Buffer
    spans: Buffer
    starts: Buffer
    places: Buffer
    columns: Buffer


class CoarseSearch:
    """Serves all slabs of one search. ``reaches`` are in search units."""

    def __init__(
        self, search: Search, workers: WorkerThreads, reaches: Array, fitter: Fitter
    ) -> None:
        self._search = search
        self._workers = workers
        self._reaches = reaches.astype(float)
        self._reaches_on_device = workers.devices[0].upload(reaches)
        self._fewest_rays = workers.devices[0].fewest_coarse_rays
        self._fitter = fitter
        self._batches = Batches(search, workers, fitter)
        self._room = COARSE.room
        self._equal_weights = bool((search.frame.weights == 1).all())

    def suits(self, table: SlabRays) -> bool:
        """Whether there are enough rays, in few enough groups."""
        counts = sorted(filter(None, table.counts))
        return (
            self._search.taken_by is None
            and 0 < math.comb(len(counts), self._search.size) <= COARSE.most_groups
            and counts[len(counts) // 2] >= self._fewest_rays
        )

    def parts_wanted(self, device: Device, table: SlabRays) -> float:
        """The parts to cut a slab into, for the sake of memory and the cache."""
        room = self._workers.capacity / self._search.size
        return (max(table.counts) / min(room, device.coarse_rays)) ** (3 / 2)

    def bundles(self, device: Device, slab: CoarseSlab) -> Bundles:
        table = slab.table
        sample = device.buffer("sample of lines", "float32", 6 * SHEETS.sample * len(table.counts))
        device.launch(
            "sample_lines",
            sample.length,
            lines=table.lines,
            counts=table.lengths,
            keys=_keys(table),
            size=SHEETS.sample,
            sample=sample,
        )
        lines = device.read(sample).reshape(-1, SHEETS.sample, 6)
        return Bundles(lines, slab.centre, slab.half, self._reaches.max())

    def parts_for_strays(self, bundles: Bundles, table: SlabRays) -> float | None:
        """Into how many parts a slab must be cut, or None if those would have too few rays."""
        stray = (bundles.strays / self._reaches)[np.flatnonzero(table.counts)].max()
        if stray <= COARSE.stray:
            return 1
        finer = stray / COARSE.wanted_stray
        return finer ** (3 / 2) if max(table.counts) / finer > self._fewest_rays else None

    def run(self, device: Device, slab: CoarseSlab, bundles: Bundles) -> bool:
        """Find the slab's candidates. If that proves a poor way, keep none and return False."""
        table = slab.table
        seen = np.flatnonzero(table.counts).tolist()
        if bundles.are_crowded(seen):
            return False
        groups = itertools.combinations(seen, self._search.size)
        layouts = [lay_out(bundles, cameras, table.counts, self._reaches) for cameras in groups]
        if not all(layouts):
            return False
        device.begin("segment")
        rows = packed_rows(device, table, _keys(table), self._reaches_on_device)
        found: list[tuple[Kept, Kept]] = []
        visits = 0
        for layout in filter(None, layouts):
            # 1 to 3. Traverse, sort and segment.
            runs = self._order(device, slab, rows, layout)
            visits += runs.places.length - SPARE
            # 4 to 6. Enumerate the tuples, and fit them.
            if (part := self._enumerate(device, slab, rows, runs)) is None:
                self._forget(found)
                return False
            found += part
        self._fitter.found += found
        self._search.tally.add(slabs=1, visits=visits, voxels=1)
        self._search.grids.append((max(visits, 1), *self._divisions(slab)))
        return True

    def _divisions(self, slab: CoarseSlab) -> Array:
        half = self._search.settings.box.half
        return (half / np.linalg.norm(half) / slab.half).clip(1)

    def _forget(self, found: list[tuple[Kept, Kept]]) -> None:
        self._search.tally.add(candidates=-sum(length_of(fits) // 4 for _, fits in found))

    def _order(
        self, device: Device, slab: CoarseSlab, rows: Buffer, layout: SheetLayout
    ) -> OrderedRuns:
        """Sort each further camera's rays by their place on its sheet."""
        table = slab.table
        count = len(layout.sheets)
        sheets = device.upload(layout.sheets.view(np.int32))
        room = sum(table.counts[camera] for camera in layout.sheets["cameras"][:, 1])
        covers = device.buffer("covers", "int32", 2 * count * table.stride)
        chords = device.buffer("chords", "float32", 2 * table.stride)
        visits = device.buffer("visits of cells", "uint64", room)
        length = device.counters("visits of cells", 1)[0]
        spans = device.zeros("spans", "int32", count)
        device.begin("traverse")
        device.launch(
            "cover_cells",
            max(table.counts),
            lines=table.lines,
            counts=table.lengths,
            keys=_keys(table),
            box=slab.box,
            sheets=sheets,
            count=count,
            covers=covers,
            chords=chords,
        )
        device.launch(
            "visit_cells",
            max(table.counts),
            covers=covers,
            counts=table.lengths,
            keys=_keys(table),
            sheets=sheets,
            count=count,
            spans=spans,
            visits=visits,
            capacity=room,
            length=length,
        )
        device.begin("sort")
        visits, starts = device.group(visits, length, 32, layout.runs)

        device.begin("segment")
        places = device.buffer("places", "int32", room + SPARE)
        device.launch(
            "index_cells", room, visits=visits, length=length, capacity=room, places=places
        )
        pitch = round_up_to_lanes(room + SPARE)
        columns = device.buffer("columns", "float32", 4 * pitch)
        device.launch(
            "gather_lines",
            room,
            places=places,
            starts=starts,
            rows=rows,
            box=slab.box,
            sheets=sheets,
            count=count,
            columns=columns,
            pitch=pitch,
            spans=spans,
        )
        return OrderedRuns(layout, sheets, covers, chords, spans, starts, places, columns)

    def _enumerate(
        self, device: Device, slab: CoarseSlab, rows: Buffer, runs: OrderedRuns
    ) -> list[tuple[Kept, Kept]] | None:
        """The candidates of one group of cameras, or None if its rays do not suit."""
        rays = slab.table.counts[runs.layout.sheets["cameras"][0, 0]]
        self._batches.expect(COARSE.tuples_per_partner * runs.layout.partners)
        threads = self._workers.count
        count = min(COARSE.shares_each * threads, rays // COARSE.rays_per_share)
        parts: list[list[tuple[Kept, Kept]] | None] = []

        def search(device: Device, share: range) -> list[range]:
            if None not in parts:
                parts.append(self._along(device, slab, rows, runs, share))
            return []

        if slab.is_whole and threads > 1 and count > 1:
            ends = [rays * share // count for share in range(count + 1)]
            self._workers.drain(list(itertools.starmap(range, itertools.pairwise(ends))), search)
        else:
            search(device, range(rays))
        found = [each for part in parts for each in part or ()]
        if None in parts:
            self._forget(found)
            return None
        return found

    def _along(
        self, device: Device, slab: CoarseSlab, rows: Buffer, runs: OrderedRuns, rays: range
    ) -> list[tuple[Kept, Kept]] | None:
        """The candidates along some rays of the first camera. Their room grows as they need it."""
        room = self._room
        while room <= COARSE.most_room:
            alarm = device.zeros("alarm", "int32", 1)
            search = partial(self._depth_search, device, runs.layout, room)
            chain = partial(self._chain, device, slab, rows, runs, search, alarm)
            found, is_whole = self._batches.run(device, rays, device.coarse_list, chain, [alarm])
            if is_whole:
                self._room = max(self._room, room)
                return found
            self._forget(found)
            if device.read(alarm)[0] != NEEDS_ROOM:
                break
            room *= 2
        return None

    def _depth_search(
        self, device: Device, layout: SheetLayout, room_over_usual: float, rays: int
    ) -> tuple[DepthSearch, Buffer]:
        """How threads search along so many rays, and their scratch memory."""
        size = self._search.size
        room = round_up_to_lanes(
            int(room_over_usual * (layout.partners + COARSE.spare_partners)) + 1
        )
        table_words = round_up_to_lanes(layout.deepest // WORD_UNITS + 2 * SPARE)
        columns = 2 * size + 2 * (size - 1)
        words = 3 * table_words + columns * (room + SPARE) + round_up_to_lanes(size)
        most = min(device.scratch_words, COARSE.scratch_per_visit * self._workers.capacity)
        workers = max(1, min(rays, device.width, most // words))
        search = DepthSearch.of(
            per_unit=1 / layout.unit, size=size, room=room, table_words=table_words, workers=workers
        )
        return search, device.buffer("scratch", "int32", workers * words)

    def _chain(
        self,
        device: Device,
        slab: CoarseSlab,
        rows: Buffer,
        runs: OrderedRuns,
        search_along: Callable[[int], tuple[DepthSearch, Buffer]],
        alarm: Buffer,
        batch: range,
        capacity: int,
        lengths: list[Buffer],
    ) -> tuple[Buffer, Buffer]:
        """A ``batches.Chain``."""
        size = self._search.size
        step = capacity + SPARE
        tuples, kept = (device.buffer(name, "int32", size * step) for name in ("odd", "even"))
        depths = device.buffer("depths", "float32", step)
        search, scratch = search_along(len(batch))
        device.begin("enumerate")
        device.launch(
            "meet_along_rays",
            len(batch),
            rows=rows,
            counts=slab.table.lengths,
            keys=_keys(slab.table),
            box=slab.box,
            first=batch.start,
            end=batch.stop,
            sheets=runs.sheets,
            covers=runs.covers,
            chords=runs.chords,
            spans=runs.spans,
            starts=runs.starts,
            places=runs.places,
            columns=runs.columns,
            pitch=runs.columns.length // 4,
            search=search,
            scratch=scratch,
            alarm=alarm,
            tuples=tuples,
            depths=depths,
            capacity=capacity,
            length=lengths[-3],
        )
        largest = (LONGEST_SPAN / 2 + 1) * runs.layout.unit + self._reaches.max()
        device.launch(
            "narrow_at_depths",
            capacity,
            tuples=tuples,
            depths=depths,
            tuple_count=lengths[-3],
            size=size,
            finished=int(self._equal_weights),
            rows=rows,
            box=slab.box,
            largest=Double(largest),
            kept=kept,
            capacity=capacity,
            length=lengths[-2],
        )
        return self._fitter.fit_places(
            device, kept, slab.table, _keys(slab.table), lengths, slab.ownership
        )


def _keys(table: SlabRays) -> Keys:
    """The keys for the coarse kernels, which take only the table's layout from them."""
    return _one_voxel(tuple(table.counts), table.stride)


@lru_cache(KEPT_STRUCTS)
def _one_voxel(counts: tuple[int, ...], stride: int) -> Keys:
    return Keys(counts, stride, (1, 1, 1))
