"""Tells when a segment's tracks are no motion: its frames are too far apart, or out of order."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..checks import Array
from ..vectors import lengths_of, sample_step
from .active import ESTABLISHED_LENGTH, UNTRACKED, Cloud, count_tracks
from .neighbours import FINEST, Neighbours


@dataclass(frozen=True)
class SoundnessParameters:
    """In a slow flow, frames out of order still link. But then all steps jump by one factor."""

    few_tracked: float = 0.1  # of the particles; a real recording with much clutter has twice that
    surplus: float = 1.5  # tracked over true particles, at which a third of the tracks are ghosts
    vouching: float = 0.5  # the share in tracks, from which it is the estimate that is wrong,
    certain: float = 0.98  # unless it is this high, as only cameras that disagree make it
    sample: int = 500  # tracks through a frame
    fewest: int = 12  # of those, for medians that mean anything
    common: float = 0.8  # of three steps' variance, that one pace must explain; in noise it is 0.57
    abrupt: float = 1  # the steps' second difference, over their size; a swing of 7 frames has less
    rivals: int = 6  # other points, from which a track might have come
    as_smooth: float = 4  # the ratio of second differences, below which two readings are equal
    regular: float = 0.2  # of the spacing: a second difference that chance gives to few rivals
    shifted: float = 0.4  # the share of the frames that may be so abrupt


SOUNDNESS = SoundnessParameters()


def shows_motion(clouds: Sequence[Cloud], times: Array) -> bool:
    """Whether many particles are in long tracks, which keep their pace."""
    lengths = np.zeros(count_tracks(clouds), int)
    for cloud in clouds:
        lengths[cloud.ids[cloud.ids != UNTRACKED]] += 1
    is_long = lengths >= min(ESTABLISHED_LENGTH, len(clouds))
    if lengths[is_long].sum() < SOUNDNESS.few_tracked * sum(len(cloud.ids) for cloud in clouds):
        return False
    jumps = []
    for first in range(len(clouds) - 3):
        points = tracks_through(clouds[first : first + 4])
        if len(points) >= SOUNDNESS.fewest:
            jumps.append(_is_abrupt(np.diff(points, axis=1) / np.diff(times[first:][:4])[:, None]))
    return sum(jumps) <= SOUNDNESS.shifted * len(jumps)


def hold_ghosts(clouds: Sequence[Cloud], ghosts: float) -> bool:
    """Whether tracks hold far more particles than this share of ghosts leaves.

    In a slow flow, a ghost lasts while the particles that it is made of move alike.
    """
    ids = np.concatenate([cloud.ids for cloud in clouds])
    lengths = np.bincount(ids[ids != UNTRACKED])
    tracked = lengths[lengths >= min(3, len(clouds))].sum() / len(ids)  # any two points make a line
    are_vouched_for = tracked >= SOUNDNESS.vouching and ghosts < SOUNDNESS.certain
    return bool(tracked > SOUNDNESS.surplus * (1 - ghosts) and not are_vouched_for)


def is_ambiguous(clouds: Sequence[Cloud], times: Array) -> bool:
    """Whether most tracks have a rival that is about as smooth, as in a regular pattern."""
    rivalled = []
    for first in range(0, len(clouds) - 2, sample_step(len(clouds), SOUNDNESS.fewest)):
        three = clouds[first : first + 3]
        if min(len(cloud.ids) for cloud in three) <= SOUNDNESS.rivals:
            continue
        before, middle, after = tracks_through(three).swapaxes(0, 1)
        earlier, later = np.diff(times[first:][:3])
        distances, rows = Neighbours(three[0].points).nearest(middle, SOUNDNESS.rivals)
        starts = three[0].points[rows]
        ahead = middle[:, None] + later / earlier * (middle[:, None] - starts)
        bends = Neighbours(three[2].points).nearest(ahead.reshape(-1, 3), 1)[0].reshape(rows.shape)
        bends[(starts == before[:, None]).all(axis=2)] = np.inf
        ours = lengths_of(middle + later / earlier * (middle - before) - after)
        limits = np.minimum(SOUNDNESS.as_smooth * ours, SOUNDNESS.regular * distances[:, 2])
        rivalled += (
            bends.min(axis=1, initial=np.inf) <= limits + FINEST * distances[:, 2]
        ).tolist()
    return len(rivalled) >= SOUNDNESS.fewest and sum(rivalled) > len(rivalled) / 2


def least_usual_step(clouds: Sequence[Cloud]) -> float:
    """The median distance from a point to the nearest in the next frame, which no step is under."""
    gaps = [np.zeros(0)]
    for before, after in itertools.pairwise(clouds):
        some = before.points[:: sample_step(len(before.points), SOUNDNESS.sample)]
        gaps.append(Neighbours(after.points).nearest(some, 1)[0].ravel())
    finite = [gap for gap in np.concatenate(gaps).tolist() if math.isfinite(gap)]
    return float(np.median(finite or [0]))


def tracks_through(clouds: Sequence[Cloud]) -> Array:
    """The (n, frames, 3) points of some tracks that pass through all of these frames."""
    step = sample_step(len(clouds[1].ids), SOUNDNESS.sample)
    sampled = [np.flatnonzero((each.ids != UNTRACKED) & (each.ids % step == 0)) for each in clouds]
    shared = reduce(np.intersect1d, (cloud.ids[rows] for cloud, rows in zip(clouds, sampled)))
    points = []
    for cloud, rows in zip(clouds, sampled):
        _, _, places = np.intersect1d(shared, cloud.ids[rows], return_indices=True)
        points.append(cloud.points[rows[places]])
    return np.stack(points, axis=1)


def _is_abrupt(steps: Array) -> bool:
    """Whether three steps in a row keep their line, but not their pace.

    The cloud's own step is taken off, since that changes when cameras shake.
    """
    rounding = FINEST * np.abs(steps).max()
    steps = steps - np.median(steps, axis=0)
    sizes = lengths_of(steps).mean(axis=1)
    if np.median(sizes) <= rounding:
        return False
    # A few fast or wrong tracks must not outweigh the rest.
    steps /= np.maximum(sizes, np.median(sizes))[:, None, None]
    patterns = steps.swapaxes(0, 1).reshape(3, -1)
    variances, paces = np.linalg.eigh(np.einsum("ik,jk->ij", patterns, patterns))
    before, now, after = paces[:, -1] * np.sqrt(3)  # the three steps' common pace, with an RMS of 1
    is_common = variances[-1] > SOUNDNESS.common * variances.sum()
    return bool(is_common and abs(before - 2 * now + after) > SOUNDNESS.abrupt)
