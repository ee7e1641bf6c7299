"""A measure for real recordings, which have no known truth: particles move smoothly, and ghosts
seldom do.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpumatch.checks import Array


def smoothness(clouds: Sequence[Array], step: float, bend: float) -> list[Array]:
    """For each point of the inner frames: 1 if it is the middle of a smooth track of three, less
    the chance of that.

    A track moves by at most ``step`` a frame, and its motion changes by less than ``bend``. Chance
    is found by moving the third frame aside. Of points within two bends of each other, only the
    first counts.
    """
    firsts = [_firsts(cloud, 2 * bend) for cloud in clouds]
    trees = [KDTree(cloud[first]) for cloud, first in zip(clouds, firsts)]
    asides = 2 * step * np.vstack([np.eye(3)[:2], -np.eye(3)[:2]])
    scores = []
    for before, now, after, first in zip(trees, trees[1:], trees[2:], firsts[1:]):
        sources = before.query_ball_point(now.data, step)
        middles = np.repeat(np.arange(now.n), list(map(len, sources)))
        ahead = 2 * now.data[middles] - before.data[[row for rows in sources for row in rows]]
        met = [after.query(ahead - aside)[0] < bend for aside in (0, *asides)]
        real, *by_chance = (np.bincount(middles[each], minlength=now.n) > 0 for each in met)
        scores.append(np.zeros(len(first)))
        scores[-1][first] = real - np.mean(by_chance, axis=0)
    return scores


def _firsts(cloud: Array, radius: float) -> Array:
    return np.array(
        [near[0] == row for row, near in enumerate(KDTree(cloud).query_ball_point(cloud, radius))],
        bool,
    )


def smooth_per_frame(clouds: Sequence[Array], step: float, bend: float) -> float:
    return float(np.mean([each.sum() for each in smoothness(clouds, step, bend)]))
