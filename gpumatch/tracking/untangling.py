"""Undoes the swaps of particles that have passed close to each other.

A prediction knows one side of a link. Once all are made, both sides are known, and tell several
times more finely which way round two tracks are smoother.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import dot, lengths_of
from .active import UNTRACKED, Cloud, count_tracks, rows_by_id
from .neighbours import NO_ROW, Neighbours, best_first


@dataclass(frozen=True)
class UntanglingParameters:
    """Which points are looked at, and what a swap must gain."""

    suspects: float = 0.03  # of a frame's points: those that their predictions have missed most
    partners: int = 2  # nearest points of each
    reach: int = 3  # frames on either side, which hold all jerks that a point is part of
    smoother: float = 0.6  # the squared jerks after a swap, over those before


UNTANGLING = UntanglingParameters()
NOW = UNTANGLING.reach  # a frame's place in the window around it


def untangle(clouds: Sequence[Cloud], times: Array, max_step: float) -> None:
    """Swap single points, or all that follows, between tracks wherever that makes them smoother."""
    tracks = count_tracks(clouds)
    margin = np.arange(1, NOW + 1)
    beyond_ends = np.concatenate([times[0] - margin[::-1], times, times[-1] + margin])
    for index, cloud in enumerate(clouds):
        one, other = _close_pairs(clouds, index, tracks)
        if not len(one):
            continue
        frames = np.arange(index - NOW, index + NOW + 1)
        paths = _paths(clouds, frames, np.append(one, other), tracks).reshape(2, len(one), -1, 3)
        window = beyond_ends[index : index + len(frames)]
        limits = max_step * np.diff(window)
        gains = [
            _gain(paths, swapped, window, limits) for swapped in (frames == index, frames >= index)
        ]
        gains[1][cloud.ids[other] == UNTRACKED] = 0
        best = np.maximum(*gains)
        chosen = np.flatnonzero(best > 0)
        chosen = chosen[best_first(best[chosen], one[chosen], other[chosen])]
        chosen = chosen[~np.isin(other[chosen], one[chosen])]  # so that no point is swapped twice

        lasting = chosen[gains[1][chosen] > gains[0][chosen]]
        if len(lasting):
            new_ids = np.append(np.arange(tracks), UNTRACKED)
            _swap(new_ids, cloud.ids[one[lasting]], cloud.ids[other[lasting]])
            for later in clouds[index + 1 :]:
                later.ids[:] = new_ids[later.ids]
        _swap(cloud.ids, one[chosen], other[chosen])


def _swap(values: Array, ones: Array, others: Array) -> None:
    values[ones], values[others] = values[others], values[ones]


def _close_pairs(clouds: Sequence[Cloud], index: int, tracks: int) -> tuple[Array, Array]:
    """The rows of a frame's points whose tracks are rough near it, and of their nearest others."""
    is_rough = np.zeros(tracks + 1, bool)
    for cloud in clouds[max(index - 1, 0) : index + 2]:
        if count := int(np.ceil(UNTANGLING.suspects * len(cloud.ids))):
            is_rough[cloud.ids[np.argpartition(cloud.misses, -count)[-count:]]] = True
    is_rough[UNTRACKED] = False
    cloud = clouds[index]
    suspects = np.flatnonzero(is_rough[cloud.ids])
    _, nearest = Neighbours(cloud.points).nearest(cloud.points[suspects], UNTANGLING.partners + 1)
    one, place = np.nonzero((nearest != NO_ROW) & (nearest != suspects[:, None]))
    one, other = suspects[one], nearest[one, place]
    keys = np.minimum(one, other) * len(cloud.ids) + np.maximum(one, other)
    _, once = np.unique(keys, return_index=True)
    return one[once], other[once]


def _paths(clouds: Sequence[Cloud], frames: Array, rows: Array, tracks: int) -> Array:
    """The (n, frames, 3) points of the tracks through some rows of the middle frame, or NaN."""
    middle = clouds[frames[NOW]]
    paths = np.full((len(rows), len(frames), 3), np.nan)
    for place, frame in enumerate(frames.tolist()):
        if 0 <= frame < len(clouds):
            found = rows_by_id(clouds[frame].ids, tracks)[middle.ids[rows]]
            paths[found != NO_ROW, place] = clouds[frame].points[found[found != NO_ROW]]
    paths[:, NOW] = middle.points[rows]
    return paths


def _gain(paths: Array, is_swapped: Array, times: Array, longest_steps: Array) -> Array:
    """By how much a swap of some frames smooths each pair of (2, n, frames, 3) paths, or 0."""
    swapped = np.where(is_swapped[:, None], paths[::-1], paths)
    before, after = _squared_jerks(paths, times), _squared_jerks(swapped, times)
    # Only the jerks that reach across a swap change.
    changes = np.convolve(is_swapped, np.ones(4), "valid") % 4 > 0
    before, after = before[..., changes], after[..., changes]
    is_fair = np.isfinite(after).sum(axis=(0, 2)) >= np.isfinite(before).sum(axis=(0, 2))
    is_too_long = (lengths_of(np.diff(swapped, axis=2)) > longest_steps).any(axis=(0, 2))
    gains = UNTANGLING.smoother * np.nansum(before, axis=(0, 2)) - np.nansum(after, axis=(0, 2))
    return gains.clip(0) * (is_fair & ~is_too_long)


def _squared_jerks(paths: Array, times: Array) -> Array:
    """The squares of the third divided differences along (..., frames, 3) paths."""
    for order in range(1, 4):
        paths = np.diff(paths, axis=-2) / (times[order:] - times[:-order])[:, None]
    return dot(paths, paths)
