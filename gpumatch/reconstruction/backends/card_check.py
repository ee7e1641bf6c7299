"""Tries a card's image kernels against the CPU's, before any result depends on them."""

from functools import cache
from typing import Any

import numpy as np

from ...checks import Array
from ...devices.cpu import CpuDevice
from ...devices.cuda import CudaDevice
from ...devices.device import Device
from ...devices.resident import on_host
from ...errors import GpumatchError
from ...matching.frame import Candidates, UnorderedFrame
from ...matching.pipeline.order import order_rays
from ...matching.rules import Tolerance
from ...matching.settings import Settings
from ...volumes import as_volume
from ..images.options import OpticsOptions
from ..images.preprocessing import preprocess
from ..optics.horizons import Horizons
from ..optics.otf import Otf
from ..optics.ray_table import RayTable, node_places
from ..optics.rig import Projection
from ..units import TILE
from .device_residuals import DeviceResiduals
from .residuals import NewParticles, ShakeSettings

SIDE = 44  # px, which is no whole number of strips or tiles
PARTICLES = 12
SPOT = 0.7  # px
VIEWS = ((0, 1), (1, 2), (2, 0))  # the axes that each camera sees


def check_card(device: CudaDevice) -> None:
    """Once for each card and process."""
    if not _agrees_with_cpu(device.cupy, device.number):
        raise GpumatchError(
            f"GPU {device.number} failed the self-check: its spots differ from the CPU's on a "
            "built-in frame. Use the cpu back end, and please report the output of gpumatch doctor"
        )


@cache
def _agrees_with_cpu(cupy: Any, number: int) -> bool:
    return _trial(CudaDevice(cupy, number)) == _trial(CpuDevice())


def _trial(device: Device) -> list[bytes]:
    """The results of all image kernels, for three cameras that look along the axes."""
    random = np.random.default_rng(0)
    points = random.uniform(-0.4, 0.4, (PARTICLES, 3))
    images = [
        preprocess("a trial", _image(points[:, axes], random), OpticsOptions(spot=SPOT))
        for axes in VIEWS
    ]
    residuals = DeviceResiduals(device, images)
    tiles = -(-SIDE // TILE)
    horizons = Horizons(np.eye(3, dtype=np.float32), [np.zeros((tiles, tiles), np.float32)] * 3)
    maps = np.array(list(map(_map, VIEWS)), np.float32)
    projection = Projection(maps, 1, np.full(3, 0.5), horizons)
    residuals.use(projection, Otf.uniform([(SPOT, SPOT)] * len(VIEWS)))
    peaks = residuals.peaks(np.concatenate([image.least_peaks for image in images]))
    shapes = [(SIDE, SIDE)] * len(VIEWS)
    rays = residuals.rays(peaks, RayTable.of(list(map(_node_rays, VIEWS)), shapes))
    lines = np.column_stack(on_host(rays.origins, rays.directions, rays.sizes, rays.columns))
    results = [lines[np.lexsort(lines.T)]]

    # The particles start a little off, and one is there twice. Half of them have streaks.
    fits = np.zeros((PARTICLES + 1, 4))
    fits[:, :3] = points[np.arange(PARTICLES + 1) % PARTICLES] + 0.2 / SIDE
    settings = Settings(as_volume([[-1, 1]] * 3), Tolerance(1, None))
    frame = order_rays(device, UnorderedFrame(rays, settings))
    rows = random.integers(-1, len(frame), (len(fits), frame.cameras), np.int32)
    streaks = (random.normal(size=(len(fits), 3)) * fits[:, :1].clip(0)).astype(np.float32)
    matches = Candidates(rows, fits)
    residuals.add_matches(NewParticles(frame, matches, np.zeros(3), 1, 1, 0, streaks))
    residuals.shake_streaks(2)
    residuals.shake(ShakeSettings(wake=True), 2)
    residuals.tidy(4, 2 / SIDE, 1)
    residuals.use(projection, Otf.uniform([(SPOT, 2 * SPOT)] * len(VIEWS)))
    return [
        each.tobytes()
        for each in (*results, *residuals.sample(2 * PARTICLES), residuals.residual())
    ]


def _image(places: Array, random: np.random.Generator) -> Array:
    """An image of spots at (n, 2) places from -1/2 to 1/2."""
    across, down = np.exp(
        -0.5 * ((np.arange(SIDE) - SIDE * (places.T[..., None] + 0.5)) / SPOT) ** 2
    )
    return random.normal(200 * down.T @ across, 2)


def _node_rays(axes: tuple[int, int]) -> Array:
    """(n, 6): a camera's parallel rays."""
    places = node_places((SIDE, SIDE))
    rays = np.zeros((len(places), 6))
    rays[:, axes] = places / SIDE - 1 / 2
    rays[:, 3:] = np.cross(*np.eye(3)[list(axes)])
    return rays


def _map(axes: tuple[int, int]) -> Array:
    """A camera's row of ``Projection.maps``. The monomials are 1, z, y and x."""
    matrix = np.zeros((3, 4))
    matrix[[0, 1], axes] = SIDE
    matrix[:, 3] = SIDE / 2, SIDE / 2, 1
    return np.append(matrix, matrix[:2, ::-1].T)
