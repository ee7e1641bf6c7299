"""Steps 4 to 6 of the tolerance rule: grow a slab's tuples one camera at a time, and fit them."""

from dataclasses import dataclass

import numpy as np

from ...devices.arguments import ABSENT, Buffer
from ...devices.device import Device
from ..search import Search
from .culling import SlabRays
from .fit import Fitter
from .structs import SPARE, Keys, Ownership, SearchBox, round_up_to_lanes
from .threads import WorkerThreads


@dataclass(frozen=True)
class BatchParameters:
    """How many visits begin tuples at once. The *fanout* is the longest list per such visit."""

    # The share of its lists that a batch is meant to fill; an overflow repeats it.
    full: float = 0.7
    shortest_list: int = 1024  # entries; less would save nothing
    first_fanout: float = 2  # about that of a voxel of the intended size
    least_fanout: float = 0.25  # so that an empty stretch does not make the next batch huge
    fanout_decay: float = 0.5  # the most that the estimate falls in one batch, for the same reason
    growth: int = 4  # of a batch after a success, and of its lists after an overflow


BATCHES = BatchParameters()


@dataclass(slots=True)
class Runs:
    """A slab whose visits are sorted and segmented."""

    table: SlabRays
    keys: Keys
    box: SearchBox
    ownership: Ownership
    visits: Buffer
    firsts: Buffer
    ends: Buffer


