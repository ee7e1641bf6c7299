"""Drives the kernels on a device, one slab of the grid at a time.

``tolerance`` and ``shared_voxel`` each list their rule's steps. This module sizes their buffers.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ...checks import Array
from ...devices.arguments import Buffer
from ...devices.cpu import CpuDevice
from ...devices.device import Device
from ...errors import GpumatchError
from ..frame import Candidates, OrderedFrame, UnorderedFrame
from ..rules import Tolerance
from ..search import Search
from . import ranking
from .order import order_rays
from .shared_voxel import SharedVoxelJob
from .store import Kept, join
from .threads import WorkerThreads
from .tolerance import ToleranceJob

Result = TypeVar("Result")

FEWEST_VISITS = 1024  # of a slab, whatever the memory limit
FOR_RESULTS = 8  # candidates take one part in this many of a card's budget, and then go to the host


def bytes_per_visit(cameras: int) -> int:
    """All buffers of a slab, with the sort's scratch, for each visit that they hold."""
    return 200 + 20 * cameras


class Pipeline:
    """The cpu or the cuda back end, depending on the device."""

    def __init__(
        self, name: str, open_device: Callable[[], Device], threads: int, memory_limit: int | None
    ):
        self.name = name
        self._open_device = open_device
        self._threads = threads
        self._memory_limit = memory_limit
        self._devices: list[Device] = []
        self._bytes: int | None = None  # for all workers' buffers

    @property
    def device(self) -> Device:
        """The calling thread's, which is opened on first use."""
        if not self._devices:
            self._devices.append(self._open_device())
        return self._devices[0]

    def order(self, given: UnorderedFrame) -> OrderedFrame:
        return self._where_it_fits(order_rays, given)

    def by_votes(self, rows: Array, rays: int) -> Array:
        return self._where_it_fits(ranking.by_votes, rows, rays)

    def propagate(
        self, rows: Array, odds: Array, messages: Array, rays: int, rounds: int
    ) -> tuple[Array, Array]:
        return self._where_it_fits(ranking.propagate, rows, odds, messages, rays, rounds)

    def _where_it_fits(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Work that cannot be cut into slabs.

        If a card has no room for it, the same kernels run on the host.
        """
        with self.device.active():
            try:
                return work(self.device, *arguments)
            except BaseException as error:
                self.device.release()
                if not isinstance(error, MemoryError) or isinstance(self.device, CpuDevice):
                    raise
            return work(CpuDevice(), *arguments)

    def _rank(self, device: Device, found: list[tuple[Kept, Kept]]) -> Candidates:
        """Join the parts of a search, best first. ``device`` may be the host in a card's place."""
        if device is not self.device:
            found = [(self._fetch(rows), self._fetch(fits)) for rows, fits in found]
        device.begin("rank")
        rows, fits = zip(*found)
        return ranking.best_first(
            device, join(device, rows, np.int32), join(device, fits, np.float64)
        )

    def _fetch(self, kept: Kept) -> Array:
        return self.device.read(kept) if isinstance(kept, Buffer) else kept

    def find(self, search: Search) -> Candidates:
        with self.device.active():
            self.device.restart_clock()
            found = self._search(search)
            ranked = (
                self._where_it_fits(self._rank, found)
                if found
                else Candidates.join([], search.frame.cameras)
            )
            for device in self._devices:
                for stage, seconds in device.take_seconds().items():
                    search.seconds[stage] = search.seconds.get(stage, 0.0) + seconds
        return ranked

    def _search(self, search: Search) -> list[tuple[Kept, Kept]]:
        """Search, and retreat to smaller slabs for as long as memory runs out."""
        rule = search.settings.rule
        while True:
            workers = self._workers(search.frame.cameras, isinstance(rule, Tolerance))
            try:
                if isinstance(rule, Tolerance):
                    return ToleranceJob(search, rule, workers).run()
                return SharedVoxelJob(search, rule, workers).run()
            except BaseException as error:
                for each in self._devices:
                    each.release()
                if not isinstance(error, MemoryError):
                    raise
                if workers.capacity <= FEWEST_VISITS:
                    raise GpumatchError(
                        f"the {self.name} back end ran out of memory for {len(search.chosen)} "
                        f"rays even with the smallest slabs: {error}"
                    ) from error
            self._bytes = (
                workers.count * workers.capacity * bytes_per_visit(search.frame.cameras) // 2
            )
            search.tally.counts.clear()
            search.grids.clear()

    def _workers(self, cameras: int, by_tolerance: bool) -> WorkerThreads:
        """Set up as many threads as the memory allows, each with buffers of the best size."""
        device = self.device
        if self._bytes is None:
            self._bytes = min(self._memory_limit or sys.maxsize, device.free_bytes() or sys.maxsize)
        visits = self._bytes // bytes_per_visit(cameras)
        count = max(1, min(self._threads, visits // FEWEST_VISITS))
        best = device.slab_visits if by_tolerance else device.shared_voxel_visits
        capacity = max(FEWEST_VISITS, min(2 * best, visits // count))
        room = None if isinstance(device, CpuDevice) else self._bytes // FOR_RESULTS
        return WorkerThreads(self._devices, self._open_device, count, capacity, room)
