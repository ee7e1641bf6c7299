"""Steps 4 to 6 in fine voxels: grow a slab's tuples one camera at a time, and fit them."""

from dataclasses import dataclass

import numpy as np

from ...devices.arguments import ABSENT, Buffer
from ...devices.device import Device
from ..search import Search
from .batches import Batches
from .culling import SlabRays, packed_rows
from .fit import Fitter
from .structs import SPARE, Keys, Ownership, SearchBox, round_up_to_lanes
from .threads import WorkerThreads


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
        self.reaches = reaches
        self.fitter = fitter
        self.taken_by: int = ABSENT
        if search.taken_by is not None:
            self.taken_by = workers.devices[0].upload(np.ascontiguousarray(search.taken_by))
        self.equal_weights = set(search.frame.weights.tolist()) == {1}
        self.batches = Batches(search, workers, fitter)

    def run(self, device: Device, runs: Runs, leading: int) -> None:
        """The first ``leading`` visits can begin a tuple."""
        rows, columns = self._gather(device, runs)

        def chain(batch: range, capacity: int, lengths: list[Buffer]) -> tuple[Buffer, Buffer]:
            tuples, last_runs = self._enumerate(
                device, runs, rows, columns, batch, capacity, lengths
            )
            return self.fitter.fit_places(
                device, tuples, runs.table, runs.keys, lengths, runs.ownership, last_runs
            )

        found, _ = self.batches.run(device, range(leading), device.longest_list, chain)
        self.fitter.found += found

    def _gather(self, device: Device, runs: Runs) -> tuple[Buffer, Buffer]:
        """The table's lines in rows, and the visits' lines in columns."""
        table = runs.table
        keys = runs.keys
        count = runs.visits.length
        pitch = round_up_to_lanes(count + SPARE + 1)

        columns = device.buffer("columns", "float32", 6 * pitch)
        device.begin("segment")
        rows = packed_rows(device, table, keys, self.reaches)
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
