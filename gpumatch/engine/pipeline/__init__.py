"""Drives the kernels on a device, one slab of the grid at a time.

``tolerance`` and ``shared_voxel`` each list their rule's steps. This module sizes their buffers.
"""

from collections.abc import Callable

from ...errors import GpumatchError
from ...rules import Tolerance
from ..devices import Device
from ..frame import Candidates
from ..search import Search
from .shared_voxel import SharedVoxelJob
from .tolerance import ToleranceJob
from .workers import Workers

FEWEST_VISITS = 1024


def bytes_per_visit(cameras: int) -> int:
    """All buffers of a slab, with the sort's scratch, for each visit that they hold."""
    return 176 + 20 * cameras


class Pipeline:
    """The cpu or the cuda back end, depending on the device."""

    def __init__(self, name: str, open_device: Callable[[], Device], threads: int, memory_limit: int | None):
        self.name = name
        self._open_device, self._threads, self._memory_limit = open_device, threads, memory_limit
        self._devices: list[Device] = []
        self._bytes: int | None = None  # for all workers' buffers

    def find(self, search: Search) -> Candidates:
        if not self._devices:
            self._devices.append(self._open_device())
        device = self._devices[0]
        with device.active():
            while True:
                workers = self._workers(search.frame.cameras)
                try:
                    return self._attempt(search, workers)
                except BaseException as error:
                    for each in self._devices:
                        each.release()
                    if not isinstance(error, MemoryError):
                        raise
                    if workers.capacity <= FEWEST_VISITS:
                        raise GpumatchError(
                            f"the {self.name} back end ran out of memory for {len(search.chosen)} rays even "
                            f"with the smallest slabs: {error}"
                        ) from error
                self._bytes = workers.count * workers.capacity * bytes_per_visit(search.frame.cameras) // 2
                search.tally.counts.clear()
                search.grids.clear()

    def _workers(self, cameras: int) -> Workers:
        device = self._devices[0]
        if self._bytes is None:
            self._bytes = min(self._memory_limit or 2**62, device.free_bytes() or 2**62)
        visits = self._bytes // bytes_per_visit(cameras)
        count = max(1, min(self._threads, visits // FEWEST_VISITS))
        capacity = max(FEWEST_VISITS, min(2 * device.slab_visits, visits // count))
        return Workers(self._devices, self._open_device, count, capacity)

    def _attempt(self, search: Search, workers: Workers) -> Candidates:
        rule = search.settings.rule
        job = (
            ToleranceJob(search, rule, workers)
            if isinstance(rule, Tolerance)
            else SharedVoxelJob(search, rule, workers)
        )
        found = job.run()
        for device in self._devices:
            for stage, seconds in device.take_seconds().items():
                search.seconds[stage] = search.seconds.get(stage, 0.0) + seconds
        return found
