"""Orders of candidates, as kernels/matching/ranking.cu and kernels/matching/beliefs.cu work them
out.
"""

import numpy as np

from ...checks import Array
from ..frame import Candidates

LEAST_BELIEF = 1e-150  # keeps a losing candidate's messages out of the slow subnormal range


def best_first(found: Candidates) -> Candidates:
    """More cameras first, then smaller errors, then by the rays' numbers."""
    return found.take(np.lexsort((*found.rows.T[::-1], found.fits[:, 3], -found.sizes())))


def by_votes(rows: Array, rays: int) -> Array:
    """Order the candidates by their rays' votes, as ``Backend.by_votes`` describes."""
    votes = np.zeros(len(rows), np.int8)
    for column in rows.T:
        voters, best = np.unique(column, return_index=True)
        votes[best[voters >= 0]] += 1
    return np.argsort(-votes, kind="stable")


def propagate(
    rows: Array, odds: Array, messages: Array, rays: int, rounds: int
) -> tuple[Array, Array]:
    """Pass beliefs between candidates and rays, as ``Backend.propagate`` describes."""
    # Each ray adds up its messages in the order of the candidates. A turn takes the next message of
    # every ray.
    edges = np.argsort(rows.ravel(), kind="stable")[np.count_nonzero(rows < 0) :]
    owners = rows.ravel()[edges]
    places = np.arange(len(edges)) - owners.searchsorted(owners)
    turns = np.split(edges[places.argsort(kind="stable")], np.bincount(places).cumsum()[:-1])
    for _ in range(rounds):
        largest = np.zeros(rays)
        others = np.ones(rays)
        for turn in turns:
            ray = rows.ravel()[turn]
            message = messages.ravel()[turn]
            others[ray] += np.minimum(largest[ray], message)
            largest[ray] = np.maximum(largest[ray], message)
        rivals = np.where(rows < 0, 1, (largest[rows] - messages) + others[rows])
        with np.errstate(over="ignore"):
            beliefs = np.maximum(odds / rivals.cumprod(axis=1)[:, -1], LEAST_BELIEF)
            messages = np.sqrt(messages * np.minimum(beliefs[:, None] * rivals, odds[:, None]))
    return messages, beliefs
