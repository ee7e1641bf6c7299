"""Opens the back end that the settings ask for, and tries out a GPU before trusting it."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np

from .. import synthetic
from ..errors import CudaUnavailable, GpumatchWarning
from ..rules import SharedVoxel, Tolerance
from ..settings import Settings
from ..volumes import as_volume
from .devices import cards
from .devices.cpu import CpuDevice
from .devices.cuda import CudaDevice
from .frame import order_frame
from .pipeline import Pipeline
from .reference import Reference
from .search import Backend, Search, Tally
from .selection.ranking import best_first


def cpu_backend(threads: int, memory_limit: int | None) -> Backend:
    return Pipeline("cpu", CpuDevice, threads, memory_limit)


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
    """Run every kernel on a tiny frame, in several slabs, once per card and process."""
    scene = synthetic.scene(100, 0.2, missed=0.1, spurious=0.1)
    backends = (Pipeline("cuda", partial(CudaDevice, cupy, number), 1, 2**21), cpu_backend(1, None))
    for rule in (Tolerance(scene.tolerance, (14, 14, 14)), SharedVoxel(scene.tolerance, 14, 6)):
        settings = Settings(as_volume(scene.volume), rule)
        frame = order_frame(scene.rays, settings, 1)
        everything = np.arange(len(frame.rays), dtype=np.int32)
        results = []
        for backend in backends:
            found = backend.find(Search(frame, settings, 3, everything, Tally()))
            found = found.take(best_first(found))
            results.append(found.rows.tobytes() + found.fits.tobytes())
        if results[0] != results[1]:
            return False
    return True
