"""Lays out the sheets of a coarse voxel, from a sample of its rays.

kernels/matching/sheets.cu explains them. Any sheets give the same candidates, if ``stretch``
and ``nearer`` are true bounds. All else here changes speed only. Lengths are in search units, and
points count from the slab's centre.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...checks import Array


@dataclass(frozen=True)
class SheetParameters:
    """When sheets pay, and how fine their cells are."""

    sample: int = 32  # rays of a camera
    least_depth: float = (
        0.4  # of a corner, over the centre's; a camera any nearer distorts too much
    )
    most_cosine: float = 0.97  # between the first two cameras' rays, at which a ball is 8 reaches
    radius_margin: float = 1.03  # on the largest ball, for rays that stray
    bound_margin: float = 1.0001  # for the rounding of a bound to float32
    window_cell: float = 0.5  # reaches; a window has a cell too many on either side
    rays_per_run: float = 5  # so that one vector nearly always holds a run
    cells_per_ray: int = 4  # at most
    neighbour: int = 3  # among the sample, whose distance tells the density
    most_crowding: float = 20  # the density over that of evenly spread rays


SHEETS = SheetParameters()
UNITS = 65535  # as in the kernels
CENTRE_ERROR = 2e-6  # the same
CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
CORNERS_AND_CENTRE = np.vstack([CORNERS, np.zeros(3)])
AXES = np.eye(3)
SHEET = np.dtype(
    [
        ("u", "f4", 4),
        ("v", "f4", 4),
        ("w", "f4", 3),
        *((name, "f4") for name in ("stretch", "distance", "nearer", "per_unit")),
        *((name, "i4") for name in ("camera", "columns", "first_run")),
    ]
)


class Bundles:
    """Each camera's rays, as if they came from one centre, which may lie at infinity.

    It is made from a (cameras, n, 6) sample of lines, in a slab with these half sides.
    """

    def __init__(self, lines: Array, centre: Array, half: Array, reach: float) -> None:
        self.half = half
        directions = lines[..., :3].astype(float)
        x, y, z = centre
        moments = lines[..., 3:] - directions @ [[0, z, -y], [-z, 0, x], [y, -x, 0]]
        feet = _cross(directions, moments)
        self.axes = _unit(
            np.einsum("cn,cni->ci", np.sign(_along(directions, directions[:, 0])), directions)
        )
        for _ in range(2):  # the second time about the ray through the slab's centre
            speeds = _along(directions, self.axes)[..., None]
            steps = directions / np.where(
                np.abs(speeds) > SHEETS.least_depth, speeds, SHEETS.least_depth
            )
            places = feet - _along(feet, self.axes)[..., None] * steps
            offsets = places - places.mean(axis=1, keepdims=True)
            spread = np.square(offsets).sum(axis=(1, 2)) + np.finfo(np.float32).tiny
            # One over the distance from the centre.
            self.divergences = (offsets * steps).sum(axis=(1, 2)) / spread
            misses = steps - self.divergences[:, None, None] * places
            central = misses.mean(axis=1)
            self.axes = _unit(central)
        turns = np.sqrt(np.square(misses - central[:, None]).sum(axis=2).max(axis=1))
        # How far a ray leaves the line from that centre, within the slab.
        self.strays = turns * (np.abs(self.axes) @ half)
        products = places @ places.swapaxes(1, 2)
        squares = products.diagonal(axis1=1, axis2=2)
        gaps = (squares[:, None] + squares[..., None] - 2 * products).clip(0)
        usual = np.sort(np.sort(gaps, axis=2)[..., SHEETS.neighbour], axis=1)[:, gaps.shape[1] // 2]
        # The area that the rays fill, as a camera sees it.
        self.areas = np.pi * usual * gaps.shape[1] / SHEETS.neighbour
        # (cameras, 2, 3): orthonormal rows at right angles to each axis.
        right = _unit(_cross(self.axes, AXES[np.abs(self.axes).argmin(axis=1)]))
        self.across = np.stack([right, _cross(self.axes, right)], axis=1)
        # (cameras, cameras): the largest cosine between their rays, within reach of the slab.
        points = CORNERS_AND_CENTRE * (half + reach)
        views = _unit(self.axes[:, None] + self.divergences[:, None, None] * points)
        self.cosines = np.abs(np.einsum("ani,bni->abn", views, views)).max(axis=2)

    def are_crowded(self, cameras: Sequence[int]) -> bool:
        """Whether some of them fill only a small part of their view of the slab."""
        shadows = 4 * np.abs(self.axes) @ (self.half.prod() / self.half)
        return bool((SHEETS.most_crowding * self.areas < shadows)[list(cameras)].any())


class SheetLayout(NamedTuple):
    """The sheets of some cameras. The first two make pairs."""

    sheets: Array  # ``SHEET`` records
    runs: int
    largest: float  # ball
    window: float  # cells that a ray of the first two covers, if it does not stray
    pairs_per_ray: float
    visits: float  # as expected


def lay_out(
    bundles: Bundles, cameras: Sequence[int], counts: Sequence[int], reaches: Array
) -> SheetLayout | None:
    """None where the cameras are too near the slab, or too nearly in line with each other."""
    first, second = min(itertools.combinations(cameras, 2), key=bundles.cosines.__getitem__)
    cosine = float(bundles.cosines[first, second])
    if not cosine < SHEETS.most_cosine:
        return None
    allowance = reaches[first] ** 2 + reaches[second] ** 2
    largest = math.sqrt(allowance / (1 - cosine)) + CENTRE_ERROR / (1 - cosine**2)
    largest *= SHEETS.radius_margin
    members = [first, second, *(camera for camera in cameras if camera not in (first, second))]
    projections = _projections(bundles, members, reaches, largest)
    if projections is None:
        return None
    sheets, extents = projections

    # The first two sheets have one row of cells, and the later ones a square.
    fine = extents[0] / (SHEETS.window_cell * min(reaches[first], reaches[second]))
    cells = int(min(fine, counts[second], UNITS)) + 1
    columns = [cells, cells]
    runs = [cells, cells]
    visits = float(counts[first] + counts[second])
    for camera, extent in zip(members[2:], extents[2:]):
        covered = 2 * (reaches[camera] + largest) + bundles.strays[camera]
        columns.append(_columns(extent, covered, bundles.areas[camera], counts[camera]))
        runs.append(columns[-1] ** 2)
        visits += counts[camera] * (1 + covered * columns[-1] / extent) ** 2
    sheets["columns"] = columns
    sheets["per_unit"] = sheets["columns"] / (UNITS + 1)
    sheets["first_run"] = [0, *itertools.accumulate(runs[:-1])]

    window = 2 * (reaches[second] + bundles.strays[second]) * cells / extents[0] + 1
    width = math.sqrt(bundles.areas[second])
    pairs_per_ray = counts[second] * min(1, 2 * (reaches[first] + reaches[second]) / width)
    return SheetLayout(sheets, sum(runs), largest, window, pairs_per_ray, visits)


def _projections(
    bundles: Bundles, members: list[int], reaches: Array, largest: float
) -> tuple[Array, list[float]] | None:
    """The cameras' ``SHEET`` records but for their cells, and each one's side as a length."""
    ws = (bundles.divergences[:, None] * bundles.axes)[members]
    across = bundles.across[members]
    distances = reaches[members]
    distances[2:] += largest

    # The first two share a sheet with one axis.
    pair = bundles.axes[members[:2]]
    ws[:2] = np.linalg.solve(pair @ pair.T, bundles.divergences[members[:2]]) @ pair
    across[:2, 0] = _unit(_cross(*pair))
    across[:2, 1] = 0

    # These bound all points that are projected: those of rays, and the centres of balls.
    corners = (CORNERS * (bundles.half + reaches.max() + largest)).T
    depths = 1 + ws @ corners
    w_squares = np.square(ws).sum(axis=1)
    nearer = SHEETS.bound_margin * np.sqrt(w_squares) * distances
    if not (depths.min(axis=1) - nearer > SHEETS.least_depth).all():
        return None
    places = across @ corners / depths[:, None]
    lowest = places.min(axis=2)
    extents = (places.max(axis=2) - lowest).max(axis=1)
    scales = UNITS / extents
    farthest = np.square(places).sum(axis=1).max(axis=1)

    sheets = np.zeros(len(members), SHEET)
    sheets["u"], sheets["v"] = scales[:, None] * np.dstack([across, -lowest]).swapaxes(0, 1)
    sheets["w"] = ws
    sheets["stretch"] = SHEETS.bound_margin * scales * np.sqrt(1 + w_squares * farthest)
    sheets["distance"] = distances
    sheets["nearer"] = nearer
    sheets["camera"] = members
    return sheets, extents.tolist()


def _columns(extent: float, covered: float, area: float, rays: int) -> int:
    """The columns of a sheet on which so many rays fill an area, each covering a square."""
    side = max(math.sqrt(SHEETS.rays_per_run * area / rays) - covered, covered)
    return int(min(extent / side, math.sqrt(SHEETS.cells_per_ray * rays))) + 1


def _along(vectors: Array, axes: Array) -> Array:
    return np.einsum("cni,ci->cn", vectors, axes)


def _cross(one: Array, other: Array) -> Array:
    """The cross product, since ``np.cross`` is slow for a few vectors."""
    ahead = [1, 2, 0]
    behind = [2, 0, 1]
    return one[..., ahead] * other[..., behind] - one[..., behind] * other[..., ahead]


def _unit(vectors: Array) -> Array:
    """A camera without rays gets zeros."""
    return vectors / np.sqrt(np.square(vectors).sum(axis=-1, keepdims=True) + np.finfo(float).tiny)
