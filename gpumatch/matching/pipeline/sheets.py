"""Lays out the sheets of a coarse voxel, from a sample of its rays.

kernels/matching/sheets.cu explains them. Any sheets give the same candidates, if ``stretch``,
``nearer`` and ``deepest`` are true bounds. All else here changes speed only. Lengths are in search
units, and points count from the slab's centre.
"""

import itertools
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
    most_cosine: float = 0.98  # between the first camera's rays and another's; a span is 20 reaches
    span_margin: float = 1.1  # on the longest span, for rays that stray
    bound_margin: float = 1.0001  # for the rounding of a bound to float32
    window_cell: float = 0.2  # reaches; a window has a cell too many on either side
    outlier: float = 5  # the widest window over the usual one, beyond which all would be slow
    depth_cell: float = 0.6  # reaches; finer ones part hardly more spans
    cells_per_partner: int = 24  # along a ray, at most
    neighbour: int = 3  # among the sample, whose distance tells the density
    most_crowding: float = 20  # the density over that of evenly spread rays


SHEETS = SheetParameters()
# As in the kernels: the cells of a sheet and the units of depth that half a word can count.
MOST_UNITS = 32_700
CELL_UNITS = 8
LONGEST_SPAN = 120
RAY_ERROR = 2e-6
CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
CORNERS_AND_CENTRE = np.vstack([CORNERS, np.zeros(3)])
SHEET = np.dtype(
    [
        ("u", "f4", 4),
        ("w", "f4", 3),
        ("stretch", "f4"),
        ("reaches", "f4", 2),
        ("nearer", "f4"),
        ("axes", "f4", (3, 3)),
        ("cameras", "i4", 2),
        *((name, "i4") for name in ("cells", "first_run", "widest")),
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
        # (cameras, cameras): the largest cosine between their rays, within reach of the slab.
        points = CORNERS_AND_CENTRE * (half + reach)
        views = _unit(self.axes[:, None] + self.divergences[:, None, None] * points)
        self.cosines = np.abs(np.einsum("ani,bni->abn", views, views)).max(axis=2)

    def are_crowded(self, cameras: Sequence[int]) -> bool:
        """Whether some of them fill only a small part of their view of the slab."""
        shadows = 4 * np.abs(self.axes) @ (self.half.prod() / self.half)
        return bool((SHEETS.most_crowding * self.areas < shadows)[list(cameras)].any())


class SheetLayout(NamedTuple):
    """The sheets that a first camera shares with each further one."""

    sheets: Array  # ``SHEET`` records
    runs: int
    unit: float  # of depth
    deepest: int  # units, of any ray within the slab
    partners: float  # of a first ray in one camera, as expected


def lay_out(
    bundles: Bundles, cameras: Sequence[int], counts: Sequence[int], reaches: Array
) -> SheetLayout | None:
    """None where the cameras are too near the slab, or each is nearly in line with another."""
    cosines = {
        one: {two: bundles.cosines[one, two] for two in cameras if two != one} for one in cameras
    }
    first = min(cameras, key=lambda camera: max(cosines[camera].values()))
    further = sorted(cosines[first], key=cosines[first].__getitem__)  # the shortest spans first
    squares = bundles.cosines[first, further] ** 2
    if not squares.max() < SHEETS.most_cosine**2:
        return None
    sheets = _sheets(bundles, first, further, np.take(counts, further), reaches)
    if sheets is None:
        return None

    bands = 2 * (reaches[first] + reaches[further]) / np.sqrt(bundles.areas[further])
    partners = float((np.take(counts, further) * bands.clip(max=1)).max())
    allowances = (reaches[first] + RAY_ERROR) ** 2 + (reaches[further] + RAY_ERROR) ** 2
    halves = np.sqrt(allowances * (1 + squares) / (1 - squares))
    diagonal = 2 * float(np.linalg.norm(bundles.half + reaches.max()))
    cell = max(
        SHEETS.depth_cell * reaches[first], diagonal / (SHEETS.cells_per_partner * (1 + partners))
    )
    unit = max(
        cell / CELL_UNITS,
        2 * SHEETS.span_margin * halves.max() / LONGEST_SPAN,
        diagonal / MOST_UNITS,
    )
    deepest = int(SHEETS.bound_margin * diagonal / unit) + 3
    return SheetLayout(sheets, int(sheets["cells"].sum()), float(unit), deepest, partners)


def _sheets(
    bundles: Bundles, first: int, further: list[int], counts: Array, reaches: Array
) -> Array | None:
    """The ``SHEET`` records of the first camera with each further one, which has so many rays."""
    cameras = np.array([[first, each] for each in further])
    pairs = bundles.axes[cameras]
    mixes = np.linalg.solve(pairs @ pairs.swapaxes(1, 2), bundles.divergences[cameras][..., None])
    ws = (mixes * pairs).sum(axis=1)
    across = _unit(_cross(pairs[:, 0], pairs[:, 1]))

    # These bound all points that are projected.
    corners = (CORNERS * (bundles.half + 2 * reaches.max())).T
    depths = 1 + ws @ corners
    w_squares = np.square(ws).sum(axis=1)
    nearer = SHEETS.bound_margin * np.sqrt(w_squares) * reaches[cameras].max(axis=1)
    if not (depths.min(axis=1) - nearer > SHEETS.least_depth).all():
        return None
    places = across @ corners / depths
    extents = np.ptp(places, axis=1)
    fine = extents / (SHEETS.window_cell * reaches[cameras].min(axis=1))
    cells = np.minimum(fine, counts).clip(max=MOST_UNITS).astype(int) + 1
    scales = cells / extents
    stretches = np.sqrt(1 + w_squares * np.square(places).max(axis=1))

    sheets = np.zeros(len(further), SHEET)
    sheets["u"] = scales[:, None] * np.column_stack([across, -places.min(axis=1)])
    sheets["w"] = ws
    sheets["stretch"] = SHEETS.bound_margin * scales * stretches
    sheets["reaches"] = reaches[cameras]
    sheets["nearer"] = nearer
    sheets["axes"] = np.stack([across, _cross(pairs[:, 1], across), pairs[:, 1]], axis=1)
    sheets["cameras"] = cameras
    sheets["cells"] = cells
    sheets["first_run"] = cells.cumsum() - cells
    usual = 2 * (reaches[further] + bundles.strays[further]) * scales + 1
    sheets["widest"] = np.minimum(SHEETS.outlier * usual, cells)
    return sheets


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
