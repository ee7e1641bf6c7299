"""The library compiled from ``kernels/``, through ctypes, which releases Python's lock during each
call.
"""

import ctypes
import importlib.util
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import GpumatchError
from ..system import HOST_LIBRARY


@cache
def kernel_folder() -> Path:
    """Where the kernels' source and their host build are installed."""
    spec = importlib.util.find_spec("gpumatch_kernels")
    for folder in (spec and spec.submodule_search_locations) or ():
        if Path(folder, HOST_LIBRARY).exists():
            return Path(folder)
    raise GpumatchError("gpumatch's kernels are not built: run pip install . in its source folder")


@cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL(str(kernel_folder() / HOST_LIBRARY))


def call(name: str, *arguments: Any) -> int:
    """Call a function that takes contiguous arrays or None, int64 and double, and
    returns a count.
    """
    function = getattr(library(), name)
    function.restype = ctypes.c_int64
    result = function(*map(_convert, arguments))
    if result < 0:
        raise MemoryError(f"the host ran out of memory or threads in {name}")
    return int(result)


def _convert(value: Any) -> Any:
    """An argument as ctypes passes it."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("the host library takes contiguous arrays")
        return ctypes.c_void_p(value.ctypes.data)
    if value is None:
        return None
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)


def usable_cores() -> int:
    """The cores that this process may use, given its affinity and its container's quota."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, _quota() or cores)


@cache
def _quota() -> int | None:
    """The cores' worth of time that the control group allows, if it sets a limit."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = map(
                int, " ".join(Path("/sys/fs/cgroup", n).read_text() for n in names).split()
            )
        except (OSError, ValueError):  # no such file, or "max"
            continue
        if quota > 0:
            return -(-quota // period)
    return None
