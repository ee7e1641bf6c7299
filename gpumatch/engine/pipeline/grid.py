"""How fine a slab's voxels are, and how a slab is cut into smaller ones."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TypeVar

Triple = Sequence[float]
Cut = TypeVar("Cut", int, float)

MOST_PARTS = 27  # more would each cull a long table; they are cut again instead


def reach_of(half: Triple, centre: Triple, distance: float) -> float:
    """A distance that must be covered, plus what float32 and the user's coordinates can round away."""
    radius = math.hypot(*(max(side, distance) for side in half))
    return distance * (1 + 1e-5) + 4e-6 * radius + 4 * math.ulp(max(map(abs, centre)))


def search_units(half: Triple, centre: Triple, distance: float) -> tuple[list[float], float, float]:
    """For a volume and a distance that must be covered: the half sides to search, the scale, and the reach.

    No side is thinner than the reach.
    """
    reach = reach_of(half, centre, distance)
    sides = [max(side, reach) for side in half]
    return sides, 1 / math.hypot(*sides), reach


def shadow(direction: Triple, sides: Triple, pad: float = 0) -> float:
    """A box meets rays in proportion to this, given their mean absolute direction."""
    x = sides[0] + pad
    y = sides[1] + pad
    z = sides[2] + pad
    return direction[0] * y * z + direction[1] * x * z + direction[2] * x * y


def share_per_voxel(sides: Triple, shape: Triple, direction: Triple, reach: float) -> float:
    """The share of a slab's rays that visit one voxel, if they are spread evenly."""
    voxel = shadow(direction, (sides[0] / shape[0], sides[1] / shape[1], sides[2] / shape[2]), 1.6 * reach)
    return voxel / shadow(direction, sides, 1.6 * reach)


def choose_shape(sides: Triple, wanted: float, direction: Triple, reach: float) -> list[int]:
    """Divisions that put about the ``wanted`` share of a slab's rays in each voxel.

    For a given shadow, the voxel with the most volume has sides in proportion to the mean direction.
    """
    area = wanted * shadow(direction, sides)
    length = math.sqrt(area / (3 * math.prod(direction)))
    for _ in range(3):
        shape = [max(1.0, side / max(length * part, 4 * reach)) for side, part in zip(sides, direction)]
        length *= math.sqrt(wanted / share_per_voxel(sides, shape, direction, reach))
    return [round(cells) for cells in shape]


def choose_parts(lengths: Triple, most: Sequence[int], wanted: float) -> list[int]:
    """Into how many parts to cut each axis, longest first, for about ``wanted`` parts and at least two."""
    if wanted > MOST_PARTS:
        wanted = wanted ** (1 / math.ceil(math.log(wanted, MOST_PARTS)))
    parts = [1, 1, 1]
    while math.prod(parts) < max(wanted, 2):
        axes = [axis for axis in range(3) if parts[axis] < most[axis]]
        if not axes:
            break
        parts[max(axes, key=lambda axis: lengths[axis] / parts[axis])] += 1
    return parts


def boxes(cuts: Sequence[Sequence[Cut]]) -> Iterator[tuple[tuple[Cut, ...], tuple[Cut, ...]]]:
    """The lower and upper corners of the boxes between each axis's cuts."""
    return zip(itertools.product(*(axis[:-1] for axis in cuts)), itertools.product(*(axis[1:] for axis in cuts)))
