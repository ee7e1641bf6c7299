"""A GPU as a device, through CuPy. Work goes to the caller's current stream."""

import itertools
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...checks import Array
from . import Device
from .arguments import Packed
from .source import OPTIONS, source

BLOCK = 128  # threads, as in the kernels' launch bounds
BLOCKS_PER_MULTIPROCESSOR = 16
SHARE_OF_FREE_MEMORY = 0.6  # the rest is for the rays, their tables, and the caller


@cache
def _module(cupy: Any, number: int) -> Any:
    """Compiled once per card and process; CuPy keeps the binary on disk."""
    return cupy.RawModule(code=source(), options=OPTIONS)


class CudaDevice(Device):
    slab_visits = 2**21  # enough to fill a large card; more would only take memory
    rays_per_voxel = 12  # not tuned on a GPU; a thread scans one ray at a time, as narrow vectors nearly do

    def __init__(self, cupy: Any, number: int) -> None:
        self._cupy, self._number = cupy, number
        self._most_blocks = BLOCKS_PER_MULTIPROCESSOR * self.active().attributes["MultiProcessorCount"]  # type: ignore[attr-defined]
        self._kernels: dict[str, Any] = {}
        self._buffers: dict[str, Any] = {}
        self._uploads: dict[str, Array] = {}
        self._marks: list[tuple[str, Any]] = []  # each stage, and the event at its start

    def active(self) -> AbstractContextManager[Any]:
        return self._cupy.cuda.Device(self._number)

    def free_bytes(self) -> int | None:
        free = self._cupy.cuda.runtime.memGetInfo()[0] + self._cupy.get_default_memory_pool().free_bytes()
        return max(1, int(SHARE_OF_FREE_MEMORY * free))

    def allocate(self, size: int) -> tuple[int, object]:
        memory = self._cupy.empty(max(size, 1), np.uint8)
        return memory.data.ptr, memory

    def buffer(self, name: str, size: int) -> int:
        if name not in self._buffers or self._buffers[name].size < size:
            if self._buffers.pop(name, None) is not None:
                size += size // 8  # what has grown once will grow again
            self._buffers[name] = self.allocate(size)[1]
        return self._buffers[name].data.ptr

    def _view(self, address: int, count: int, dtype: DTypeLike) -> Any:
        size = count * np.dtype(dtype).itemsize
        for memory in self._buffers.values():
            offset = address - memory.data.ptr
            if 0 <= offset <= memory.size - size:
                return memory[offset : offset + size].view(dtype)
        raise LookupError(f"no buffer holds {size} bytes at {address:#x}")

    def clear(self, address: int, size: int) -> None:
        self._cupy.cuda.runtime.memsetAsync(address, 0, size, self._cupy.cuda.get_current_stream().ptr)

    def upload(self, name: str, array: Array) -> int:
        address = self.buffer(name, array.nbytes)
        if self._uploads.get(name) is not array:  # a frame's rays serve all of its searches
            self._view(address, array.size, array.dtype).set(array.ravel())
            self._uploads[name] = array
        return address

    def begin(self, stage: str) -> None:
        if not self._marks or self._marks[-1][0] != stage:
            event = self._cupy.cuda.Event()
            event.record()
            self._marks.append((stage, event))

    def launch(self, kernel: str, threads: int, *arguments: int | Packed) -> None:
        if kernel not in self._kernels:
            self._kernels[kernel] = _module(self._cupy, self._number).get_function(kernel)
        blocks = max(1, min(-(-threads // BLOCK), self._most_blocks))
        self._kernels[kernel]((blocks,), (BLOCK,), tuple(map(_by_value, arguments)))

    def sort(self, keys: int, count: int, low_bit: int, high_bit: int) -> int:
        self._view(keys, count, np.uint32).sort()
        return keys

    def scan(self, name: str, values: int, count: int, dtype: DTypeLike) -> int:
        sums = self.buffer(name, count * np.dtype(dtype).itemsize)
        self._cupy.cumsum(self._view(values, count, dtype), dtype=dtype, out=self._view(sums, count, dtype))
        return sums

    def flush(self) -> None:
        """There is one worker, and its stream keeps the order."""

    def read(self, address: int, count: int, dtype: DTypeLike) -> Array:
        return self._view(address, count, dtype).get()

    def take_seconds(self) -> dict[str, float]:
        self.begin("")
        marks, self._marks = self._marks, []
        marks[-1][1].synchronize()
        seconds: dict[str, float] = {}
        for (stage, start), (_, end) in itertools.pairwise(marks):
            seconds[stage] = seconds.get(stage, 0.0) + self._cupy.cuda.get_elapsed_time(start, end) / 1000
        return seconds

    def release(self) -> None:
        for held in self._buffers, self._uploads, self._marks:
            held.clear()


def _by_value(argument: int | Packed) -> Any:
    """CuPy copies the bytes of a NumPy scalar, or of a host array that has one element."""
    if isinstance(argument, Packed):
        return np.frombuffer(argument.data, [("bytes", np.uint8, len(argument.data))])
    return np.int64(argument)
