"""Undoes the swaps of particles that have passed close to each other, and drops misplaced points.

A prediction knows one side of a link. Once all are made, both sides are known, and tell several
times more finely which way round two tracks are smoother, and where a point must lie.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import dot, lengths_of
from .active import UNTRACKED, Cloud, count_tracks, rows_by_id
from .neighbours import NO_ROW, Neighbours, best_first
from .prediction import PREDICTION


@dataclass(frozen=True)
class UntanglingParameters:
    """Which points are looked at, and what a swap must gain."""

    suspects: float = 0.03  # of a frame's points: those that their predictions have missed most
    partners: int = 2  # nearest points of each
    close: float = 5  # times its miss; a swap with a farther point would have made a larger one
    reach: int = 3  # frames on either side, which hold all jerks that a point is part of
    smoother: float = 0.6  # the squared jerks after a swap, over those before
    # Times the RMS misfit of a cubic through a point's neighbours; at an end, times the next bend.
    stray: float = 4
    least_stray: float = 2.5  # times the frame's median miss, as that misfit may be small by chance


UNTANGLING = UntanglingParameters()
NOW = UNTANGLING.reach  # a frame's place in the window around it


def untangle(clouds: Sequence[Cloud], times: Array, max_step: float) -> None:
    """Swap single points, or all that follows, between tracks wherever that makes them smoother."""
    tracks = count_tracks(clouds)
    margin = np.arange(1, NOW + 1)
    beyond_ends = np.concatenate([times[0] - margin[::-1], times, times[-1] + margin])
    for index, cloud in enumerate(clouds):
        suspects, misses = _suspects(clouds, index, tracks)
        if len(suspects):
            window = beyond_ends[index : index + 2 * NOW + 1]
            _swap_crossed(
                clouds, index, *_close_pairs(cloud, suspects, misses), window, max_step, tracks
            )
            least = UNTANGLING.least_stray * np.median(cloud.misses)
            suspects = suspects[cloud.misses[suspects] > least]  # a bend's point was foreseen
            is_stray = _is_stray(_paths(clouds, index, suspects, tracks), window, least)
            cloud.ids[suspects[is_stray]] = UNTRACKED
    if usual_misses := [np.median(cloud.misses) for cloud in clouds if cloud.misses.any()]:
        least = UNTANGLING.least_stray * float(np.median(usual_misses))
        _drop_stray_beginnings(clouds, times, least, tracks)
        _drop_stray_beginnings(clouds[::-1], -times[::-1], least, tracks)


def _drop_stray_beginnings(
    clouds: Sequence[Cloud], times: Array, least: float, tracks: int
) -> None:
    """Drop a track's first point if the bend after it is far sharper than the next, and than usual.

    A chance pair may go on as a true track, and then nothing has ever predicted its first point.
    The first frame has had the pass backwards for that.
    """
    has_begun = np.zeros(tracks + 1, bool)
    has_begun[UNTRACKED] = True
    for index, cloud in enumerate(clouds[:-NOW]):
        firsts = np.flatnonzero(~has_begun[cloud.ids])
        has_begun[cloud.ids[firsts]] = True
        if index and len(firsts):
            paths = _paths(clouds[index:], 0, firsts, tracks)[:, NOW:]
            intervals = np.diff(times[index : index + NOW + 1])
            velocities = np.diff(paths, axis=1) / intervals[:, None]
            first_bend, next_bend = lengths_of(np.diff(velocities, axis=1)).T * intervals[0]
            turn = PREDICTION.first_turn * lengths_of(velocities[:, 1]) * intervals[0]
            is_stray = first_bend > UNTANGLING.stray * (next_bend + turn + least)
            cloud.ids[firsts[is_stray]] = UNTRACKED


def _swap_crossed(
    clouds: Sequence[Cloud],
    index: int,
    one: Array,
    other: Array,
    window: Array,
    max_step: float,
    tracks: int,
) -> None:
    """Swap between the tracks through pairs of a frame's rows, at the times of a ``window``."""
    if not len(one):
        return
    cloud = clouds[index]
    paths = _paths(clouds, index, np.append(one, other), tracks).reshape(2, len(one), -1, 3)
    places = np.arange(len(window))
    limits = max_step * np.diff(window)
    of_point = _gain(paths, places == NOW, window, limits)
    of_future = _gain(paths, places >= NOW, window, limits) * (cloud.ids[other] != UNTRACKED)
    best = np.maximum(of_point, of_future)
    chosen = np.flatnonzero(best > 0)
    chosen = chosen[best_first(best[chosen], one[chosen], other[chosen])]
    chosen = chosen[~np.isin(other[chosen], one[chosen])]  # so that no point is swapped twice

    lasting = chosen[of_future[chosen] > of_point[chosen]]
    if len(lasting):
        new_ids = np.append(np.arange(tracks), UNTRACKED)
        _swap(new_ids, cloud.ids[one[lasting]], cloud.ids[other[lasting]])
        for later in clouds[index + 1 :]:
            later.ids[:] = new_ids[later.ids]
    _swap(cloud.ids, one[chosen], other[chosen])


