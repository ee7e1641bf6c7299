"""Shares a growing pile of tasks among threads, each with a device of its own."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from ...devices.device import Device

Task = TypeVar("Task")


@dataclass(frozen=True)
class SharingParameters:
    """How slabs are sized for several threads. These change speed only."""

    slabs_each: int = 2  # at least, since slabs are unequal
    late_division: int = 4  # the last slabs are so much smaller, so that all threads end together
    fewest_visits: int = 50_000  # a smaller slab costs more in Python than another thread gains


SHARING = SharingParameters()


@dataclass
class WorkerThreads:
    """The threads of one search."""

    devices: list[Device]  # kept from search to search, and opened as needed
    open_device: Callable[[], Device]
    count: int
    capacity: int  # of each one's visit buffer and lists
    room: int | None  # bytes for results, where the device's memory is scarce
    stopped: bool = False  # long tasks look at this, and give up

    def visits_per_slab(self, total: float, late: bool) -> float:
        """Half of what the buffers hold, or fewer if some workers would otherwise be idle, as they
        are at the end.
        """
        most = self.capacity / 2
        if self.count == 1:
            return most
        shared = total / (SHARING.slabs_each * self.count)
        if late:
            shared = min(shared, most / SHARING.late_division)
        return min(most, max(shared, SHARING.fewest_visits))

    def drain(self, tasks: list[Task], work: Callable[[Device, Task], Iterable[Task]]) -> None:
        """Do all tasks, and those that they return, last first. The first error ends everything.

        The calling thread works too, so Ctrl-C is seen between any two launches.
        """
        while tasks and (len(tasks) == 1 or self.count == 1):
            tasks.extend(work(self.devices[0], tasks.pop()))
        self.devices[0].flush()
        if not tasks:
            return
        changed = threading.Condition()
        errors: list[BaseException] = []
        busy = 0

        def serve(device: Device) -> None:
            nonlocal busy
            try:
                while True:
                    with changed:
                        while busy and not tasks and not self.stopped:
                            changed.wait()
                        if self.stopped or not tasks:
                            return
                        task = tasks.pop()
                        busy += 1
                    more = work(device, task)
                    with changed:
                        tasks.extend(more)
                        busy -= 1
                        changed.notify_all()
            except BaseException as error:
                with changed:
                    errors.append(error)
                    self.stopped = True
                    changed.notify_all()

        while len(self.devices) < self.count:
            self.devices.append(self.open_device())
        threads = []
        try:
            for device in self.devices[1 : self.count]:
                thread = threading.Thread(target=serve, args=(device,), name="gpumatch")
                thread.start()
                threads.append(thread)
            serve(self.devices[0])
        finally:
            with changed:
                self.stopped = bool(tasks or busy)
                changed.notify_all()
            for thread in threads:
                thread.join()
        if errors:
            raise errors[0]
        for device in self.devices:
            device.flush()
