"""A particle that is larger than a spot, or streaked, takes several spots to explain. This joins them again."""

import numpy as np

from ..checks import Array
from .layout import DROPPED
from .rounds import Rounds

RADII = (0, 1.5, 2, 2.5, 3)
FAR = (4, 8, 16)  # px: shells in which pieces may lie, and two that show chance
EXCESS = 3  # the factor by which close pairs must outnumber chance
FEWEST = 0.005  # close pairs per particle


def whole_particles(rounds: Rounds) -> tuple[Array, Array]:
    """The records of the particles, best fit first, and each one's u, v and peak in each camera."""
    particles, spots = rounds.canvas.particles()
    kept = np.flatnonzero(particles["state"] != DROPPED)
    kept = kept[np.argsort(particles["miss"][kept], kind="stable")]
    particles = particles[kept]
    spots = spots[kept, :, :3]
    owners = _owners(particles["position"].astype(float) @ rounds.rig.to_pixels / rounds.blur)
    if owners is None:
        return particles, spots

    def total(values: Array) -> Array:
        sums = np.zeros((owners.max() + 1, *values.shape[1:]))
        np.add.at(sums, owners, values)
        return sums

    light = particles["brightness"].astype(float)
    shares = light / total(light)[owners]
    firsts = np.unique(owners, return_index=True)[1]
    joined = particles[firsts]
    peaks = spots[..., 2:].astype(float)
    joined["position"] = total(shares[:, None] * particles["position"])
    joined["brightness"] = total(light)
    places = total(peaks * spots[..., :2]) / total(peaks).clip(1)
    return joined, np.concatenate([places, total(peaks)], axis=2)


def _owners(points: Array) -> Array | None:
    """Groups of close points, numbered by their first. None unless there are many more than chance would give."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    if len(points) < 2:
        return None
    tree = KDTree(points, balanced_tree=False)
    radii = np.array([*RADII, *FAR])
    some = points[:: len(points) // 3000 + 1]
    *close, _, middling, far = np.diff(tree.count_neighbors(KDTree(some), radii))
    dimensions = np.log2((far + 1) / (middling + 1)).clip(2, 3)  # particles may lie in a sheet
    *sizes, _, _, far_size = np.diff(radii**dimensions)
    crowded = np.array(close) > EXCESS * far * np.array(sizes) / far_size + max(FEWEST * len(some), 4)
    if not crowded.any():
        return None
    pairs = tree.query_pairs(RADII[1 + np.flatnonzero(crowded)[-1]], output_type="ndarray")
    ends = pairs.T.astype(np.int32)  # with wider indices, SciPy 1.11 returns nonsense and raises nothing
    links = coo_array((np.ones(len(pairs)), ends), (len(points), len(points)))
    return csgraph.connected_components(links, directed=False)[1]
