"""The two rules for what counts as a candidate."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..volumes import Box

Offsets = tuple[tuple[int, int, int], ...]

_STEPS = {0: 0, 6: 1, 18: 2, 26: 3}  # along how many axes a neighbour may be displaced
FARTHEST_NEIGHBOUR = 8


@dataclass(frozen=True)
class Tolerance:
    """Any tuple whose point lies in the volume, with every ray within ``tolerance`` of it."""

    tolerance: float  # the largest, if cameras have their own
    divisions: tuple[int, int, int] | None
    per_camera: tuple[tuple[int, float], ...] = ()  # labels and their tolerances

    def of_cameras(self, labels: Array) -> Array | None:
        """The tolerances of some cameras, if they have their own."""
        if not self.per_camera:
            return None
        given = dict(self.per_camera)
        if lacking := [label for label in labels.tolist() if label not in given]:
            raise ValueError(
                f"tolerance has no distance for camera {lacking[0]}, only for {list(given)}"
            )
        return np.array([given[label] for label in labels.tolist()])

    def describe(self) -> float | dict[str, float]:
        """The tolerance, or each camera's, as JSON can hold it."""
        return {str(label): distance for label, distance in self.per_camera} or self.tolerance


@dataclass(frozen=True, init=False)
class SharedVoxel:
    """The rule of Bourgoin & Huisman's paper and of their program STM, grid effects included.

    Args:
        max_error: a match's RMS error must be strictly below this.
        divisions: of the volume's box, one number or three.
        neighbours: the voxels that a ray visits around each one that it crosses: 0, 6, 18, 26, or a
            list of integer offsets.
    """

    max_error: float
    divisions: tuple[int, int, int]
    neighbours: int | Offsets

    def __init__(self, max_error: float, divisions: ArrayLike, neighbours: ArrayLike = 6) -> None:
        object.__setattr__(self, "max_error", checks.number("max_error", max_error, infinite=True))
        object.__setattr__(self, "divisions", checks.divisions(divisions))
        object.__setattr__(self, "neighbours", _neighbours(neighbours))


Rule = Tolerance | SharedVoxel


def _neighbours(value: Any) -> int | Offsets:
    """One of the usual counts, or a checked and sorted list of offsets."""
    array = checks.host_array("neighbours", value)
    if array.ndim == 0 and array.item() in _STEPS:
        return int(array)
    if array.size and (array.ndim != 2 or array.shape[1] != 3):
        raise ValueError(
            f"neighbours must be 0, 6, 18, 26 or a list of (x, y, z) offsets, not {value!r}"
        )
    far = FARTHEST_NEIGHBOUR
    steps = [
        checks.whole("an offset in neighbours", step, -far, far) for step in array.ravel().tolist()
    ]
    return tuple(sorted(set(zip(steps[::3], steps[1::3], steps[2::3]))))


def visited_offsets(rule: SharedVoxel) -> Array:
    """(n, 3): the crossed voxel itself and its neighbours."""
    if isinstance(rule.neighbours, int):
        cube = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
        return cube[np.abs(cube).sum(axis=1) <= _STEPS[rule.neighbours]]
    return np.array(sorted({(0, 0, 0), *rule.neighbours}))


def grid_planes(box: Box, divisions: tuple[int, int, int]) -> list[Array]:
    """Each axis's planes, where STM puts them, relative to the box's centre."""
    return [
        low + np.arange(count + 1) * (high - low) / count - centre
        for low, high, count, centre in zip(box.lower, box.upper, divisions, box.centre)
    ]
