"""Tells when a segment's tracks are no motion: its frames are too far apart, or out of order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..checks import Array
from ..vectors import dot, lengths_of, sample_step
from .active import UNTRACKED, Cloud
from .linker import LINKING


@dataclass(frozen=True)
class SoundnessParameters:
    """In a slow flow, frames out of order still link. But then all steps change by one factor."""

    few_tracked: float = 0.1  # of the particles; a real recording with much clutter has twice that
    sample: int = 500  # tracks through a frame
    fewest: int = 12  # of those, for medians that mean anything
    aligned: float = 0.7  # the median cosine between steps, either way; noise alone gives -0.5
    steady_pace: tuple[float, float] = (0.7, 1.4)  # a step over the one before, at its median
    jolted: float = 0.4  # the share of the frames with another pace; an oscillation has fewer


SOUNDNESS = SoundnessParameters()


def shows_motion(clouds: Sequence[Cloud]) -> bool:
    """Whether many particles are in long tracks, which keep their pace."""
    lengths = np.zeros(max(int(cloud.ids.max(initial=0)) for cloud in clouds) + 1, int)
    for cloud in clouds:
        lengths[cloud.ids[cloud.ids != UNTRACKED]] += 1
    is_long = lengths >= min(LINKING.established, len(clouds))
    if lengths[is_long].sum() < SOUNDNESS.few_tracked * sum(len(cloud.ids) for cloud in clouds):
        return False
    triples = (_triples(clouds[first : first + 3]) for first in range(len(clouds) - 2))
    jolts = [_is_jolt(own) for own in triples if len(own) >= SOUNDNESS.fewest]
    return sum(jolts) <= SOUNDNESS.jolted * len(jolts)


def _triples(clouds: Sequence[Cloud]) -> Array:
    """(n, 3, 3) points of some tracks that pass through three frames."""
    step = sample_step(len(clouds[1].ids), SOUNDNESS.sample)
    rows = [np.flatnonzero((own.ids != UNTRACKED) & (own.ids % step == 0)) for own in clouds]
    shared = reduce(np.intersect1d, (cloud.ids[own] for cloud, own in zip(clouds, rows)))
    points = []
    for cloud, own in zip(clouds, rows):
        _, _, places = np.intersect1d(shared, cloud.ids[own], return_indices=True)
        points.append(cloud.points[own[places]])
    return np.stack(points, axis=1)


def _is_jolt(triples: Array) -> bool:
    """The cloud's own step is taken off, since that changes when cameras shake."""
    steps = np.diff(triples, axis=1)
    before, after = (steps - np.median(steps, axis=0)).swapaxes(0, 1)
    tiny = np.finfo(float).tiny
    cosine = np.median(dot(before, after) / (lengths_of(before) * lengths_of(after) + tiny))
    pace = np.median(dot(before, after) / (dot(before, before) + tiny))
    slowest, fastest = SOUNDNESS.steady_pace
    return bool(abs(cosine) > SOUNDNESS.aligned and not slowest < pace < fastest)
