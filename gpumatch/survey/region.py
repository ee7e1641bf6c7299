"""The region that the cameras share, from their rays alone."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..volumes import dot

RAYS = 500
POINTS = 9000  # sampled per camera, and in space
NARROWEST = np.sin(np.radians(1.5))  # rays that are nearer to parallel tell no depth


class Bundle:
    """A sample of one camera's rays. Depths are measured along ``axis`` from ``start``."""

    def __init__(self, origins: Array, directions: Array) -> None:
        picks = np.random.default_rng(0).permutation(len(origins))[:RAYS]
        self.origins = origins[picks]
        self.directions = directions[picks]
        axis = np.linalg.eigh(self.directions.T @ self.directions)[1][:, 2]
        self.axis = axis * (np.sign((self.directions @ axis).sum()) or 1)
        self.start = self.origins.mean(axis=0)
        cosines = self.directions @ self.axis
        slopes = self.directions / np.copysign(np.abs(cosines).clip(0.05), cosines)[:, None]
        self._feet = self.origins - self.start - slopes * ((self.origins - self.start) @ self.axis)[:, None]
        feet = self._feet - self._feet.mean(axis=0)
        slopes = slopes - slopes.mean(axis=0)
        self._squared_width = [dot(slopes, slopes).mean(), 2 * dot(feet, slopes).mean(), dot(feet, feet).mean()]

    def side(self, points: Array) -> Array:
        """Positive beyond the bundle's waist, where the camera is, and negative before it."""
        return 2 * self._squared_width[0] * ((points - self.start) @ self.axis) + self._squared_width[1]

    def covers(self, points: Array) -> Array:
        """Among n rays spread over a disc, few gaps are wider than 3.5 times its RMS radius over the root of n."""
        offsets = points - self.start
        feet = self._feet - self.directions * dot(self._feet, self.directions)[:, None]
        squares = (dot(feet, feet) - 2 * offsets @ feet.T - (offsets @ self.directions.T) ** 2).min(axis=1)
        width = np.polyval(self._squared_width, offsets @ self.axis) + 1e-8 * dot(offsets, offsets)
        return squares + dot(offsets, offsets) <= width * min(3.5**2 / len(feet), 0.5)


@dataclass(frozen=True)
class Region:
    box: Array  # (3, 2)
    points: Array  # a sample of it, dense where many rays cross
    seen: Array  # (points, cameras)
    endless: bool  # whether the cameras' views overlap as far as they can tell depth


def shared_region(bundles: list[Bundle | None], needed: int, within: Array | None) -> Region:
    """The places that lie among the rays of at least ``needed`` cameras, and inside the box ``within``."""
    random = np.random.default_rng(0)
    present = [each for each in bundles if each]
    pairs = list(itertools.permutations(present, 2))
    points, sines = (
        np.concatenate(each) for each in zip(*(_crossings(*pair, POINTS // len(pairs) + 1, random) for pair in pairs))
    )
    if within is not None:
        points = np.vstack([points, random.uniform(within[:, 0], within[:, 1], (POINTS // 3, 3))])
        sines = np.append(sines, [1] * (POINTS // 3))
        inside = ((within[:, 0] <= points) & (points <= within[:, 1])).all(axis=1)
        points = points[inside]
        sines = sines[inside]
    seen = np.column_stack([each.covers(points) if each else np.zeros(len(points), bool) for each in bundles])
    shared = seen.sum(axis=1) >= needed
    for column, bundle in enumerate(bundles):
        if bundle and within is None:  # lines cross behind parallel cameras as they do before them
            side = bundle.side(points)
            behind, ahead = ((shared & seen[:, column] & half).sum() for half in (side < 0, side >= 0))
            seen[:, column] &= side < 0 if behind > 1.5 * ahead else side >= 0
    shared = seen.sum(axis=1) >= needed
    if not shared.any():
        raise GpumatchError(
            f"no place{' in the volume' * (within is not None)} is seen by {needed} cameras: check the calibration and "
            "the rays' units" + ", or lower min_cameras (--min-cameras)" * (needed > 2)
        )
    points = points[shared]
    seen = seen[shared]
    low = points.min(axis=0)
    high = points.max(axis=0)
    pad = (0.02 + 0.7 / np.cbrt(len(points))) * np.maximum(high - low, 0.1 * (high - low).max()) + 1e-6 * np.abs(
        points
    ).max()
    box = np.column_stack([low - pad, high + pad]) if within is None else within
    return Region(box, points, seen, within is None and bool((sines[shared] < 1.5 * NARROWEST).mean() > 0.01))


def _crossings(one: Bundle, other: Bundle, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Where random rays of one camera come nearest to those of another, and the sines of their angles."""
    a, b = (random.integers(len(each.origins), size=count) for each in (one, other))
    normals = np.cross(one.directions[a], other.directions[b])
    wide = np.flatnonzero(dot(normals, normals) > NARROWEST**2)
    a = a[wide]
    b = b[wide]
    normals = normals[wide]
    along = dot(np.cross(other.origins[b] - one.origins[a], other.directions[b]), normals) / dot(normals, normals)
    return one.origins[a] + along[:, None] * one.directions[a], np.sqrt(dot(normals, normals))
