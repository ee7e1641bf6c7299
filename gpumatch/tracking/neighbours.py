"""Searches among the points of a frame, and the choice among links that compete for them."""

import numpy as np

from ..checks import Array


class Neighbours:
    """A k-d tree of (n, 3) points."""

    def __init__(self, points: Array) -> None:
        from scipy.spatial import KDTree

        self.points = points
        self._tree = KDTree(points, balanced_tree=False, compact_nodes=False)

    def nearest(self, places: Array, count: int) -> tuple[Array, Array]:
        """(m, k) distances and rows, nearest first, where k is ``count`` if there are so many."""
        count = min(count, len(self.points))
        distances, rows = self._tree.query(places, max(count, 1))
        shape = len(places), max(count, 1)
        return distances.reshape(shape)[:, :count], rows.reshape(shape)[:, :count]

    def within(self, places: Array, count: int, radius: float) -> tuple[Array, Array]:
        """Pairs of a place's row and a point's, for up to so many points near each place."""
        distances, rows = self._tree.query(places, count, distance_upper_bound=radius)
        near = np.flatnonzero(np.isfinite(distances))
        return near // count, rows.ravel()[near]


def best_first(scores: Array, *members: Array) -> Array:
    """The candidates that are accepted by falling score, if no member may serve two.

    Each of ``members`` gives one row of some table for each candidate. Every round accepts those
    that are the best of all their members, which equals going down the list.
    """
    left = np.argsort(-scores, kind="stable")
    accepted = [left[:0]]
    while len(left):
        places = np.arange(len(left))
        is_best = np.ones(len(left), bool)
        for rows in members:
            firsts = np.full(rows.max() + 1, len(left))
            np.minimum.at(firsts, rows[left], places)
            is_best &= firsts[rows[left]] == places
        accepted.append(left[is_best])
        for rows in members:
            is_taken = np.zeros(rows.max() + 1, bool)
            is_taken[rows[accepted[-1]]] = True
            left = left[~is_taken[rows[left]]]
    return np.sort(np.concatenate(accepted))
