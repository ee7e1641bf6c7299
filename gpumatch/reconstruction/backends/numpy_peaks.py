"""The NumPy reference of kernels/reconstruction/peaks.cu, which gives the reasons."""

import itertools

import numpy as np

from ...checks import Array
from ..optics.ray_table import NODES, RayTable
from ..units import IGNORED, LARGEST_PEAK
from .residuals import MOVING, PARTICLE, NewParticles

LEAST_NEIGHBOUR = np.float32(0.02)
LEAST_CURVATURE = np.float32(1e-9)
LAST_POWER = 9  # of both series


def list_peaks(pixels: Array, thresholds: Array) -> Array:
    """(n, 7) columns, rows and crosses of the peaks that reach their pixels' thresholds."""
    light = np.pad(np.where(pixels & IGNORED, 0, pixels >> 2), 1)
    y, x = np.nonzero(pixels >= 4 * thresholds)
    steps = (0, 0), (0, -1), (0, 1), (-1, 0), (1, 0)
    peak, left, right, above, under = cross = [light[y + 1 + dy, x + 1 + dx] for dy, dx in steps]
    is_peak = (peak > 0) & (peak >= left) & (peak > right) & (peak >= above) & (peak > under)
    return np.column_stack([x, y, *cross])[is_peak].astype(np.int32)


def _log_of_shares(shares: Array) -> Array:
    roots = np.sqrt(np.sqrt(np.sqrt(np.maximum(shares, LEAST_NEIGHBOUR))))
    z = (roots - 1) / (roots + 1)
    sums = np.zeros_like(z)
    for power in range(LAST_POWER, 0, -2):
        sums = sums * (z * z) + np.float32(1 / power)
    return 16 * z * sums


def _small_exponentials(x: Array) -> Array:
    sums = np.ones_like(x)
    for power in range(LAST_POWER, 0, -1):
        sums = 1 + sums * x * np.float32(1 / power)
    return sums


def fit_peaks(listed: Array) -> tuple[Array, Array]:
    """(n, 2) places and (n,) heights, from the rows of ``list_peaks``."""
    crosses = listed[:, 2:].astype(np.float32)
    logs = _log_of_shares(crosses[:, 1:] / crosses[:, :1])
    falls = logs[:, ::2] - logs[:, 1::2]
    offsets = falls / 2 / np.minimum(logs[:, ::2] + logs[:, 1::2], -LEAST_CURVATURE)
    along_u, along_v = (falls / 4 * offsets).T
    heights = crosses[:, 0] * _small_exponentials(-along_u - along_v)
    return listed[:, :2] + offsets.astype(float), heights.astype(float)


def _stencil(places: Array) -> tuple[Array, list[Array]]:
    """The first of three nodes, and the weights of all."""
    nearest = (places + 1 / 2).clip(1, NODES - 2).astype(int)
    t = places - nearest
    return nearest - 1, [t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2]


def trace_peaks(places: Array, columns: Array, table: RayTable) -> tuple[Array, Array]:
    """The (n, 3) origins and directions of (n, 2) places in these cameras."""
    scales = table.scales[columns]
    (left, across), (top, down) = map(_stencil, (places * scales[..., 0] + scales[..., 1]).T)
    rays = np.zeros((len(places), 6))
    for y, x in itertools.product(range(3), repeat=2):
        rays += (down[y] * across[x])[:, None] * table.nodes[columns, top + y, left + x]
    return rays[:, :3].copy(), rays[:, 3:].copy()


def start_particles(new_particles: NewParticles) -> Array:
    """The ``PARTICLE`` records of new matches."""
    matches = new_particles.matches
    heights = np.append(new_particles.frame.rays[:, 7], np.inf)[matches.rows]
    particles = np.zeros(len(matches), PARTICLE)
    particles["position"] = (matches.fits[:, :3] - new_particles.centre) / new_particles.unit
    particles["brightness"] = new_particles.share * heights.min(axis=1, initial=LARGEST_PEAK)
    particles["iteration"] = new_particles.iteration
    particles["state"] = MOVING
    return particles
