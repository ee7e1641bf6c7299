"""A frame as every back end sees it, and the candidates that they return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..devices.resident import on_host
from ..matches import Matches, Stats
from ..rays import Rays, columns_of
from ..volumes import Box, Cylinder, first_hits
from .rules import Tolerance
from .settings import Settings

ROW_BITS = 26
CODE_BITS = 30  # as in kernels/matching/order.cu

LEAST_DIRECTION = 0.02  # a voxel's sides follow the mean direction, and none may shrink to nothing
NO_RAY = np.array([-1], np.int32)  # at the end of a table, where the row -1 finds it


@dataclass(frozen=True, eq=False)
class OrderedFrame:
    """The rays in an order that depends on their geometry alone.

    A ray's *number* is its place in it.

    Cameras without rays are left out.
    """

    table: ArrayLike  # ``rays``, wherever the back end keeps them
    starts: Array  # (cameras + 1,) the number of each camera's first ray
    rows: Array  # (n,) where each ray stood in the input
    columns: Array  # (cameras,) where each camera stands in the rig
    direction: list[float]  # the rays' mean absolute direction
    tolerances: Array  # (cameras,) infinite under the shared-voxel rule
    weights: Array  # (cameras,) in the fit; the finest camera has 1
    missing: int  # rays that miss the volume
    repeated: int  # rays that equal the one before them

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def rays(self) -> Array:
        """(n, 8): foot relative to the volume's centre, unit direction, stop, size."""
        return np.asarray(self.table)

    @property
    def cameras(self) -> int:
        return len(self.columns)


@dataclass(frozen=True, eq=False)
class RayArrays:
    """Rays that are known to be sound, in arrays that may lie on a device.

    The cameras' labels count from 0.
    """

    counts: Array  # (cameras,)
    origins: ArrayLike  # (n, 3) float64
    directions: ArrayLike
    sizes: ArrayLike  # (n,) float64, all positive
    columns: ArrayLike  # (n,) uint8: each one's camera

    def __len__(self) -> int:
        return int(self.counts.sum())

    @property
    def rig(self) -> Array:
        return np.arange(len(self.counts))


class UnorderedFrame:
    """A frame's rays as the settings bear on them, for a back end to order."""

    def __init__(self, rays: Rays | RayArrays, settings: Settings) -> None:
        self.count = len(rays)
        self.origins = rays.origins
        self.directions = rays.directions
        self.columns = columns_of(rays) if isinstance(rays, Rays) else rays.columns
        self.cameras = len(rays.rig)
        # Those of users' rays may be anything, unless they are to be compared.
        self.sizes = rays.sizes if settings.max_size_ratio or isinstance(rays, RayArrays) else None
        self.box: Box = settings.box
        self.stops = None
        self._missing = None
        volume = settings.volume
        rule = settings.rule
        if isinstance(volume, Cylinder):
            lines = on_host(rays.origins, rays.directions)
            self._missing = int(np.isposinf(first_hits(volume, volume.radius, *lines)).sum())
            if volume.inner_radius:
                self.stops = first_hits(volume, volume.inner_radius, *lines)
        self._tolerance = rule.tolerance if isinstance(rule, Tolerance) else math.inf
        # If they differ.
        self.tolerances = rule.of_cameras(rays.rig) if isinstance(rule, Tolerance) else None

    @property
    def per_length(self) -> float:
        """One over the half diagonal. The order of rays depends on how this rounds."""
        largest = float(self.box.half.max())
        x, y, z = (self.box.half / largest).tolist()
        return 1 / (largest * math.sqrt(x * x + y * y + z * z))

    def ordered(
        self,
        table: ArrayLike,
        rows: Array,
        columns: Array,
        starts: Array,
        direction: Array,
        missing: int,
        repeated: int,
    ) -> OrderedFrame:
        """The frame, given a back end's results, in which empty cameras come last."""
        columns = columns[: np.count_nonzero(starts[:-1] < len(rows))]
        tolerances = np.full(len(columns), self._tolerance)
        weights = np.ones(len(columns))
        if self.tolerances is not None:
            tolerances = self.tolerances[columns]
            weights = np.square(self.tolerances.min() / tolerances)
        spread = np.maximum(direction, LEAST_DIRECTION).tolist()
        missing = missing if self._missing is None else self._missing
        return OrderedFrame(
            table,
            starts[: len(columns) + 1],
            rows,
            columns,
            spread,
            tolerances,
            weights,
            missing,
            repeated,
        )

    def empty(self) -> OrderedFrame:
        """The frame, if it has no rays."""
        nothing = np.empty(0, np.int32)
        return self.ordered(
            np.empty((0, 8)), nothing, nothing, np.zeros(1, np.int64), np.ones(3), 0, 0
        )


@dataclass(frozen=True, eq=False)
class Candidates:
    """Tuples of rays that meet, with their points."""

    rows: Array  # (m, cameras) int32 ray numbers, -1 for an absent camera
    fits: Array  # (m, 4) x, y, z and the RMS error

    @classmethod
    def join(cls, parts: Sequence["Candidates"], cameras: int) -> "Candidates":
        """All parts end to end. ``cameras`` gives the shape if there are none."""
        filled = [part for part in parts if len(part)]
        if not filled:
            return cls(np.empty((0, cameras), np.int32), np.empty((0, 4)))
        if len(filled) == 1:
            return filled[0]
        return cls(
            np.concatenate([p.rows for p in filled]), np.concatenate([p.fits for p in filled])
        )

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
    rays: Rays,
    frame: OrderedFrame,
    found: Candidates,
    confidence: Array | None = None,
    stats: Stats | None = None,
) -> Matches:
    """Turn ray numbers back into the user's rows and cameras."""
    rows = np.full((len(found), len(rays.rig)), -1, np.int64)
    rows[:, frame.columns] = np.concatenate([frame.rows, NO_RAY]).take(found.rows)
    ids = np.concatenate([rays.ids, NO_RAY]).take(rows)
    points = found.fits[:, :3].copy()
    errors = found.fits[:, 3].copy()
    return Matches(points, errors, rows, rays.rig, ids, rays.frame or 0, confidence, stats)
