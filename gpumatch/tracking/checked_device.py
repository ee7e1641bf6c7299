"""Tries a card's tracking kernels against the CPU's, before any track depends on them."""

from functools import cache, partial
from typing import Any

import numpy as np

from ..devices.cpu import CpuDevice
from ..devices.cuda import CudaDevice
from ..devices.device import Device
from ..errors import GpumatchError
from ..matching.engine import Engine
from ..matching.pipeline import Pipeline
from .active import Cloud
from .backends.launcher import using
from .linker import Linker
from .passes import KnownPoints
from .smoothing import TrackRows, smooth

PARTICLES = 40
FRAMES = 8


def device_of(engine: Engine) -> Device | None:
    """What an engine's tracking uses. A card is checked once in each process."""
    if not isinstance(engine.backend, Pipeline):
        return None
    device = engine.backend.device
    if isinstance(device, CudaDevice) and not _agrees_with_cpu(device.cupy, device.number):
        raise GpumatchError(
            f"GPU {device.number} failed the self-check: its tracks differ from the CPU's on a "
            "built-in recording. Use the cpu back end, and please report the output of gpumatch "
            "doctor"
        )
    return device


@cache
def _agrees_with_cpu(cupy: Any, number: int) -> bool:
    return _trial(CudaDevice(cupy, number)) == _trial(CpuDevice())


def _trial(device: Device) -> list[bytes]:
    """The links and the smoothed paths of some particles that fall."""
    random = np.random.default_rng(0)
    times = np.arange(float(FRAMES))
    ways = np.column_stack([times / 50, times**2 / 500, 0 * times])
    paths = random.normal(random.random((PARTICLES, 1, 3)) + ways, 1e-3)
    results = []
    with using(device):
        linker = Linker(np.inf)
        for points in paths.swapaxes(0, 1):
            cloud, _ = linker.advance(
                partial(KnownPoints([Cloud.untracked(points.copy())]), 0), 1, False
            )
            results += [cloud.ids.copy(), cloud.misses.copy()]
        ids, places = np.indices(paths.shape[:2]).reshape(2, -1)
        results += smooth(TrackRows(paths.reshape(-1, 3), ids, ids >= 0, places), times, 1)
    return [each.tobytes() for each in results]