def _is_stray(paths: Array, times: Array, least: float) -> Array:
    """Whether the middle of each (frames, 3) path lies far off the smooth curve of the rest."""
    is_stray = np.zeros(len(paths), bool)
    is_seen = np.isfinite(paths[..., 0])
    is_seen[:, NOW] = False
    can_tell = is_seen[:, NOW - 1] & is_seen[:, NOW + 1] & (is_seen.sum(axis=1) >= 4)
    patterns = np.where(can_tell, is_seen @ 2 ** np.arange(len(times)), 0)
    for pattern in np.unique(patterns[can_tell]):
        rows = np.flatnonzero(patterns == pattern)
        others = np.flatnonzero(is_seen[rows[0]])
        terms = np.vander(times[others] - times[NOW], min(len(others) - 1, 4), increasing=True)
        offsets = paths[rows][:, others] - paths[rows, NOW, None]
        fit = np.einsum("tk,nka->nta", np.linalg.pinv(terms), offsets)
        misfits = np.einsum("kt,nta->nka", terms, fit) - offsets
        misfit = np.sqrt(dot(misfits, misfits).sum(axis=1) / (len(others) - terms.shape[1]))
        is_stray[rows] = lengths_of(fit[:, 0]) > np.maximum(UNTANGLING.stray * misfit, least)
    return is_stray


def _swap(values: Array, ones: Array, others: Array) -> None:
    values[ones], values[others] = values[others], values[ones]


def _suspects(clouds: Sequence[Cloud], index: int, tracks: int) -> tuple[Array, Array]:
    """The rows of a frame's points whose tracks were missed most near it, and those misses."""
    worst = np.zeros(tracks + 1)
    for cloud in clouds[max(index - 1, 0) : index + 2]:
        if count := int(np.ceil(UNTANGLING.suspects * len(cloud.ids))):
            rows = np.argpartition(cloud.misses, -count)[-count:]
            np.maximum.at(worst, cloud.ids[rows], cloud.misses[rows])
    worst[UNTRACKED] = 0
    misses = worst[clouds[index].ids]
    return np.flatnonzero(misses), misses[misses > 0]


def _close_pairs(cloud: Cloud, suspects: Array, misses: Array) -> tuple[Array, Array]:
    """The rows of the suspects that have another point close enough to swap with, and of that."""
    around = Neighbours(cloud.points)
    gaps, nearest = around.nearest(cloud.points[suspects], UNTANGLING.partners + 1)
    is_close = gaps < UNTANGLING.close * misses[:, None]
    one, place = np.nonzero(is_close & (nearest != suspects[:, None]))
    one, other = suspects[one], nearest[one, place]
    keys = np.minimum(one, other) * len(cloud.ids) + np.maximum(one, other)
    _, once = np.unique(keys, return_index=True)
    return one[once], other[once]


def _paths(clouds: Sequence[Cloud], index: int, rows: Array, tracks: int) -> Array:
    """The (n, frames, 3) points of the tracks through some rows of a frame, or NaN."""
    middle = clouds[index]
    frames = range(index - NOW, index + NOW + 1)
    paths = np.full((len(rows), len(frames), 3), np.nan)
    for place, frame in enumerate(frames):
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
