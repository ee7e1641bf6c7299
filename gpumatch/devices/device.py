"""What the kernels' drivers ask of a device."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any

from ..checks import Array
from .arguments import Buffer, Kind

STAGES = ("cull", "traverse", "sort", "segment", "enumerate", "fit", "rank")

TEAM = 8  # threads that share an item of a kernel which loops with FOR_TEAMS
SPARE_GROWTH = 8  # a buffer that grows gets one part in so many more than it needs


class Device(ABC):
    """Work is queued, and ``read`` waits for it."""

    visit_type: Kind  # of a visit's sort key
    slab_visits: int  # how large a slab runs best
    shared_voxel_visits: int  # the same under the shared-voxel rule
    longest_list: int  # of tuples, beyond which a slab is better enumerated in batches
    # Of a camera; with fewer, fine voxels are done before sheets are made.
    fewest_coarse_rays = 2000
    # Of a ray, to fine voxels; with fewer, as in a thin volume, those cost less than sheets do.
    fewest_visits_for_coarse = 4.5
    coarse_rays: int  # of a camera in a coarse voxel, beyond which a cut pays
    coarse_list: int  # as ``longest_list``, in a coarse voxel
    scratch_words = 3 * 2**24  # for all threads that search along rays
    rays_per_voxel: int  # per camera; fewer mean more visits, and more mean longer scans
    width: int  # how many items a launch needs to keep the device busy

    def __init__(self) -> None:
        self.buffers: dict[str, Buffer] = {}
        self.counter_sets: dict[tuple[str, tuple[int, ...]], list[Buffer]] = {}

    @abstractmethod
    def active(self) -> AbstractContextManager[Any]:
        """The context in which all other calls are made."""

    @abstractmethod
    def free_bytes(self) -> int | None:
        """The memory that the search buffers may take, if it is scarce."""

    @abstractmethod
    def allocate(self, dtype: Kind, length: int) -> Buffer:
        """New memory, which lasts as long as the buffer or a part of it."""

    def buffer(self, name: str, dtype: Kind, length: int) -> Buffer:
        """Memory that serves until the next use of this name, which always has the same type."""
        held = self.buffers.get(name)
        if held is None or held.room < length:
            # What has grown once will grow again.
            room = length if held is None else length + length // SPARE_GROWTH
            held = None
            self.buffers.pop(name, None)
            held = self.buffers[name] = self.allocate(dtype, room)
            held.room = room
        held.length = length
        return held

    def counters(self, name: str, *lengths: int) -> list[Buffer]:
        """Cleared counters that one read fetches: all of them, then parts of these lengths."""
        parts = self.counter_sets.get((name, lengths))
        if parts is None:
            whole = self.allocate("uint64", sum(lengths))
            parts = self.counter_sets[name, lengths] = [whole, *whole.split(*lengths)]
        self.clear(parts[0])
        return parts

    def zeros(self, name: str, dtype: Kind, length: int) -> Buffer:
        """A named buffer, as from ``buffer``, that is cleared."""
        buffer = self.buffer(name, dtype, length)
        self.clear(buffer)
        return buffer

    @abstractmethod
    def clear(self, buffer: Buffer) -> None:
        """Fill memory with zeros."""

    @abstractmethod
    def upload(self, array: Array) -> Buffer:
        """A contiguous array, for kernels to read.

        It must not change while the buffer is in use.
        """

    @abstractmethod
    def copy(self, source: Buffer, target: Buffer) -> None:
        """Copy all of one buffer to the start of another."""

    @abstractmethod
    def begin(self, stage: str) -> None:
        """Charge the time of what follows to one of ``STAGES``."""

    @abstractmethod
    def launch(self, kernel: str, threads: int, /, **arguments: int) -> None:
        """Arguments have the names and the order of the source.

        Kernels loop, so ``threads`` is only a hint.
        """

    def team_threads(self, count: int) -> int:
        """The threads of a launch that gives a team each of so many light items."""
        return count * (TEAM if self.width > 1 else 1)

    @abstractmethod
    def sort(self, keys: Buffer, low_bit: int, high_bit: int) -> Buffer:
        """Sort by the bits from ``low_bit`` up.

        The result may take the keys' place, or last until the next sort.

        Keys that tie either keep their order or are ordered by their lower bits.
        """

    @abstractmethod
    def group(self, visits: Buffer, length: Buffer, shift: int, runs: int) -> tuple[Buffer, Buffer]:
        """The first ``length`` visits by run, which is their bits from ``shift`` up, and the
        (runs + 1) bounds of the runs.

        The order within a run is any. A length beyond the buffer's counts as none.
        """

    @abstractmethod
    def scan(self, name: str, values: Buffer) -> Buffer:
        """Running sums of int32 or int64 values."""

    @abstractmethod
    def flush(self) -> None:
        """Make the queued work's results visible to the other workers."""

    @abstractmethod
    def read(self, buffer: Buffer) -> Array:
        """A copy on the host."""

    def collect(self, buffer: Buffer) -> Array:
        """Fetch a buffer from ``allocate`` that no kernel will write again."""
        return self.read(buffer)

    def collect_together(self, *buffers: Buffer) -> list[Array]:
        """Fetch several buffers with one wait.

        The arrays hold until a kernel writes those buffers again.
        """
        return [self.collect(buffer) for buffer in buffers]

    @abstractmethod
    def now(self) -> Any:
        """A mark of the present time, as a ``stopwatch.Ticker`` gives it."""

    @abstractmethod
    def seconds_between(self, marks: list[tuple[Any, Any]]) -> list[float]:
        """The seconds from each first mark to the second."""

    @abstractmethod
    def restart_clock(self) -> None:
        """Forget the time that earlier work took."""

    @abstractmethod
    def take_seconds(self) -> dict[str, float]:
        """The time per stage from the clock's start to the last read. This starts it again."""

    def release(self) -> None:
        """Drop queued work, and give back all buffers."""
        self.buffers.clear()
        self.counter_sets.clear()
