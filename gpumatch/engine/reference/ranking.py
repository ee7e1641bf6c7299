"""Orders of candidates, as kernels/rank.cu and kernels/beliefs.cu work them out."""

import numpy as np

from ...checks import Array
from ..frame import Candidates


def best_first(found: Candidates) -> Candidates:
    return found.take(np.lexsort((*found.rows.T[::-1], found.fits[:, 3], -found.sizes())))


def by_votes(rows: Array, rays: int) -> Array:
    votes = np.zeros(len(rows), np.int8)
    for column in rows.T:
        voters, best = np.unique(column, return_index=True)
        votes[best[voters >= 0]] += 1
    return np.argsort(-votes, kind="stable")


def propagate(rows: Array, odds: Array, claims: Array, rays: int, rounds: int) -> tuple[Array, Array]:
    # Each ray adds up its claims in the order of the candidates. A turn takes the next claim of every ray.
    edges = np.argsort(rows.ravel(), kind="stable")[np.count_nonzero(rows < 0) :]
    owners = rows.ravel()[edges]
    places = np.arange(len(edges)) - owners.searchsorted(owners)
    turns = np.split(edges[places.argsort(kind="stable")], np.bincount(places).cumsum()[:-1])
    for _ in range(rounds):
        largest = np.zeros(rays)
        others = np.ones(rays)
        for turn in turns:
            ray = rows.ravel()[turn]
            claim = claims.ravel()[turn]
            others[ray] += np.minimum(largest[ray], claim)
            largest[ray] = np.maximum(largest[ray], claim)
        rivals = np.where(rows < 0, 1, (largest[rows] - claims) + others[rows])
        with np.errstate(over="ignore"):
            beliefs = np.maximum(odds / rivals.cumprod(axis=1)[:, -1], 1e-150)
            claims = np.sqrt(claims * np.minimum(beliefs[:, None] * rivals, odds[:, None]))
    return claims, beliefs