class TupleGrower:
    """Serves all slabs of one search."""

    def __init__(
        self, search: Search, workers: WorkerThreads, reaches: Buffer, fitter: Fitter
    ) -> None:
        self.search = search
        self.workers = workers
        self.reaches = reaches
        self.fitter = fitter
        self.taken_by: int = ABSENT
        if search.taken_by is not None:
            self.taken_by = workers.devices[0].upload(np.ascontiguousarray(search.taken_by))
        self.equal_weights = bool((search.frame.weights == 1).all())
        self.fanout = BATCHES.first_fanout  # the longest list per leading visit, as last seen

    def run(self, device: Device, runs: Runs, leading: int) -> None:
        """The first ``leading`` visits can begin a tuple.

        They are taken in batches whose lists fit.
        """
        rows, columns = self._gather(device, runs)
        first = 0
        most = min(self.workers.capacity, device.longest_list)
        batch = leading
        while first < leading and not self.workers.stopped:
            fitting = max(1, int(BATCHES.full * most / self.fanout))
            count = min(batch, fitting, leading - first)
            end = first + count
            capacity = max(BATCHES.shortest_list, int(count * self.fanout / BATCHES.full))
            capacity = min(capacity, most)
            lengths, *each = device.counters("lists", *[1] * (2 * self.search.size - 1))
            tuples, last_runs = self._enumerate(
                device, runs, rows, columns, range(first, end), capacity, each
            )
            kept = self._fit(device, runs, tuples, last_runs, capacity, each)
            counts = device.read(lengths).tolist()
            if max(counts) <= capacity:
                self.fitter.keep(device, *kept, counts[-1])
                self.search.tally.add(tuples=counts[-2], candidates=counts[-1])
                floor = max(BATCHES.least_fanout, BATCHES.fanout_decay * self.fanout)
                self.fanout = max(max(counts) / count, floor)
                batch = BATCHES.growth * count
                first = end
            elif capacity < most or count > 1:
                self.fanout = max(BATCHES.growth * capacity * BATCHES.full, max(counts)) / count
                self.search.tally.add()
            else:  # one ray alone has more tuples than the memory limit holds
                most *= 2
                self.fanout = most
                self.search.tally.add(overflow=max(0, most - self.search.tally.counts["overflow"]))

    def _gather(self, device: Device, runs: Runs) -> tuple[Buffer, Buffer]:
        """The table's lines in rows, and the visits' lines in columns."""
        table = runs.table
        keys = runs.keys
        count = runs.visits.length
        pitch = round_up_to_lanes(count + SPARE + 1)
        rows = device.buffer("packed rays", "float32", 8 * keys.cameras * table.stride)
        columns = device.buffer("columns", "float32", 6 * pitch)
        device.begin("segment")
        device.launch(
            "pack_rows",
            max(table.counts),
            lines=table.lines,
            counts=table.lengths,
            reaches=self.reaches,
            keys=keys,
            rows=rows,
        )
        device.launch(
            "gather_runs",
            count,
            visits=runs.visits,
            count=count,
            rows=rows,
            keys=keys,
            box=runs.box,
            columns=columns,
            pitch=pitch,
        )
        return rows, columns

    def _enumerate(
        self,
        device: Device,
        runs: Runs,
        rows: Buffer,
        columns: Buffer,
        batch: range,
        capacity: int,
        lengths: list[Buffer],
    ) -> tuple[Buffer, Buffer]:
        """Queue the chain that grows a batch into tuples. Each list has the next of ``lengths``."""
        size = self.search.size
        step = capacity + SPARE
        pitch = columns.length // 6
        keys = runs.keys
        links = device.buffer("links", "int32", 2 * step)
        balls = device.buffer("balls", "float32", 4 * step)
        tuples = device.buffer("odd", "int32", size * step)
        longer = device.buffer("even", "int32", size * step)
        last_runs = device.buffer("last runs", "int32", step)
        device.begin("enumerate")
        device.launch(
            "link_pairs",
            len(batch),
            visits=runs.visits,
            first=batch.start,
            end=batch.stop,
            firsts=runs.firsts,
            ends=runs.ends,
            columns=columns,
            pitch=pitch,
            reaches=self.reaches,
            keys=keys,
            size=size,
            links=links,
            capacity=capacity,
            length=lengths[0],
        )
        device.launch(
            "narrow_pairs",
            capacity,
            links=links,
            link_count=lengths[0],
            visits=runs.visits,
            rows=rows,
            keys=keys,
            box=runs.box,
            ids=runs.table.ids,
            taken_by=self.taken_by,
            longer=tuples,
            balls=balls,
            last_runs=last_runs,
            capacity=capacity,
            length=lengths[1],
        )
        for members in range(2, size):
            tuple_count, link_count, longer_count = lengths[2 * members - 3 : 2 * members]
            device.launch(
                "link_tuples",
                capacity,
                balls=balls,
                last_runs=last_runs,
                tuples=tuple_count,
                firsts=runs.firsts,
                ends=runs.ends,
                columns=columns,
                pitch=pitch,
                reaches=self.reaches,
                keys=keys,
                members=members,
                size=size,
                links=links,
                capacity=capacity,
                length=link_count,
            )
            device.launch(
                "narrow_tuples",
                capacity,
                links=links,
                link_count=link_count,
                shorter=tuples,
                size=members + 1,
                finished=int(members + 1 == size and self.equal_weights),
                visits=runs.visits,
                rows=rows,
                keys=keys,
                box=runs.box,
                ids=runs.table.ids,
                taken_by=self.taken_by,
                longer=longer,
                balls=balls,
                last_runs=last_runs,
                capacity=capacity,
                length=longer_count,
            )
            tuples, longer = longer, tuples
        return tuples, last_runs

    def _fit(
        self,
        device: Device,
        runs: Runs,
        tuples: Buffer,
        last_runs: Buffer,
        capacity: int,
        lengths: list[Buffer],
    ) -> tuple[Buffer, Buffer]:
        """Queue the fit of a batch's tuples. Returns the buffers of the kept rows and fits."""
        rows = device.buffer("rows", "int32", runs.keys.cameras * capacity)
        device.begin("fit")
        device.launch(
            "name_tuples",
            capacity,
            tuples=tuples,
            length=lengths[-2],
            capacity=capacity,
            size=self.search.size,
            ids=runs.table.ids,
            keys=runs.keys,
            rows=rows,
        )
        return self.fitter.fit(
            device, rows, lengths[-2], lengths[-1], (last_runs, runs.keys, runs.ownership)
        )
