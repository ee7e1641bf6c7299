"""Opens the back end that the settings ask for."""

import warnings

from .devices.cpu import CpuDevice
from .errors import CudaUnavailable, GpumatchWarning
from .pipeline import Pipeline
from .reference import Reference
from .search import Backend
from .settings import Settings


def cpu_backend(threads: int, memory_limit: int | None) -> Backend:
    return Pipeline("cpu", CpuDevice, threads, memory_limit)


def open_backend(settings: Settings, threads: int) -> tuple[Backend, str | None]:
    """The back end, and the reason if ``auto`` passed over cuda."""
    if settings.backend == "numpy":
        return Reference(), None
    return cpu_backend(threads, settings.memory_limit), None
