"""A GPU as a device, through CuPy. Work goes to the caller's current stream."""

import itertools
import struct
import weakref
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any

import numpy as np

from ..checks import Array
from .arguments import Buffer, Kind, Packed, buffer_type, checked
from .device import Device
from .kernel_source import OPTIONS, source

BLOCK = 128  # threads, as in the kernels' launch bounds
BLOCKS_PER_MULTIPROCESSOR = 16
# A list kernel gets a thread per item, so that neighbouring items stay neighbours.
MOST_LIST_BLOCKS = 2**16
CHUNK = 32  # threads, as in the kernels' List
MOST_STAGED = 2**23  # bytes that are gathered for one read; beside more, a second wait is nothing
SHARE_OF_FREE_MEMORY = 0.6  # the rest is for the rays, their tables, and the caller


@cache
def _module(cupy: Any, number: int) -> Any:
    """Compiled once per card and process; CuPy keeps the binary on disk."""
    return cupy.RawModule(code=source(), options=OPTIONS)


def _on_card(cupy: Any, number: int) -> AbstractContextManager[Any]:
    """A context in which a card is the current one."""
    return nullcontext() if cupy.cuda.runtime.getDevice() == number else cupy.cuda.Device(number)


def _give_back(cupy: Any, number: int, *held: dict[Any, Any]) -> None:
    """CuPy's pool would keep freed memory from other libraries."""
    for buffers in held:
        buffers.clear()
    with suppress(Exception), _on_card(cupy, number):  # a card that has failed has nothing to give
        cupy.get_default_memory_pool().free_all_blocks()


