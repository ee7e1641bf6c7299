"""A particle that is larger than a spot, or streaked, takes several spots to explain.

This joins them again.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import sample_step
from .ipr import Ipr
from .residuals import DROPPED, pixels_of_spots


@dataclass(frozen=True)
class FragmentParameters:
    """Fragments show as close pairs, far more of them than the distant pairs let one expect."""

    close: tuple[float, ...] = (0, 1.5, 2, 2.5, 3)  # px: the shells in which fragments may lie
    # px: two shells, whose ratio tells a sheet from a cloud.
    distant: tuple[float, ...] = (4, 8, 16)
    excess: float = 3  # the factor by which close pairs must outnumber chance
    least_share: float = 0.005  # close pairs per particle, beyond that
    fewest_pairs: int = 4
    sample: int = 3000  # particles whose neighbours are counted


FRAGMENTS = FragmentParameters()


def whole_particles(ipr: Ipr) -> tuple[Array, Array]:
    """The records of the particles, best fit first, and their (n, cameras, 3) u, v and peak."""
    particles, views = ipr.residuals.particles()
    kept = np.flatnonzero(particles["state"] != DROPPED)
    kept = kept[np.argsort(particles["misfit"][kept], kind="stable")]
    particles = particles[kept]
    seen = views["spot"].take(kept, axis=0)
    spots = np.dstack([pixels_of_spots(seen), seen["peak"]])
    points = particles["position"].astype(float) @ ipr.rig.to_pixels / ipr.blur
    owners = fragment_owners(points, fragment_reach(points))
    return (particles, spots) if owners is None else _joined(particles, spots, owners)


def _joined(particles: Array, spots: Array, owners: Array) -> tuple[Array, Array]:
    """One particle for each of the (n,) owners, at its fragments' centre of light."""

    def total(values: Array) -> Array:
        sums = np.zeros((owners.max() + 1, *values.shape[1:]))
        np.add.at(sums, owners, values)
        return sums

    light = particles["brightness"].astype(float)
    shares = light / total(light)[owners]
    _, firsts = np.unique(owners, return_index=True)
    joined = particles[firsts]
    joined["position"] = total(shares[:, None] * particles["position"])
    joined["brightness"] = total(light)
    peaks = spots[..., 2:].astype(float)
    places = total(peaks * spots[..., :2]) / total(peaks).clip(1)
    return joined, np.concatenate([places, total(peaks)], axis=2)


def fragment_reach(points: Array) -> float:
    """How far apart the fragments among (n, 3) points lie, in pixels.

    It is 0 unless there are many more close pairs than chance would give.
    """
    from scipy.spatial import KDTree

    if len(points) < 2:
        return 0
    tree = KDTree(points, balanced_tree=False)
    radii = np.array([*FRAGMENTS.close, *FRAGMENTS.distant])
    some = points[:: sample_step(len(points), FRAGMENTS.sample)]
    *close, _, middling, far = np.diff(tree.count_neighbors(KDTree(some), radii))
    dimensions = np.log2((far + 1) / (middling + 1)).clip(2, 3)  # particles may lie in a sheet
    *close_sizes, _, _, far_size = np.diff(radii**dimensions)
    by_chance = far * np.array(close_sizes) / far_size
    needed = FRAGMENTS.excess * by_chance + max(
        FRAGMENTS.least_share * len(some), FRAGMENTS.fewest_pairs
    )
    crowded = np.flatnonzero(np.array(close) > needed)
    return FRAGMENTS.close[crowded[-1] + 1] if len(crowded) else 0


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
