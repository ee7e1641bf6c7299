"""The kernels' structs, packed as C lays them out."""

import math
from collections.abc import Sequence

from ... import settings
from ..devices import Device
from ..devices.arguments import Packed, buffer_type

SPARE = 16  # as in kernels/common.cuh
MOST_VOXEL_BITS = 20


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
        keys = cls.pack("7i", cameras, voxel_bits, ray_bits, stride, *shape)
        keys.cameras = cameras
        keys.voxels = voxels
        keys.ray_bits = ray_bits
        keys.runs = cameras << voxel_bits
        keys.bits = (keys.runs - 1).bit_length() + ray_bits
        return keys

    def excess(self, device: Device, capacity: int) -> float:
        """How many times too many voxels there are for a key, or for tables of runs that match the capacity."""
        if self.voxels == 1:
            return 0
        spare_bits = 8 * buffer_type(device.visit_type).dtype.itemsize - self.bits
        return max(2.0**-spare_bits, self.voxels / 2**MOST_VOXEL_BITS, self.runs / (4 * capacity))


class Box(Packed):
    def __new__(cls, lower: Sequence[float], upper: Sequence[float], scale: float, reach: float) -> "Box":
        centre = [(low + high) * scale / 2 for low, high in zip(lower, upper)]
        half = [(high - low) * scale / 2 for low, high in zip(lower, upper)]
        return cls.pack("7f", *centre, *half, reach * scale)


class Region(Packed):
    def __new__(cls, centre: Sequence[float], half: Sequence[float], per_length: float) -> "Region":
        return cls.pack("7d", *centre, *half, per_length)


class Window(Packed):
    def __new__(cls, divisions: Sequence[int], first: Sequence[int], halo: int) -> "Window":
        return cls.pack("7i", *divisions, *first, halo)


class Limits(Packed):
    def __new__(cls, of: settings.Limits) -> "Limits":
        vectors = (*of.centre.tolist(), *of.lower.tolist(), *of.upper.tolist(), *of.start.tolist(), *of.axis.tolist())
        walls = (of.length, of.inner_squared, of.outer_squared)
        return cls.pack("21d", *vectors, *walls, of.max_error, of.max_size_ratio, of.min_sine_squared)


class Ownership(Packed):
    """A slab's own points. On a face of the whole grid, ±``half``, it owns everything beyond as well."""

    def __new__(
        cls, lower: Sequence[float], upper: Sequence[float], half: Sequence[float], shape: Sequence[int]
    ) -> "Ownership":
        below = [low if low > -edge else -math.inf for low, edge in zip(lower, half)]
        above = [high if high < edge else math.inf for high, edge in zip(upper, half)]
        per_length = [cells / (high - low) for low, high, cells in zip(lower, upper, shape)]
        return cls.pack("12d3q", *below, *above, *lower, *per_length, *shape)


EVERYWHERE = Ownership.pack("120x")  # for tuples that no voxel found
