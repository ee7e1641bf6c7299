"""Steps 4 to 6 of the tolerance rule: grow a slab's tuples one camera at a time, and fit them."""

from dataclasses import dataclass

import numpy as np

from ..devices import Device
from ..devices.arguments import Packed
from ..frame import Candidates
from ..search import Search
from . import structs
from .structs import SPARE, Keys
from .tables import Table
from .workers import Workers


@dataclass(slots=True)
class Runs:
    """A slab whose visits are sorted and segmented."""

    table: Table
    keys: Keys
    box: Packed
    territory: Packed
    visits: int
    count: int
    bounds: int


def read_candidates(device: Device, rows: int, fits: int, count: int, cameras: int) -> Candidates:
    return Candidates(
        device.read(rows, count * cameras, np.int32).reshape(count, cameras),
        device.read(fits, count * 4, np.float64).reshape(count, 4),
    )


class TupleGrower:
    def __init__(self, search: Search, workers: Workers, rays: int) -> None:
        self.search, self.workers, self.rays = search, workers, rays
        self.limits = structs.limits(search.settings.limits)
        self.taken_by = 0 if search.taken_by is None else workers.devices[0].upload("taken", search.taken_by)
        self.found: list[Candidates] = []
        self.fanout = 1.0  # the longest list per anchor, as last seen

    def run(self, device: Device, runs: Runs, anchors: int) -> None:
        """An *anchor* is a visit that can begin a tuple. They are taken in batches whose lists fit."""
        columns = self._gather(device, runs)
        first, capacity = 0, self.workers.capacity
        batch = max(1, int(0.7 * capacity / self.fanout))
        while first < anchors and not self.workers.stopped:
            end = min(anchors, first + batch)
            lengths = device.zeros("lengths", 8 * (2 * self.search.size - 1))
            tuples = self._enumerate(device, runs, columns, first, end, capacity, lengths)
            longest = self._fit(device, runs, tuples, capacity, lengths)
            if longest <= capacity:
                self.fanout = max(longest / (end - first), 0.25)
                first, batch = end, max(1, min(4 * batch, int(0.7 * capacity / self.fanout)))
            elif end - first > 1:
                batch = max(1, (end - first) // 4)
                self.search.tally.add()
            else:  # one ray alone has more tuples than the memory limit holds
                capacity *= 2
                self.search.tally.add(overflow=max(0, capacity - self.search.tally.counts["overflow"]))

    def _gather(self, device: Device, runs: Runs) -> tuple[int, int, Keys]:
        """Lay the visits' lines out in columns. Returns their address, pitch and keys."""
        table, keys, count = runs.table, runs.keys, runs.count
        pitch = (count + 2 * SPARE) // 16 * 16
        rows = device.buffer("packed rays", 32 * keys.cameras * table.stride)
        columns = device.buffer("columns", 24 * pitch)
        device.begin("segment")
        device.launch("pack_rows", max(table.counts), table.lines, table.address, keys, rows)
        device.launch("gather_runs", count, runs.visits, count, rows, keys, runs.box, columns, pitch)
        return columns, pitch, keys

    def _enumerate(
        self,
        device: Device,
        runs: Runs,
        columns: tuple[int, int, Keys],
        first: int,
        end: int,
        capacity: int,
        length: int,
    ) -> int:
        """Queue the chain that grows some anchors into tuples. Each list's length follows the one before."""
        size, column = self.search.size, 4 * (capacity + SPARE)
        links, balls = device.buffer("links", 2 * column), device.buffer("balls", 4 * column)
        shorter, longer = device.buffer("odd", size * column), device.buffer("even", size * column)
        last_runs = device.buffer("last runs", column)
        slab = (runs.visits, *columns, runs.box, runs.table.ids, self.taken_by)

        device.begin("enumerate")
        anchors = (runs.visits, first, end, runs.bounds, *columns, runs.box)
        device.launch("link_pairs", end - first, *anchors, size, links, capacity, length)
        for members in range(2, size + 1):
            linked = (links, length, shorter, members, int(members == size))
            length += 8
            device.launch("narrow_links", capacity, *linked, *slab, longer, balls, last_runs, capacity, length)
            shorter, longer = longer, shorter
            if members < size:
                narrowed = (balls, last_runs, length, runs.bounds, *columns, members, size)
                length += 8
                device.launch("link_tuples", capacity, *narrowed, links, capacity, length)
        return shorter

    def _fit(self, device: Device, runs: Runs, tuples: int, capacity: int, lengths: int) -> int:
        """Fit the tuples and, unless a list overflowed, keep the candidates. Returns the longest list's length."""
        size, cameras, column = self.search.size, runs.keys.cameras, 4 * (capacity + SPARE)
        rows, voxels = device.buffer("rows", cameras * column), device.buffer("last runs", column)
        kept, fits = device.buffer("kept", cameras * column), device.buffer("fits", 8 * column)
        length = lengths + 8 * (2 * size - 3)

        device.begin("fit")
        slab = (runs.visits, runs.table.ids, runs.keys)
        device.launch("name_tuples", capacity, tuples, length, capacity, size, *slab, rows, voxels)
        named = (self.rays, rows, length, cameras, self.limits, voxels, runs.territory)
        device.launch("fit_tuples", capacity, *named, kept, fits, capacity, length + 8)
        counts = device.read(lengths, 2 * size - 1, np.int64).tolist()
        if max(counts) <= capacity:
            if counts[-1]:
                self.found.append(read_candidates(device, kept, fits, counts[-1], cameras))
            self.search.tally.add(tuples=counts[-2], candidates=counts[-1])
        return max(counts)
