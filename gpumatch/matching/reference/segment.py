"""Groups visits by voxel."""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ..frame import OrderedFrame
from .ragged import changes


@dataclass(frozen=True)
class Visits:
    """Sorted by voxel and then by ray, and so by camera within each voxel."""

    voxels: Array
    rays: Array
    cameras: Array
    rig_size: int

    def rows(self, tuples: Array) -> Array:
        """Tuples of visits as rows of ray numbers, with -1 for absent cameras."""
        rows = np.full((len(tuples), self.rig_size), -1, np.int32)
        np.put_along_axis(rows, self.cameras[tuples], self.rays[tuples], axis=1)
        return rows


def cameras_per_group(groups: Array, cameras: Array) -> Array:
    """Count, for each item of sorted groups, the different cameras in its group."""
    return np.bincount(groups[changes(groups) | changes(cameras)])[groups]


def group(numbers: Array, voxels: Array, frame: OrderedFrame, needed: int) -> tuple[Visits, int]:
    """The visits to voxels that enough cameras see, and the count of all.

    A ray counts once per voxel.
    """
    keys = np.sort(voxels * len(frame.rays) + numbers)
    voxels, numbers = np.divmod(keys[changes(keys)], len(frame.rays))
    cameras = frame.starts.searchsorted(numbers, side="right") - 1
    kept = cameras_per_group(changes(voxels).cumsum(), cameras) >= needed
    return Visits(voxels[kept], numbers[kept], cameras[kept], frame.cameras), len(kept)
