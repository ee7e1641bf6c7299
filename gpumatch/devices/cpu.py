"""One core as a device. Launches are queued, and run in one call that releases Python's lock."""

import ctypes
import itertools
import os
from array import array
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from . import host_library
from .arguments import Buffer, Kind, buffer_type, checked
from .device import STAGES, Device
from .stopwatch import HostClock

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
VECTOR = 64  # bytes; kernels may touch two of these past the end of a buffer
COPIED_BYTES = 4096  # up to which a copy is quicker than a view
ITEMS_PER_THREAD = 8000  # fewer do not pay for starting one

FEWEST_DIGIT_BITS = 7  # of a radix sort's pass; clearing so few bins costs nothing
CACHED_DIGIT_BITS = 11  # the most whose bins' ends stay in the first cache
RAYS_PER_VOXEL = {"baseline": 14, "avx2": 27, "avx512": 32}  # wider vectors scan longer runs


def available() -> tuple[str, ...]:
    """The instruction sets that this processor runs, the best last."""
    return INSTRUCTION_SETS[: host_library.call("best_instruction_set") + 1]


def instruction_set() -> str:
    """The best that this processor runs, or a lesser one named by GPUMATCH_ISA."""
    name = os.environ.get("GPUMATCH_ISA") or available()[-1]
    if name not in available():
        raise GpumatchError(
            f"GPUMATCH_ISA must be one of {available()} on this processor, not {name!r}"
        )
    return name


@cache
def _entries() -> tuple[dict[str, int], Any]:
    """Each kernel's number, and the function that runs a queue."""
    library = host_library.library()
    library.kernel_name.restype = ctypes.c_char_p
    names = itertools.takewhile(
        bool, (library.kernel_name(ctypes.c_int64(i)) for i in itertools.count())
    )
    run = library.run_queue
    run.argtypes = [ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p]
    run.restype = None
    return {name.decode(): number for number, name in enumerate(names)}, run


class CpuDevice(HostClock, Device):
    """``threads`` share the kernels that allow it. All others run on the calling thread."""

    visit_type = "int32"
    # Larger slabs fall out of the cache; smaller ones spend their time in Python.
    slab_visits = 1_600_000
    shared_voxel_visits = 400_000
    longest_list = 1_100_000
    coarse_rays = 600_000
    coarse_list = 150_000
    width = 1

    def __init__(self, threads: int = 1) -> None:
        super().__init__()
        self._threads = threads
        self._kernels, self._run = _entries()
        self._instruction_set = INSTRUCTION_SETS.index(instruction_set())
        self.rays_per_voxel = RAYS_PER_VOXEL[INSTRUCTION_SETS[self._instruction_set]]
        self._queue: list[int] = []  # its buffers keep their memory until it has run
        self._stage = 0
        self._seconds = array("d", [0] * len(STAGES))

    def active(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def free_bytes(self) -> int | None:
        return None

    def allocate(self, dtype: Kind, length: int) -> Buffer:
        kind = buffer_type(dtype)
        memory = np.empty(length * kind.dtype.itemsize + 3 * VECTOR, np.uint8)
        aligned = -(-_address(memory) // VECTOR) * VECTOR
        return kind.at(aligned, length, memory)

    def _call(self, primitive: str, *arguments: int) -> None:
        """Queue one of kernels/host/primitives.h, on one thread."""
        self._queue += (self._kernels[primitive], self._stage, 1, *arguments)

    def clear(self, buffer: Buffer) -> None:
        self._call("fill_zero", buffer, buffer.nbytes)

    def upload(self, array: Array) -> Buffer:
        array = np.ascontiguousarray(array)
        address = _address(array) if array.flags.writeable and array.size else array.ctypes.data
        return buffer_type(array.dtype).at(address, array.size, array)

    def copy(self, source: Buffer, target: Buffer) -> None:
        self._call("copy_bytes", source, source.nbytes, target.part(0, source.length))

    def begin(self, stage: str) -> None:
        self._stage = STAGES.index(stage)

    def launch(self, kernel: str, threads: int, /, **arguments: int) -> None:
        values = arguments.values()
        queue = self._queue
        signature = checked(kernel, "int32", *arguments, *map(type, values))
        sharing = min(self._threads, threads // ITEMS_PER_THREAD) if signature.spread else 1
        queue += (self._kernels[kernel], self._stage, sharing)
        queue += values
        if signature.lists:
            queue.append(0)

    def sort(self, keys: Buffer, low_bit: int, high_bit: int) -> Buffer:
        count = keys.length
        bits = high_bit - low_bit
        wide = keys.dtype.itemsize == 8
        # One pass is quickest unless most of its bins would stay empty, or wide keys would leave
        # the cache.
        if wide:
            widest = min(max(count.bit_length(), FEWEST_DIGIT_BITS), CACHED_DIGIT_BITS)
        else:
            widest = max(count.bit_length() + 1, CACHED_DIGIT_BITS)
        passes = max(1, -(-bits // widest))
        width = -(-bits // passes)
        starts = self.buffer("bins", "int32", 1 << width)
        spare = self.buffer("sorted" if wide else "sorted visits", keys.dtype, count)
        for shift in range(low_bit, high_bit, max(width, 1)):
            self._call(
                "sort_digit<u64>" if wide else "sort_digit<u32>",
                keys,
                count,
                shift,
                (1 << width) - 1,
                starts,
                spare,
            )
            keys, spare = spare, keys
        return keys

    def group(self, visits: Buffer, length: Buffer, shift: int, runs: int) -> tuple[Buffer, Buffer]:
        wide = visits.dtype.itemsize == 8
        bounds = self.buffer("bounds", "int32", runs + 1)
        grouped = self.buffer("grouped wide" if wide else "grouped", visits.dtype, visits.length)
        primitive = "group_keys<u64>" if wide else "group_keys<u32>"
        self._call(primitive, visits, length, visits.length, shift, runs, bounds, grouped)
        return grouped, bounds

    def scan(self, name: str, values: Buffer) -> Buffer:
        sums = self.buffer(name, values.dtype, values.length)
        self._call(
            "scan<int>" if values.dtype.itemsize == 4 else "scan<i64>", values, values.length, sums
        )
        return sums

    def flush(self) -> None:
        if self._queue:
            queue = self._queue
            self._queue = []
            words = array("q", queue)
            self._run(self._instruction_set, *words.buffer_info(), self._seconds.buffer_info()[0])

    def read(self, buffer: Buffer) -> Array:
        self.flush()
        return np.frombuffer(_copy(buffer, buffer.nbytes), buffer.dtype)

    def collect(self, buffer: Buffer) -> Array:
        if buffer.nbytes <= COPIED_BYTES:
            return self.read(buffer)
        self.flush()
        memory = buffer.owner
        return np.frombuffer(memory, buffer.dtype, buffer.length, buffer - _address(memory))

    def now(self) -> float:
        self.flush()
        return super().now()

    def restart_clock(self) -> None:
        self.take_seconds()

    def take_seconds(self) -> dict[str, float]:
        seconds = self._seconds
        self._seconds = array("d", [0] * len(STAGES))
        return dict(zip(STAGES, seconds))

    def release(self) -> None:
        self._queue.clear()
        super().release()


def _address(memory: Any) -> int:
    """The address of a writable array. This is quicker than its ``ctypes.data``."""
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


# Unlike ctypes.memmove this keeps Python's lock, which costs less than handing it over for a short
# copy.
_copy = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)
