"""How fine a slab's voxels are, and how a slab is cut into smaller ones."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

Triple = Sequence[float]
Cut = TypeVar("Cut", int, float)


@dataclass(frozen=True)
class GridParameters:
    """Margins and sizes of a slab's voxels. The sizes change speed only."""

    relative_margin: float = 1e-5  # of a distance, for its own rounding in float32
    rounding_margin: float = 4e-6  # of the half diagonal; float32 moves a ray by a quarter of that
    padding: float = 1.6  # reaches by which a voxel's side grows, on average over its round edges
    thinnest_voxel: float = 4  # reaches; a ray would visit a thinner one's neighbours too
    refinements: int = 3  # of a voxel's size, since padding and clipping make it implicit
    most_parts: int = 27  # of one cut; more would each cull a long table, and are cut again instead


GRID = GridParameters()


def reach_of(half: Triple, centre: Triple, distance: float) -> float:
    """A distance that must be covered, plus what float32 and the user's coordinates can
    round away.
    """
    radius = math.hypot(*(max(side, distance) for side in half))
    users_rounding = 4 * math.ulp(max(map(abs, centre)))
    return distance * (1 + GRID.relative_margin) + GRID.rounding_margin * radius + users_rounding


def search_units(half: Triple, centre: Triple, distance: float) -> tuple[list[float], float, float]:
    """The half sides to search, the scale, and the scaled distance that must be covered.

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
    voxel = (sides[0] / shape[0], sides[1] / shape[1], sides[2] / shape[2])
    pad = GRID.padding * reach
    return shadow(direction, voxel, pad) / shadow(direction, sides, pad)


def choose_shape(sides: Triple, wanted: float, direction: Triple, reach: float) -> list[int]:
    """Divisions that put about the ``wanted`` share of a slab's rays in each voxel.

    For a given shadow, the voxel with the most volume has sides in proportion to the mean
    direction.
    """
    area = wanted * shadow(direction, sides)
    length = math.sqrt(area / (3 * math.prod(direction)))
    thinnest = GRID.thinnest_voxel * reach
    for _ in range(GRID.refinements):
        shape = [
            max(1.0, side / max(length * part, thinnest)) for side, part in zip(sides, direction)
        ]
        length *= math.sqrt(wanted / share_per_voxel(sides, shape, direction, reach))
    return [round(cells) for cells in shape]


def choose_parts(lengths: Triple, most: Sequence[int], wanted: float) -> list[int]:
    """Into how many parts to cut each axis, longest first, for about ``wanted`` parts and at least
    two.
    """
    if wanted > GRID.most_parts:
        wanted = wanted ** (1 / math.ceil(math.log(wanted, GRID.most_parts)))
    parts = [1, 1, 1]
    while math.prod(parts) < max(wanted, 2):
        axes = [axis for axis in range(3) if parts[axis] < most[axis]]
        if not axes:
            break
        parts[max(axes, key=lambda axis: lengths[axis] / parts[axis])] += 1
    return parts


def boxes(cuts: Sequence[Sequence[Cut]]) -> Iterator[tuple[tuple[Cut, ...], tuple[Cut, ...]]]:
    """The lower and upper corners of the boxes between each axis's cuts."""
    return zip(
        itertools.product(*(axis[:-1] for axis in cuts)),
        itertools.product(*(axis[1:] for axis in cuts)),
    )
