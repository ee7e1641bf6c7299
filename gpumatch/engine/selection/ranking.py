"""Orders of candidates, and accepting them in order."""

import numpy as np

from ...checks import Array
from ...rules import Tolerance
from ...settings import Settings
from .. import native
from ..frame import Candidates, Frame


def best_first(found: Candidates) -> Array:
    """More cameras first, then smaller error, then by ray numbers."""
    order = np.empty(len(found), np.int64)
    native.call("rank_candidates", found.rows, found.fits, *found.rows.shape, order)
    return order


def by_votes(found: Candidates) -> Array:
    """For candidates of one size: each ray votes for its best. Most votes first, then as ``best_first``."""
    order = best_first(found)
    votes = np.zeros(len(found), np.int8)
    for column in found.rows.take(order, axis=0).T:
        rays, best = np.unique(column, return_index=True)
        votes[best[rays >= 0]] += 1
    return order[np.argsort(-votes, kind="stable")]


def accept(found: Candidates, order: Array, frame: Frame, settings: Settings) -> Array:
    """Those of ``order`` that are accepted, going down it while rays have quota."""
    order = order.astype(np.int64)
    rules = (settings.max_matches_per_ray, settings.min_separation, isinstance(settings.rule, Tolerance))
    count = native.call(
        "accept_candidates", found.rows, found.fits, order, len(order), frame.cameras, len(frame.rays), *rules
    )
    return order[:count]
