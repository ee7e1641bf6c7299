"""Searches a slab as one coarse voxel, whose runs are ordered by where the rays lie on sheets.

This needs each camera's rays to share a centre roughly. It tests only the pairs that nearly meet,
and looks the other cameras' rays up. Where it does not pay, fine voxels take over.
"""

import itertools
import math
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
from .sheets import SHEET, SHEETS, Bundles, SheetLayout, lay_out
from .store import Kept, length_of
from .structs import SPARE, Keys, Ownership, SearchBox, round_up_to_lanes
from .threads import WorkerThreads
from .visit_buffer import first_room


@dataclass(frozen=True)
class CoarseParameters:
    """When a slab is searched in this way, and when it is cut first. These change speed only."""

    most_groups: int = 6  # of the cameras, each of which is searched by itself
    stray: float = 4.5  # reaches, up to which a cut costs more than wider windows do
    wanted_stray: float = 3  # after a cut; it falls as the square of the slab's side
    visits_per_ray: float = 4  # that there must be room for
    rays_per_thread: int = 2500  # of a camera; fewer do not pay for a slab of their own
    outlier: float = 5  # the widest window over the usual one, beyond which all would be slow


COARSE = CoarseParameters()
SHEET_WORDS = SHEET.itemsize // 4
UNITS_OF_ROUNDING = 2  # that every stray includes


class CoarseSlab(NamedTuple):
    """A slab's rays, and where it is."""

    table: SlabRays
    box: SearchBox
    ownership: Ownership
    centre: Array  # in search units
    half: Array


