"""A particle that is larger than a spot, or streaked, takes several spots to explain.

This joins them again.
"""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...vectors import lengths_of, product_on_one_thread, sample_step
from ..backends.residuals import DROPPED, pixels_of_spots
from .iterations import Ipr


@dataclass(frozen=True)
class FragmentParameters:
    """Fragments show as close pairs, far more of them than the distant pairs let one expect."""

    close: tuple[float, ...] = (0, 1.5, 2, 2.5, 3)  # px: the shells in which fragments may lie
    # px: two shells, whose ratio tells a sheet from a cloud.
    distant: tuple[float, ...] = (4, 8, 16)
    excess: float = 3  # the factor by which close pairs must outnumber chance
    least_share: float = 0.005  # close pairs per particle, beyond that
    fewest_pairs: int = 4
    sample: int = 2000  # particles whose neighbours are counted
    balls: int = 6  # in which they lie, so that most of the cloud need not be searched


FRAGMENTS = FragmentParameters()


def whole_particles(ipr: Ipr) -> tuple[Array, Array]:
    """The records of the particles, best fit first, and their (cameras, n) peaks."""
    particles, views, rows, owners = _fragments(ipr)
    peaks = views["spot"]["peak"].T.take(rows, axis=1)
    if owners is None:
        return particles, peaks
    light = particles["brightness"].astype(float)
    _, firsts = np.unique(owners, return_index=True)
    joined = particles[firsts]
    joined["position"] = centres_of(owners, particles["position"], light)
    joined["brightness"] = totals_of(owners, light)
    return joined, totals_of(owners, peaks.T).T


def whole_spots(ipr: Ipr) -> Array:
    """(n, cameras, 3): the u, v and peak of the same particles."""
    _, views, rows, owners = _fragments(ipr)
    spots = views["spot"][rows]
    places = pixels_of_spots(spots)
    peaks = spots["peak"][..., None]
    if owners is None:
        return np.dstack([places, peaks])
    totals = totals_of(owners, peaks)
    return np.dstack([totals_of(owners, peaks * places) / totals.clip(1), totals])


def _fragments(ipr: Ipr) -> tuple[Array, Array, Array, Array | None]:
    """The records that are not dropped, best fit first; all views, and the rows of theirs; and
    their owners, if some are fragments.
    """
    particles, views = ipr.residuals.particles()
    rows = np.flatnonzero(particles["state"] != DROPPED)
    rows = _in_order_of(np.abs(particles["misfit"][rows]), rows)
    particles = particles.take(rows)
    points = product_on_one_thread(
        particles["position"].astype(float), ipr.rig.to_pixels / ipr.blur
    )
    return particles, views, rows, fragment_owners(points, fragment_reach(points))


def reach_of_fragments(ipr: Ipr) -> float:
    """The ``fragment_reach`` of a reconstruction's particles, in its images' pixels."""
    particles, _ = ipr.residuals.particles()
    positions = particles["position"][particles["state"] != DROPPED].astype(float)
    return ipr.blur * fragment_reach(product_on_one_thread(positions, ipr.rig.to_pixels / ipr.blur))


def _in_order_of(values: Array, rows: Array) -> Array:
    """Sort rising rows by positive float32 values, as a stable sort would, but much faster.

    Such floats rise with their bits, so a value and its row make one integer key.
    """
    high = values.view(np.uint32).astype(np.uint64) << np.uint64(32)
    return np.sort(high | rows.astype(np.uint64)).astype(np.uint32)


def centres_of(owners: Array, positions: Array, light: Array) -> Array:
    """The centre of light of each owner's fragments."""
    shares = light / totals_of(owners, light)[owners]
    return totals_of(owners, shares[:, None] * positions)


def totals_of(owners: Array, values: Array) -> Array:
    """The sums of each owner's rows."""
    sums = np.zeros((owners.max() + 1, *values.shape[1:]))
    np.add.at(sums, owners, values)
    return sums


def fragment_reach(points: Array) -> float:
    """How far apart the fragments among (n, 3) points lie, in pixels.

    It is 0 unless there are many more close pairs than chance would give.
    """
    from scipy.spatial import KDTree

    if len(points) < 2:
        return 0
    around, is_sampled = _sample(points)
    radii = np.array([*FRAGMENTS.close, *FRAGMENTS.distant])
    pairs = KDTree(around, balanced_tree=False).query_pairs(radii[-1], output_type="ndarray")
    first, second = pairs.T
    shells = radii.searchsorted(lengths_of(around[first] - around[second]))
    sampled_ends = is_sampled[first].astype(int) + is_sampled[second]
    _, *close, _, middling, far = np.bincount(shells, sampled_ends, len(radii))[: len(radii)]
    dimensions = np.log2((far + 1) / (middling + 1)).clip(2, 3)  # particles may lie in a sheet
    *close_sizes, _, _, far_size = np.diff(radii**dimensions)
    by_chance = far * np.array(close_sizes) / far_size
    needed = FRAGMENTS.excess * by_chance + max(
        FRAGMENTS.least_share * is_sampled.sum(), FRAGMENTS.fewest_pairs
    )
    crowded = np.flatnonzero(np.array(close) > needed)
    return FRAGMENTS.close[crowded[-1] + 1] if len(crowded) else 0


def _sample(points: Array) -> tuple[Array, Array]:
    """The (n, 3) points in or near a few balls all over the cloud, and which are in them."""
    if len(points) <= FRAGMENTS.sample:
        return points, np.ones(len(points), bool)
    some = points[:: sample_step(len(points), FRAGMENTS.sample)]
    along = some[:, some.std(axis=0).argmax()]
    ranks = (np.arange(FRAGMENTS.balls) + 1 / 2) / FRAGMENTS.balls * len(some)
    centres = some[along.argsort()[ranks.astype(int)]]

    held = FRAGMENTS.sample // FRAGMENTS.balls
    columns = np.ascontiguousarray((points - centres[0]).T, np.float32)
    is_inside = np.zeros(len(points), bool)
    is_near = is_inside.copy()
    for centre in (centres - centres[0]).astype(np.float32):
        squares = np.square(columns - centre[:, None]).sum(axis=0)
        radius = np.sqrt(np.partition(squares, held)[held])
        is_inside |= squares < radius**2
        is_near |= squares <= (radius + FRAGMENTS.distant[-1]) ** 2
    return points[is_near], is_inside[is_near]


def fragment_owners(points: Array, reach: float) -> Array | None:
    """Groups of points within reach of each other, numbered by their first."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    if not reach or len(points) < 2:
        return None
    pairs = KDTree(points, balanced_tree=False).query_pairs(reach, output_type="ndarray")
    # With wider indices, SciPy 1.11 returns nonsense and raises nothing.
    ends = pairs.T.astype(np.int32)
    links = coo_array((np.ones(len(pairs)), ends), (len(points), len(points)))
    return csgraph.connected_components(links, directed=False)[1]
