"""The kernels' structs, packed as C lays them out."""

import math
from collections.abc import Sequence

from ...devices.arguments import Packed, buffer_type
from ...devices.device import Device
from ..settings import Limits

SPARE = 16  # as in kernels/devices/loops.cuh
MOST_VOXEL_BITS = 20  # so that the kernels can divide a voxel's number exactly in float32
RUNS_PER_VISIT = 4  # the most; beyond that the tables of runs would outweigh the visit buffer


def round_up_to_lanes(count: int) -> int:
    """The next multiple of the widest vector's lanes."""
    return -(-count // SPARE) * SPARE


class Keys(Packed):
    """How a slab packs a visit into a sort key: camera, voxel, ray."""

    cameras: int
    voxels: int
    ray_bits: int
    runs: int
    bits: int

    def __new__(cls, counts: Sequence[int], stride: int, shape: Sequence[int]) -> "Keys":
        cameras = len(counts)
        voxels = math.prod(shape)
        voxel_bits = (voxels - 1).bit_length()
        ray_bits = (max(counts) - 1).bit_length()
        keys = cls.of(
            cameras=cameras, voxel_bits=voxel_bits, ray_bits=ray_bits, stride=stride, shape=shape
        )
        keys.cameras = cameras
        keys.voxels = voxels
        keys.ray_bits = ray_bits
        keys.runs = cameras << voxel_bits
        keys.bits = (keys.runs - 1).bit_length() + ray_bits
        return keys

    def excess(self, device: Device, capacity: int) -> float:
        """How many times too many voxels there are for a key, or for tables of runs that match the
        capacity.
        """
        if self.voxels == 1:
            return 0
        spare_bits = 8 * buffer_type(device.visit_type).dtype.itemsize - self.bits
        return max(
            2**-spare_bits,
            self.voxels / 2**MOST_VOXEL_BITS,
            self.runs / (RUNS_PER_VISIT * capacity),
        )


class SearchBox(Packed):
    """A slab in search units, which are lengths times ``scale``."""

    def __new__(
        cls, lower: Sequence[float], upper: Sequence[float], scale: float, reach: float
    ) -> "SearchBox":
        centre = [(low + high) * scale / 2 for low, high in zip(lower, upper)]
        half = [(high - low) * scale / 2 for low, high in zip(lower, upper)]
        return cls.of(centre=centre, half=half, reach=reach * scale)


class DepthSearch(Packed):
    """How the threads search along rays."""


class VolumeBox(Packed):
    """The box around the volume, in the user's coordinates."""


class GridWindow(Packed):
    """Which part of the shared-voxel rule's grid a slab is."""


class FitLimits(Packed):
    """What the fit demands of a candidate."""

    def __new__(cls, limits: Limits) -> "FitLimits":
        return cls.of(
            centre=limits.centre.tolist(),
            lower=limits.lower.tolist(),
            upper=limits.upper.tolist(),
            start=limits.start.tolist(),
            axis=limits.axis.tolist(),
            length=limits.length,
            inner_squared=limits.inner_squared,
            outer_squared=limits.outer_squared,
            max_error=limits.max_error,
            max_size_ratio=limits.max_size_ratio,
            min_sine_squared=limits.min_sine_squared,
        )


class Ownership(Packed):
    """A slab's own points.

    On a face of the whole grid, ±``half``, it owns everything beyond as well.
    """

    def __new__(
        cls,
        lower: Sequence[float],
        upper: Sequence[float],
        half: Sequence[float],
        shape: Sequence[int],
    ) -> "Ownership":
        below = [low if low > -edge else -math.inf for low, edge in zip(lower, half)]
        above = [high if high < edge else math.inf for high, edge in zip(upper, half)]
        per_length = [cells / (high - low) for low, high, cells in zip(lower, upper, shape)]
        return cls.of(lower=below, upper=above, corner=lower, per_length=per_length, shape=shape)


# For tuples that no voxel found.
EVERYWHERE = Ownership((-1, -1, -1), (1, 1, 1), (1, 1, 1), (1, 1, 1))
