"""One core as a device. Launches are queued, and run in one call that releases Python's lock."""

import ctypes
import itertools
import os
from array import array
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...checks import Array
from ...errors import GpumatchError
from .. import native
from . import STAGES, Device
from .arguments import Packed

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
VECTOR = 64  # bytes; kernels may touch two of these past the end of a buffer


def available() -> tuple[str, ...]:
    return INSTRUCTION_SETS[: native.call("best_instruction_set") + 1]


def instruction_set() -> str:
    """The best that this processor runs, or a lesser one named by GPUMATCH_ISA."""
    name = os.environ.get("GPUMATCH_ISA") or available()[-1]
    if name not in available():
        raise GpumatchError(f"GPUMATCH_ISA must be one of {available()} on this processor, not {name!r}")
    return name


@cache
def _entries() -> tuple[dict[str, tuple[int, int]], Any]:
    """Each kernel's number and count of arguments, and the function that runs a queue."""
    library = native.library()
    library.kernel_name.restype = ctypes.c_char_p
    names = itertools.takewhile(bool, (library.kernel_name(ctypes.c_int64(i)) for i in itertools.count()))
    kernels = {name.decode(): (i, native.call("kernel_arguments", i)) for i, name in enumerate(names)}
    run = library.run_queue
    run.argtypes, run.restype = [ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p], None
    return kernels, run


class CpuDevice(Device):
    slab_visits = 160_000  # larger slabs fall out of the cache; smaller ones spend their time in Python

    def __init__(self) -> None:
        self._kernels, self._run = _entries()
        self._instruction_set = INSTRUCTION_SETS.index(instruction_set())
        self.rays_per_voxel = (10, 15, 28)[self._instruction_set]
        self._buffers: dict[str, tuple[int, int, object]] = {}
        self._uploads: dict[str, Array] = {}
        self._queue: list[int | Packed] = []
        self._retired: list[object] = []  # memory that the queue may still use
        self._stage = 0
        self._seconds = array("d", [0] * len(STAGES))

    def active(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def free_bytes(self) -> int | None:
        return None

    def allocate(self, size: int) -> tuple[int, object]:
        memory = np.empty(size + 3 * VECTOR, np.uint8)
        return -(-memory.ctypes.data // VECTOR) * VECTOR, memory

    def buffer(self, name: str, size: int) -> int:
        held = self._buffers.get(name)
        if held is None or held[1] < size:
            self._retired.append(held)
            address, memory = self.allocate(size + size // 8)
            held = self._buffers[name] = (address, size + size // 8, memory)
        return held[0]

    def clear(self, address: int, size: int) -> None:
        self.launch("fill_zero", 1, address, size)

    def upload(self, name: str, array: Array) -> int:
        self._retired.append(self._uploads.get(name))
        self._uploads[name] = array
        return int(array.ctypes.data)

    def begin(self, stage: str) -> None:
        self._stage = STAGES.index(stage)

    def launch(self, kernel: str, threads: int, *arguments: int | Packed) -> None:
        number, expected = self._kernels[kernel]
        if len(arguments) != expected:
            raise TypeError(f"{kernel} takes {expected} arguments, not {len(arguments)}")
        self._queue += (number, self._stage, *arguments)

    def sort(self, keys: int, count: int, low_bit: int, high_bit: int) -> int:
        # One pass of counting sort is quickest unless most of its bins would stay empty.
        bits = high_bit - low_bit
        passes = 1 if 1 << bits <= max(4 * count, 2048) else 2
        width = -(-bits // passes)
        starts, spare = self.buffer("bins", 4 << width), self.buffer("sorted", 4 * count)
        for shift in (low_bit, low_bit + width)[:passes]:
            self.launch("sort_digit", 1, keys, count, shift, (1 << width) - 1, starts, spare)
            keys, spare = spare, keys
        return keys

    def scan(self, name: str, values: int, count: int, dtype: DTypeLike) -> int:
        size = np.dtype(dtype).itemsize
        sums = self.buffer(name, size * count)
        self.launch("scan<int>" if size == 4 else "scan<i64>", 1, values, count, sums)
        return sums

    def flush(self) -> None:
        if self._queue:
            queue, self._queue = self._queue, []
            words = array("q", queue)  # type: ignore[type-var]
            self._run(self._instruction_set, *words.buffer_info(), self._seconds.buffer_info()[0])
            self._retired.clear()

    def read(self, address: int, count: int, dtype: DTypeLike) -> Array:
        self.flush()
        return np.frombuffer(_copy(address, count * np.dtype(dtype).itemsize), dtype)

    def take_seconds(self) -> dict[str, float]:
        seconds, self._seconds = self._seconds, array("d", [0] * len(STAGES))
        return dict(zip(STAGES, seconds))

    def release(self) -> None:
        for held in self._queue, self._retired, self._buffers, self._uploads:
            held.clear()


# Unlike ctypes.memmove this keeps Python's lock, which costs less than handing it over for a short copy.
_copy = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)
