"""A frame as every back end sees it, and the candidates that they return."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..matches import Matches, Stats
from ..rays import Rays
from ..settings import Settings
from ..volumes import Cylinder, first_hits
from . import native


@dataclass(frozen=True, eq=False)
class Frame:
    """The rays in an order that depends on their geometry alone. A ray's *number* is its place in it.

    Cameras without rays are left out.
    """

    rays: Array  # (n, 8): foot relative to the volume's centre, unit direction, stop, size
    starts: Array  # (cameras + 1,) the number of each camera's first ray
    rows: Array  # (n,) where each ray stood in the input
    columns: Array  # (cameras,) where each camera stands in the rig
    missing: int  # rays that miss the volume
    repeated: int  # rays that equal the one before them

    @property
    def cameras(self) -> int:
        return len(self.columns)


def order_frame(rays: Rays, settings: Settings, threads: int) -> Frame:
    count, cameras, volume = len(rays), len(rays.rig), settings.volume
    stops = None
    if isinstance(volume, Cylinder) and volume.inner_radius:
        stops = first_hits(volume, volume.inner_radius, rays.origins, rays.directions)
    sizes = rays.sizes if settings.max_size_ratio else None
    memory, rows = np.empty(8 * count + 8), np.empty(count, np.int32)
    table = memory[-memory.ctypes.data % 64 // 8 :][: 8 * count].reshape(count, 8)  # one cache line each
    order, starts = np.empty(cameras, np.int64), np.empty(cameras + 1, np.int64)
    given = (rays.origins, rays.directions, stops, sizes, rays._columns)
    box = (settings.box.centre, settings.box.half)
    missing = native.call("order_rays", count, *given, cameras, *box, threads, table, rows, order, starts)
    if isinstance(volume, Cylinder):
        missing = int(np.isposinf(first_hits(volume, volume.radius, rays.origins, rays.directions)).sum())
    seen = np.count_nonzero(starts[:-1] < count)  # empty cameras come last
    near = np.flatnonzero(table[1:, 0] == table[:-1, 0])
    near = near[~np.isin(near + 1, starts)]
    repeated = int((table[near, :6] == table[near + 1, :6]).all(axis=1).sum())
    return Frame(table, starts[: seen + 1], rows, order[:seen], missing, repeated)


@dataclass(frozen=True, eq=False)
class Candidates:
    rows: Array  # (m, cameras) int32 ray numbers, -1 for an absent camera
    fits: Array  # (m, 4) x, y, z and the RMS error

    @classmethod
    def join(cls, parts: Sequence["Candidates"], cameras: int) -> "Candidates":
        filled = [part for part in parts if len(part)]
        if not filled:
            return cls(np.empty((0, cameras), np.int32), np.empty((0, 4)))
        if len(filled) == 1:
            return filled[0]
        return cls(np.concatenate([p.rows for p in filled]), np.concatenate([p.fits for p in filled]))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: Array) -> "Candidates":
        return Candidates(self.rows.take(indices, axis=0), self.fits.take(indices, axis=0))

    def sizes(self) -> Array:
        """How many rays each has."""
        sizes = np.zeros(len(self), np.int8)
        for column in self.rows.T:
            sizes += column >= 0
        return sizes


def publish(
    rays: Rays, frame: Frame, found: Candidates, confidence: Array | None = None, stats: Stats | None = None
) -> Matches:
    """Turn ray numbers back into the user's rows and cameras."""
    rows = np.full((len(found), len(rays.rig)), -1, np.int64)
    rows[:, frame.columns] = np.append(frame.rows, np.int32(-1)).take(found.rows)
    ids = np.append(rays.ids, -1).take(rows)
    points, errors = found.fits[:, :3].copy(), found.fits[:, 3].copy()
    return Matches(points, errors, rows, rays.rig, ids, rays.frame or 0, confidence, stats)
