"""The kernels' structs, packed as C lays them out."""

import math
from collections.abc import Sequence

from ...settings import Limits
from ..devices.arguments import Packed

SPARE = 16  # as in kernels/common.cuh
MOST_VOXEL_BITS = 20


class Keys(Packed):
    """How a slab packs a visit into 32 bits: camera, voxel, ray."""

    __slots__ = ("bits", "cameras", "ray_bits", "runs", "voxels")

    def __init__(self, counts: Sequence[int], stride: int, shape: Sequence[int]) -> None:
        self.cameras, self.voxels = len(counts), math.prod(shape)
        voxel_bits, self.ray_bits = (self.voxels - 1).bit_length(), (max(counts) - 1).bit_length()
        self.runs = self.cameras << voxel_bits
        self.bits = (self.runs - 1).bit_length() + self.ray_bits
        super().__init__("7i", self.cameras, voxel_bits, self.ray_bits, stride, *shape)

    def excess(self, capacity: int) -> float:
        """How many times too many voxels there are for a key, or for tables of runs that match the capacity."""
        if self.voxels == 1:
            return 0
        return max(2.0 ** (self.bits - 32), self.voxels / 2**MOST_VOXEL_BITS, self.runs / (4 * capacity))


def box(lower: Sequence[float], upper: Sequence[float], scale: float, reach: float) -> Packed:
    centre = [(low + high) * scale / 2 for low, high in zip(lower, upper)]
    half = [(high - low) * scale / 2 for low, high in zip(lower, upper)]
    return Packed("7f", *centre, *half, reach * scale)


def window(divisions: Sequence[int], first: Sequence[int], halo: int) -> Packed:
    return Packed("7i", *divisions, *first, halo)


def limits(of: Limits) -> Packed:
    vectors = (*of.centre.tolist(), *of.lower.tolist(), *of.upper.tolist(), *of.start.tolist(), *of.axis.tolist())
    walls = (of.length, of.inner_squared, of.outer_squared)
    return Packed("22d", *vectors, *walls, of.tolerance_squared, of.max_error, of.max_size_ratio, of.min_sine_squared)


def territory(lower: Sequence[float], upper: Sequence[float], half: Sequence[float], shape: Sequence[int]) -> Packed:
    """A slab's own points. On a face of the whole grid, ±``half``, it owns everything beyond as well."""
    below = [low if low > -edge else -math.inf for low, edge in zip(lower, half)]
    above = [high if high < edge else math.inf for high, edge in zip(upper, half)]
    per_length = [cells / (high - low) for low, high, cells in zip(lower, upper, shape)]
    return Packed("12d3q", *below, *above, *lower, *per_length, *shape)


NO_TERRITORY = Packed("120x")