class OrderedRuns(NamedTuple):
    """The sorted visits of one group of cameras, as the kernels name them."""

    layout: SheetLayout
    sheets: Buffer
    visits: Buffer
    starts: Buffer
    places: Buffer
    marks: Buffer
    spans: Buffer
    columns: Buffer
    length: int  # of the visits
    leading: int  # those of the first sheet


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
        self._equal_weights = bool((search.frame.weights == 1).all())

    def suits(self, table: SlabRays) -> bool:
        """Whether there are enough rays, in few enough groups."""
        counts = sorted(filter(None, table.counts))
        return (
            self._search.taken_by is None
            and 0 < math.comb(len(counts), self._search.size) <= COARSE.most_groups
            and counts[len(counts) // 2] >= self._fewest_rays
        )

    def parts_wanted(self, device: Device, table: SlabRays, is_whole: bool) -> float:
        """The parts to cut a slab into, for the sake of memory, the cache and the other threads."""
        rays = max(table.counts)
        room = self._workers.capacity / (COARSE.visits_per_ray * self._search.size)
        parts = (rays / min(room, device.coarse_rays)) ** (3 / 2)
        if is_whole and self._workers.count > 1:
            parts = max(parts, min(self._workers.count, (rays / COARSE.rays_per_thread) ** (3 / 2)))
        return parts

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
        too_large = device.zeros("too large", "int32", 1)
        found: list[tuple[Kept, Kept]] = []
        visits = 0
        is_whole = True
        for layout in filter(None, layouts):
            # 1 to 3. Traverse, sort and segment.
            runs = self._order(device, slab, rows, layout)
            if runs is None:
                is_whole = False
                break
            visits += runs.length
            # 4 to 6. Enumerate the tuples, and fit them.
            self._batches.fanout = max(self._batches.fanout, layout.pairs_per_ray)
            chain = partial(self._chain, device, slab, rows, runs, too_large)
            part, is_whole = self._batches.run(
                device, runs.leading, device.coarse_list, chain, [too_large]
            )
            found += part
            if not is_whole:
                break

        if not is_whole:
            self._search.tally.add(candidates=-sum(length_of(fits) // 4 for _, fits in found))
            return False
        self._fitter.found += found
        self._search.tally.add(slabs=1, visits=visits, voxels=1)
        self._search.grids.append((max(visits, 1), *self._divisions(slab)))
        return True

    def _divisions(self, slab: CoarseSlab) -> Array:
        half = self._search.settings.box.half
        return (half / np.linalg.norm(half) / slab.half).clip(1)

    def _order(
        self, device: Device, slab: CoarseSlab, rows: Buffer, layout: SheetLayout
    ) -> OrderedRuns | None:
        """None if some rays stray much farther than the sample has shown."""
        table = slab.table
        size = self._search.size
        sheets = device.upload(layout.sheets.view(np.int32))
        room = first_room(layout.visits, self._workers.capacity)
        visits = device.buffer("visits of cells", "uint64", room)
        marks = device.buffer("marks", "int32", len(table.counts) * table.stride)
        length = device.counters("visits of cells", 1)[0]
        spans = device.zeros("spans", "int32", size)
        device.begin("traverse")
        device.launch(
            "visit_cells",
            max(table.counts),
            rows=rows,
            counts=table.lengths,
            keys=_keys(table),
            box=slab.box,
            sheets=sheets,
            size=size,
            marks=marks,
            spans=spans,
            visits=visits,
            capacity=room,
            length=length,
        )
        device.begin("sort")
        visits, starts = device.group(visits, length, 32, layout.runs)
        second_sheet = starts.part(int(layout.sheets["columns"][0]), 1)
        read = device.collect_together(length, second_sheet, spans)
        count, leading, _, widest, *strays = (value for each in read for value in each.tolist())
        usual = layout.sheets["stretch"][2:] * layout.sheets["distance"][2:] + UNITS_OF_ROUNDING
        if (
            count > room
            or widest > COARSE.outlier * layout.window
            or (strays > usual * COARSE.outlier).any()
        ):
            return None

        device.begin("segment")
        places = device.buffer("places", "int32", count + SPARE)
        sorted_marks = device.buffer("sorted marks", "int32", count + SPARE)
        device.launch(
            "index_cells",
            count,
            visits=visits,
            count=count,
            marks=marks,
            places=places,
            sorted_marks=sorted_marks,
        )
        pitch = round_up_to_lanes(
            sum(table.counts[each] for each in layout.sheets["camera"][:2]) + SPARE
        )
        columns = device.buffer("columns", "float32", 6 * pitch)
        device.launch(
            "gather_lines",
            pitch,
            places=places,
            count=starts.part(2 * int(layout.sheets["columns"][0]), 1),
            rows=rows,
            box=slab.box,
            columns=columns,
            pitch=pitch,
        )
        return OrderedRuns(
            layout, sheets, visits, starts, places, sorted_marks, spans, columns, count, leading
        )

    def _chain(
        self,
        device: Device,
        slab: CoarseSlab,
        rows: Buffer,
        runs: OrderedRuns,
        too_large: Buffer,
        batch: range,
        capacity: int,
        lengths: list[Buffer],
    ) -> tuple[Buffer, Buffer]:
        """A ``batches.Chain``. Pairs need no links, so the first length stays zero."""
        size = self._search.size
        step = capacity + SPARE
        reaches = self._reaches[runs.layout.sheets["camera"]].tolist()
        largest = Double(runs.layout.largest)
        links = device.buffer("links", "int32", 2 * step)
        tuples, longer = (device.buffer(name, "int32", size * step) for name in ("odd", "even"))
        balls, next_balls = (
            device.buffer(name, "float32", 4 * step) for name in ("balls", "next balls")
        )
        device.begin("enumerate")
        device.launch(
            "pair_in_windows",
            len(batch),
            visits=runs.visits,
            first=batch.start,
            end=batch.stop,
            starts=runs.starts,
            places=runs.places,
            marks=runs.marks,
            spans=runs.spans,
            cells=int(runs.layout.sheets["columns"][0]),
            columns=runs.columns,
            pitch=runs.columns.length // 6,
            box=slab.box,
            allowance=Double(reaches[0] ** 2 + reaches[1] ** 2),
            largest=largest,
            too_large=too_large,
            longer=tuples,
            balls=balls,
            capacity=capacity,
            length=lengths[1],
        )
        for members in range(2, size):
            tuple_count, link_count, longer_count = lengths[2 * members - 3 : 2 * members]
            device.launch(
                "link_in_cells",
                capacity,
                balls=balls,
                tuples=tuple_count,
                own_sheet=runs.sheets.part(SHEET_WORDS * members, SHEET_WORDS),
                stray=runs.spans.part(members, 1),
                reach=Double(reaches[members]),
                starts=runs.starts,
                marks=runs.marks,
                links=links,
                capacity=capacity,
                length=link_count,
            )
            device.launch(
                "narrow_in_balls",
                capacity,
                links=links,
                link_count=link_count,
                shorter=tuples,
                shorter_balls=balls,
                size=members + 1,
                finished=int(members + 1 == size and self._equal_weights),
                places=runs.places,
                rows=rows,
                box=slab.box,
                largest=largest,
                longer=longer,
                balls=next_balls,
                capacity=capacity,
                length=longer_count,
            )
            tuples, longer = longer, tuples
            balls, next_balls = next_balls, balls
        return self._fitter.fit_places(
            device, tuples, slab.table, _keys(slab.table), lengths, slab.ownership
        )


def _keys(table: SlabRays) -> Keys:
    """The keys for the coarse kernels, which take only the table's layout from them."""
    return _one_voxel(tuple(table.counts), table.stride)


@lru_cache(KEPT_STRUCTS)
def _one_voxel(counts: tuple[int, ...], stride: int) -> Keys:
    return Keys(counts, stride, (1, 1, 1))
