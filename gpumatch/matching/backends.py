"""Opens the back end that the settings ask for, and tries out a GPU before trusting it."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ..devices import cards
from ..devices.cpu import CpuDevice
from ..devices.cuda import CudaDevice
from ..errors import CudaUnavailable, warn
from ..rays import Rays
from ..volumes import as_volume
from .frame import UnorderedFrame
from .pipeline import Pipeline
from .reference import Reference
from .rules import SharedVoxel, Tolerance
from .search import Backend, Search, Tally
from .settings import Settings


@dataclass(frozen=True)
class TrialParameters:
    """The frame on which a card is tried. It is tiny, but has ghosts and takes several slabs."""

    particles: int = 70
    noise: float = 0.02  # half sides of the cube
    tolerance: float = 0.06  # three times the noise
    divisions: tuple[int, int, int] = (12, 12, 12)
    memory_limit: int = 2**19  # bytes


TRIAL = TrialParameters()


def cpu_backend(threads: int, memory_limit: int | None) -> Backend:
    """The kernels' host build, on so many threads."""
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
                warn(f"using the CPU, not the GPU: {fallback}")
    return cpu_backend(threads, settings.memory_limit), fallback


def _cuda_backend(number: int | None, memory_limit: int | None) -> Backend:
    """The kernels on a card that has passed the self-check, or else ``CudaUnavailable``."""
    cupy = cards.import_cupy()
    count = cards.count_cards(cupy)
    if number is None:
        number = int(cupy.cuda.runtime.getDevice())
    if number >= count:
        raise CudaUnavailable(
            f"there is no device {number}: the visible GPUs are numbered 0 to {count - 1}", True
        )
    try:
        agrees = _agrees_with_cpu(cupy, number)
    except Exception as error:
        raise CudaUnavailable(
            f"GPU {number} fails to run the kernels ({type(error).__name__}: {error}). Check that "
            "it has free memory and that the CUDA packages support it; gpumatch doctor tells more",
            gpu_present=True,
        ) from error
    if not agrees:
        raise CudaUnavailable(
            f"GPU {number} failed the self-check: its candidates differ from the CPU's on a "
            "built-in frame. Please report the output of gpumatch doctor",
            gpu_present=True,
        )
    return Pipeline("cuda", partial(CudaDevice, cupy, number), 1, memory_limit)


@cache
def _agrees_with_cpu(cupy: Any, number: int) -> bool:
    """Checked once per card and process."""
    on_card = Pipeline("cuda", partial(CudaDevice, cupy, number), 1, TRIAL.memory_limit)
    # So that both searches are tried.
    on_card.device.fewest_coarse_rays = 1
    on_card.device.fewest_visits_for_coarse = 0
    return _trial(on_card) == _trial(cpu_backend(1, None))


def _trial_rays() -> Rays:
    """Four cameras' views of a few particles in the cube from -1 to 1."""
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (TRIAL.particles, 3))
    origins = np.repeat([[5, 4, 3], [5, -4, -3], [-4, 5, -3], [-3, -4, 5]], TRIAL.particles, 0)
    seen = np.tile(points, (4, 1)) + random.normal(0, TRIAL.noise, origins.shape)
    return Rays(origins, seen - origins, np.repeat(np.arange(4), TRIAL.particles))


def _trial(backend: Backend) -> list[bytes]:
    """The results of all the matcher's kernels on a tiny frame."""
    rays = _trial_rays()
    tolerance = Tolerance(TRIAL.tolerance, TRIAL.divisions)
    coarse = Tolerance(TRIAL.tolerance, None)
    shared_voxel = SharedVoxel(TRIAL.tolerance, TRIAL.divisions)
    results = []
    for rule, size in (tolerance, 4), (tolerance, 3), (coarse, 4), (shared_voxel, 3):
        settings = Settings(as_volume([[-1, 1]] * 3), rule)
        frame = backend.order(UnorderedFrame(rays, settings))
        everyone = np.arange(len(frame), dtype=np.int32)
        found = backend.find(Search(frame, settings, size, everyone, Tally()))
        results += [frame.rays, frame.rows, found.rows, found.fits]
    if len(found):
        odds = 1 / found.fits[:, 3]
        results.append(backend.by_votes(found.rows, len(frame)))
        results += backend.propagate(found.rows, odds, np.ones(found.rows.shape), len(frame), 2)
    return [each.tobytes() for each in results]
