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
        device.begin("segment")
        pitch = (runs.count + 2 * SPARE) // 16 * 16
        columns = device.buffer("columns", 24 * pitch)
        device.launch(
            "gather_runs",
            runs.count,
            runs.visits,
            runs.count,
            runs.table.lines,
            runs.keys,
            runs.box,
            columns,
            pitch,
        )
        first, capacity = 0, self.workers.capacity
        batch = max(1, int(0.7 * capacity / self.fanout))
        while first < anchors and not self.workers.stopped:
            end = min(anchors, first + batch)
            longest = self._grow(device, runs, columns, pitch, first, end, capacity)
            if longest <= capacity:
                self.fanout = max(longest / (end - first), 0.25)
                first, batch = end, max(1, min(4 * batch, int(0.7 * capacity / self.fanout)))
            elif end - first > 1:
                batch = max(1, (end - first) // 4)
                self.search.tally.add()
            else:  # one ray alone has more tuples than the memory limit holds
                self.search.tally.add(list=max(0, 2 * capacity - self.search.tally.counts["list"]))
                capacity *= 2

    def _grow(
        self, device: Device, runs: Runs, columns: int, pitch: int, first: int, end: int, capacity: int
    ) -> int:
        """Queue the whole chain for some anchors, and return the length of its longest list."""
        size, keys, visits, ids = self.search.size, runs.keys, runs.visits, runs.table.ids
        column = 4 * (capacity + SPARE)
        links, balls, last_runs = (
            device.buffer("links", 2 * column),
            device.buffer("balls", 4 * column),
            device.buffer("last", column),
        )
        shorter, longer = device.buffer("odd", size * column), device.buffer("even", size * column)
        sorted_lines = (runs.bounds, columns, pitch, keys)

        device.begin("enumerate")
        lengths = length = device.zeros("lengths", 8 * (2 * size - 1))
        device.launch(
            "link_pairs",
            end - first,
            visits,
            first,
            end,
            *sorted_lines,
            runs.box,
            size,
            links,
            capacity,
            length,
        )
        for members in range(2, size + 1):
            inputs = (
                links,
                length,
                shorter,
                members,
                visits,
                columns,
                pitch,
                keys,
                runs.box,
                ids,
                self.taken_by,
            )
            length += 8
            device.launch("narrow_links", capacity, *inputs, longer, balls, last_runs, capacity, length)
            shorter, longer = longer, shorter
            if members < size:
                inputs = (balls, last_runs, length, *sorted_lines, size - members)  # type: ignore[assignment]
                length += 8
                device.launch("link_tuples", capacity, *inputs, links, capacity, length)

        device.begin("fit")
        rows, kept = (
            device.buffer("rows", keys.cameras * column),
            device.buffer("kept", keys.cameras * column),
        )
        fits = device.buffer("fits", 8 * column)
        voxels = last_runs
        device.launch(
            "name_tuples", capacity, shorter, length, capacity, size, visits, ids, keys, rows, voxels
        )
        tuples = (self.rays, rows, length, keys.cameras, self.limits, voxels, runs.territory)
        device.launch("fit_tuples", capacity, *tuples, kept, fits, capacity, length + 8)

        counts = device.read(lengths, 2 * size - 1, np.int64).tolist()
        if max(counts) <= capacity:
            if counts[-1]:
                self.found.append(read_candidates(device, kept, fits, counts[-1], keys.cameras))
            self.search.tally.add(links=sum(counts[:-1:2]), tuples=counts[-2], candidates=counts[-1])
        return int(max(counts))
