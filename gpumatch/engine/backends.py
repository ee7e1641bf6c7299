"""Opens the back end that the settings ask for, and tries out a GPU before trusting it."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np

from ..errors import CudaUnavailable, GpumatchWarning
from ..rays import Rays
from ..rules import SharedVoxel, Tolerance
from ..settings import Settings
from ..volumes import as_volume
from .devices import cards
from .devices.cpu import CpuDevice
from .devices.cuda import CudaDevice
from .frame import Unordered
from .pipeline import Pipeline
from .reference import Reference
from .search import Backend, Search, Tally


def cpu_backend(threads: int, memory_limit: int | None) -> Backend:
    return Pipeline("cpu", partial(CpuDevice, threads), threads, memory_limit)


def open_backend(settings: Settings, threads: int) -> tuple[Backend, str | None]:
    """The back end, and the reason if ``auto`` passed over cuda."""
    if settings.backend == "numpy":
        return Reference(), None
    fallback = None
    if settings.backend != "cpu":
        try:
            return _cuda_backend(settings.device, settings.memory_limit), None
        except CudaUnavailable as error:
            if settings.backend == "cuda":
                raise
            fallback = str(error)
            if error.gpu_present or settings.device is not None:
                warnings.warn(f"using the CPU, not the GPU: {fallback}", GpumatchWarning, stacklevel=4)
    return cpu_backend(threads, settings.memory_limit), fallback


def _cuda_backend(number: int | None, memory_limit: int | None) -> Backend:
    cupy = cards.import_cupy()
    count = cards.count_cards(cupy)
    if number is None:
        number = int(cupy.cuda.runtime.getDevice())
    if number >= count:
        raise CudaUnavailable(f"there is no device {number}: the visible GPUs are numbered 0 to {count - 1}", True)
    try:
        agrees = _agrees_with_cpu(cupy, number)
    except Exception as error:
        raise CudaUnavailable(
            f"GPU {number} fails to run the kernels ({type(error).__name__}: {error}). Check that it has free "
            "memory and that the CUDA packages support it; gpumatch doctor tells more",
            gpu_present=True,
        ) from error
    if not agrees:
        raise CudaUnavailable(
            f"GPU {number} failed the self-check: its candidates differ from the CPU's on a built-in frame. "
            "Please report the output of gpumatch doctor",
            gpu_present=True,
        )
    return Pipeline("cuda", partial(CudaDevice, cupy, number), 1, memory_limit)


@cache
def _agrees_with_cpu(cupy: Any, number: int) -> bool:
    """Checked once per card and process."""
    on_card = Pipeline("cuda", partial(CudaDevice, cupy, number), 1, 2**19)
    return _trial(on_card) == _trial(cpu_backend(1, None))


def _trial(backend: Backend) -> list[bytes]:
    """The results of all the matcher's kernels on a tiny frame."""
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (70, 3))
    origins = np.repeat([[5, 4, 3], [5, -4, -3], [-4, 5, -3], [-3, -4, 5]], 70, 0)
    directions = np.tile(points, (4, 1)) + random.normal(0, 0.02, origins.shape) - origins
    rays = Rays(origins, directions, np.repeat(np.arange(4), 70))
    results = []
    tolerance = Tolerance(0.06, (12, 12, 12))
    for rule, size in (tolerance, 4), (tolerance, 3), (SharedVoxel(0.06, 12, 6), 3):
        settings = Settings(as_volume([[-1, 1]] * 3), rule)
        frame = backend.order(Unordered(rays, settings))
        found = backend.find(Search(frame, settings, size, np.arange(len(frame), dtype=np.int32), Tally()))
        results += [frame.rays, frame.rows, found.rows, found.fits]
    if len(found):
        results.append(backend.by_votes(found.rows, len(frame)))
        results += backend.propagate(found.rows, 1 / found.fits[:, 3], np.ones(found.rows.shape), len(frame), 2)
    return [each.tobytes() for each in results]
