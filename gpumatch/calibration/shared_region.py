"""The region that the cameras share, from their rays alone."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..advice import MIN_CAMERAS, Message
from ..checks import Array
from ..errors import GpumatchError
from ..vectors import dot, principal_axis


@dataclass(frozen=True)
class RegionParameters:
    """The region is sampled where random rays cross. It need only hold all particles."""

    rays: int = 500  # of a camera, which outline its view to a few percent
    fewest_rays: int = 10  # that outline it at all
    points: int = 9000  # in space, for the same
    points_in_volume: int = 3000  # more, evenly in a given volume, which crossings may not reach
    points_at_once: int = 128  # whose distances from all rays stay in the cache
    narrowest: float = 1.5  # degrees; rays that are nearer to parallel tell no depth
    near_narrowest: float = 1.5  # times that angle's sine
    endless_share: float = 0.01  # of the points; if more are that narrow, the views never part
    least_cosine: float = 0.05  # with a bundle's axis, to bound a stray ray's slope
    widest_gap: float = 3.5  # among n rays over a disc: times its RMS radius over the root of n
    largest_gap_share: float = 0.5  # of the squared radius, for a camera with a handful of rays
    rounding: float = 1e-8  # of a squared distance, after the cancellation in ``covers``
    behind_ratio: float = 1.5  # how many more points behind a waist it takes to turn a camera round
    margin: float = 0.02  # of each side
    sparse_margin: float = 0.7  # more, in mean distances between the points
    thinnest: float = 0.1  # of the longest side: the least that a margin is taken of
    least_margin: float = 1e-6  # of the coordinates, for a region that is a single point


REGION = RegionParameters()
NARROWEST_SINE = np.sin(np.radians(REGION.narrowest))


class Bundle:
    """A sample of one camera's rays. Depths are measured along ``axis`` from ``start``."""

    def __init__(self, origins: Array, directions: Array) -> None:
        picks = np.random.default_rng(0).permutation(len(origins))[: REGION.rays]
        self.origins = origins[picks]
        self.directions = directions[picks]
        axis = principal_axis(self.directions)
        self.axis = -axis if (self.directions @ axis).sum() < 0 else axis
        self.start = self.origins.mean(axis=0)

        cosines = self.directions @ self.axis
        slopes = (
            self.directions
            / np.copysign(np.abs(cosines).clip(REGION.least_cosine), cosines)[:, None]
        )
        offsets = self.origins - self.start
        self._feet = offsets - slopes * (offsets @ self.axis)[:, None]  # at the depth 0
        feet = self._feet - self._feet.mean(axis=0)
        slopes = slopes - slopes.mean(axis=0)
        # As a polynomial of the depth.
        self._squared_width = [
            dot(slopes, slopes).mean(),
            2 * dot(feet, slopes).mean(),
            dot(feet, feet).mean(),
        ]

    def side(self, points: Array) -> Array:
        """(n,): positive beyond the bundle's waist, where the camera is, and negative before it."""
        depths = (points - self.start) @ self.axis
        return 2 * self._squared_width[0] * depths + self._squared_width[1]

    def covers(self, points: Array) -> Array:
        """(n,): which points are no farther from a ray than the gaps between the rays are wide."""
        offsets = points - self.start
        feet = self._feet - self.directions * dot(self._feet, self.directions)[:, None]
        nearest = np.empty(len(points))
        for first in range(0, len(points), REGION.points_at_once):
            some = offsets[first : first + REGION.points_at_once]
            but_for_offsets = (
                dot(feet, feet) - some @ (2 * feet.T) - (some @ self.directions.T) ** 2
            )
            nearest[first : first + len(some)] = but_for_offsets.min(axis=1)
        squared_gaps = nearest + dot(offsets, offsets)
        squared_width = np.polyval(
            self._squared_width, offsets @ self.axis
        ) + REGION.rounding * dot(offsets, offsets)
        return squared_gaps <= squared_width * min(
            REGION.widest_gap**2 / len(feet), REGION.largest_gap_share
        )


@dataclass(frozen=True)
class SharedRegion:
    """Where enough cameras look."""

    box: Array  # (3, 2)
    points: Array  # a sample of it, dense where many rays cross
    seen: Array  # (points, cameras)
    endless: bool  # whether the cameras' views overlap as far as they can tell depth