class CudaDevice(Device):
    """The card with this ``number``."""

    visit_type = "uint64"
    slab_visits = shared_voxel_visits = 2**23  # few slabs mean few launches and waits
    longest_list = 2**24
    coarse_rays = 2**19
    coarse_list = 3 * 2**20  # enough for every thread of a large card, in 400 MB
    # Not tuned on a GPU; a thread scans one ray at a time, as narrow vectors nearly do.
    rays_per_voxel = 12

    def __init__(self, cupy: Any, number: int) -> None:
        super().__init__()
        self.cupy = cupy
        self.number = number
        self._most_blocks = (
            BLOCKS_PER_MULTIPROCESSOR * cupy.cuda.Device(number).attributes["MultiProcessorCount"]
        )
        self.width = self._most_blocks * BLOCK
        self._kernels: dict[str, Any] = {}
        self._marks: list[tuple[str, Any]] = []  # each stage, and the event at its start
        self._marks_reached = 0  # those that the host has waited for
        weakref.finalize(
            self, _give_back, cupy, number, self.buffers, self.counter_sets
        ).atexit = False

    def active(self) -> AbstractContextManager[Any]:
        return _on_card(self.cupy, self.number)

    def free_bytes(self) -> int | None:
        free = (
            self.cupy.cuda.runtime.memGetInfo()[0]
            + self.cupy.get_default_memory_pool().free_bytes()
        )
        return max(1, int(SHARE_OF_FREE_MEMORY * free))

    def allocate(self, dtype: Kind, length: int) -> Buffer:
        memory = self.cupy.empty(max(length, 1), np.dtype(dtype))
        return buffer_type(dtype).at(memory.data.ptr, length, memory)

    @staticmethod
    def _view(buffer: Buffer) -> Any:
        """The CuPy array of a buffer's elements."""
        first = (buffer - buffer.owner.data.ptr) // buffer.dtype.itemsize
        return buffer.owner[first : first + buffer.length]

    def clear(self, buffer: Buffer) -> None:
        self.cupy.cuda.runtime.memsetAsync(
            int(buffer), 0, buffer.nbytes, self.cupy.cuda.get_current_stream().ptr
        )

    def upload(self, array: Array) -> Buffer:
        buffer = self.allocate(array.dtype, array.size)
        if array.size:
            self._view(buffer).set(array.ravel())
        return buffer

    def copy(self, source: Buffer, target: Buffer) -> None:
        self._copy_bytes(source, target.part(0, source.length))

    def _copy_bytes(self, source: Buffer, target: Buffer) -> None:
        runtime = self.cupy.cuda.runtime
        stream = self.cupy.cuda.get_current_stream().ptr
        kind = runtime.memcpyDeviceToDevice
        runtime.memcpyAsync(int(target), int(source), source.nbytes, kind, stream)

    def begin(self, stage: str) -> None:
        if not self._marks or self._marks[-1][0] != stage:
            self._mark(stage)

    def _mark(self, stage: str) -> None:
        self._marks.append((stage, self.now()))

    def launch(self, kernel: str, threads: int, /, **arguments: int) -> None:
        lists = checked(kernel, self.visit_type, *arguments, *map(type, arguments.values())).lists
        if kernel not in self._kernels:
            self._kernels[kernel] = _module(self.cupy, self.number).get_function(kernel)
        run = self._kernels[kernel]
        values = tuple(map(_by_value, arguments.values()))
        blocks = max(1, min(-(-threads // BLOCK), MOST_LIST_BLOCKS if lists else self._most_blocks))
        if not lists:
            run((blocks,), (BLOCK,), values)
            return
        # Count, scan, then fill: see List in kernels/devices/lanes.cuh.
        chunks = blocks * BLOCK // CHUNK
        workers = self.buffer("workers", "int64", 1)
        sums = self.buffer("entries per thread", "uint32", blocks * BLOCK)
        totals = self.buffer("entries per chunk", "int64", chunks)
        run((blocks,), (BLOCK,), (*values, _struct(struct.pack("4q", workers, sums, 0, True))))
        self.launch("sum_chunks", chunks, workers=workers, chunks=chunks, sums=sums, totals=totals)
        ends = self.scan("ends per chunk", totals)
        run((blocks,), (BLOCK,), (*values, _struct(struct.pack("4q", workers, sums, ends, False))))

    def sort(self, keys: Buffer, low_bit: int, high_bit: int) -> Buffer:
        self._view(keys).sort()
        return keys

    def group(self, visits: Buffer, length: Buffer, shift: int, runs: int) -> tuple[Buffer, Buffer]:
        room = visits.length
        sizes = self.zeros("sizes of runs", "int32", runs + 1)
        ranks = self.buffer("ranks in runs", "int32", room)
        grouped = self.buffer("grouped", "uint64", room)
        keys = {"keys": visits, "length": length, "capacity": room, "shift": shift}
        self.launch("rank_in_runs", room, **keys, sizes=sizes, ranks=ranks)
        bounds = self.scan("bounds", sizes)
        self.launch("place_in_runs", room, **keys, bounds=bounds, ranks=ranks, grouped=grouped)
        return grouped, bounds

    def scan(self, name: str, values: Buffer) -> Buffer:
        sums = self.buffer(name, values.dtype, values.length)
        self.cupy.cumsum(self._view(values), dtype=values.dtype, out=self._view(sums))
        return sums

    def flush(self) -> None:
        """There is one worker, and its stream keeps the order."""

    def read(self, buffer: Buffer) -> Array:
        if not buffer.length:
            return np.empty(0, buffer.dtype)
        if self._marks:
            self._mark(self._marks[-1][0])
        array = self._view(buffer).get()
        self._marks_reached = len(self._marks)
        return array

    def collect_together(self, *buffers: Buffer) -> list[Array]:
        words = [-(-buffer.nbytes // 8) for buffer in buffers]
        if 8 * sum(words) > MOST_STAGED:
            return super().collect_together(*buffers)
        staged = self.allocate("uint64", sum(words))
        for buffer, part in zip(buffers, staged.split(*words)):
            self._copy_bytes(buffer, part)
        parts = np.split(self.read(staged), np.cumsum(words)[:-1])
        return [part.view(buffer.dtype)[: buffer.length] for part, buffer in zip(parts, buffers)]

    def now(self) -> Any:
        event = self.cupy.cuda.Event()
        event.record()
        return event

    def seconds_between(self, marks: list[tuple[Any, Any]]) -> list[float]:
        if marks:
            marks[-1][1].synchronize()
        return [self.cupy.cuda.get_elapsed_time(start, end) / 1000 for start, end in marks]

    def restart_clock(self) -> None:
        self._marks = []
        self._marks_reached = 0

    def take_seconds(self) -> dict[str, float]:
        marks = self._marks[: self._marks_reached]
        self.restart_clock()
        seconds: dict[str, float] = {}
        for (stage, start), (_, end) in itertools.pairwise(marks):
            seconds[stage] = (
                seconds.get(stage, 0.0) + self.cupy.cuda.get_elapsed_time(start, end) / 1000
            )
        return seconds

    def release(self) -> None:
        self.restart_clock()
        super().release()


def _struct(data: Any) -> Array:
    """CuPy copies the bytes of a host array that has one element."""
    return np.frombuffer(data, [("bytes", np.uint8, len(data))])


def _by_value(argument: int) -> Any:
    """An argument as CuPy passes it to a kernel."""
    return _struct(argument.data) if isinstance(argument, Packed) else np.int64(int(argument))