def shared_region(bundles: list[Bundle | None], needed: int, within: Array | None) -> SharedRegion:
    """The places that lie among the rays of at least ``needed`` cameras, and inside the box
    ``within``.
    """
    random = np.random.default_rng(0)
    points, sines = _all_crossings([bundle for bundle in bundles if bundle], random)
    if within is not None:
        points = np.vstack(
            [points, random.uniform(within[:, 0], within[:, 1], (REGION.points_in_volume, 3))]
        )
        points = points[((within[:, 0] <= points) & (points <= within[:, 1])).all(axis=1)]
    seen = np.zeros((len(points), len(bundles)), bool)
    for column, bundle in enumerate(bundles):
        if bundle:
            seen[:, column] = bundle.covers(points)
    if within is None:
        _keep_one_side_of_each_camera(bundles, points, seen, needed)

    shared = seen.sum(axis=1) >= needed
    if not shared.any():
        raise GpumatchError(_why_nothing_is_shared(bundles, needed, within is not None))
    if within is not None:
        return SharedRegion(within, points[shared], seen[shared], endless=False)
    narrow = sines[shared] < REGION.near_narrowest * NARROWEST_SINE
    endless = bool(narrow.mean() > REGION.endless_share)
    return SharedRegion(_box_around(points[shared]), points[shared], seen[shared], endless)


def _why_nothing_is_shared(bundles: list[Bundle | None], needed: int, has_volume: bool) -> str:
    """The error's message. A few rays outline no view, so the cameras are then not to blame."""
    most_rays = max(len(bundle.origins) for bundle in bundles if bundle)
    if most_rays < REGION.fewest_rays:
        return f"too few points to learn from: no camera has more than {most_rays} of them"
    place = "no place in the volume" if has_volume else "no place"
    cause = f"{place} is seen by {needed} cameras: check the calibration and the rays' units."
    return Message(cause, MIN_CAMERAS if needed > 2 else "")


def _all_crossings(bundles: list[Bundle], random: np.random.Generator) -> tuple[Array, Array]:
    """``_crossings`` of every two cameras."""
    pairs = list(itertools.permutations(bundles, 2))
    count = REGION.points // len(pairs) + 1
    points, sines = zip(*(_crossings(one, other, count, random) for one, other in pairs))
    return np.concatenate(points), np.concatenate(sines)


def _crossings(
    one: Bundle, other: Bundle, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Where random rays of one camera come nearest to those of another, and the sines of their
    angles.
    """
    ours = random.integers(len(one.origins), size=count)
    theirs = random.integers(len(other.origins), size=count)
    normals = np.cross(one.directions[ours], other.directions[theirs])
    wide = dot(normals, normals) > NARROWEST_SINE**2
    ours = ours[wide]
    theirs = theirs[wide]
    normals = normals[wide]
    offsets = other.origins[theirs] - one.origins[ours]
    along = dot(np.cross(offsets, other.directions[theirs]), normals) / dot(normals, normals)
    return one.origins[ours] + along[:, None] * one.directions[ours], np.sqrt(dot(normals, normals))


def _keep_one_side_of_each_camera(
    bundles: list[Bundle | None], points: Array, seen: Array, needed: int
) -> None:
    """Lines cross behind parallel cameras as they do before them. Clear one side in ``seen``."""
    shared = seen.sum(axis=1) >= needed
    for column, bundle in enumerate(bundles):
        if bundle:
            is_behind = bundle.side(points) < 0
            counted = shared & seen[:, column]
            turned_round = (counted & is_behind).sum() > REGION.behind_ratio * (
                counted & ~is_behind
            ).sum()
            seen[:, column] &= is_behind if turned_round else ~is_behind


def _box_around(points: Array) -> Array:
    """(3, 2), with a margin for what so few points do not show."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    sides = np.maximum(high - low, REGION.thinnest * (high - low).max())
    share = REGION.margin + REGION.sparse_margin / np.cbrt(len(points))
    pad = share * sides + REGION.least_margin * np.abs(points).max()
    return np.column_stack([low - pad, high + pad])
