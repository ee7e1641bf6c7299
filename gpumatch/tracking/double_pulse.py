"""Tracks a double pulse, as two-pulse Shake-The-Box does (Novara et al., Exp. Fluids 64, 2023).

Ghosts seldom pair. So each frame is reconstructed again with the paired particles subtracted
first, and with those that the other frame has unpaired tried where the flow would take them.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .active import Cloud
from .clock import Extent
from .linker import Expected
from .pairing import pair_up, steps_of
from .passes import Observer
from .prediction import from_steps


@dataclass(frozen=True)
class DoublePulseParameters:
    """When reconstruction and pairing have settled."""

    most_turns: int = 8
    worth_a_turn: float = 0.001  # the gain in pairs, after which another is made


DOUBLE_PULSE = DoublePulseParameters()


def follow_pair(observe: Observer, longest_step: float) -> list[Cloud]:
    """Both frames' particles, with the ids of their pairs."""
    clouds = [observe(index, None).cloud for index in range(2)]
    pairs = pair_up(clouds[0].points, clouds[1].points, longest_step)
    for _ in range(DOUBLE_PULSE.most_turns if observe.gains_from_tracks and len(pairs) else 0):
        expected = _expected(clouds, pairs), _expected(clouds[::-1], pairs[:, ::-1])
        again = [observe(index, each).cloud for index, each in enumerate(expected)]
        new_pairs = pair_up(again[0].points, again[1].points, longest_step)
        gain = len(new_pairs) / len(pairs) - 1
        if gain > 0:
            clouds, pairs = again, new_pairs
        if gain <= DOUBLE_PULSE.worth_a_turn:
            break
    for cloud, rows in zip(clouds, pairs.T):
        cloud.ids[rows] = np.arange(len(pairs))
    return clouds


def _expected(clouds: list[Cloud], pairs: Array) -> Expected:
    """What to look for in the first of two frames: its paired particles, and the other's rest."""
    ours, theirs = clouds
    extent = Extent()
    extent.widen(ours.points)
    single = np.delete(np.arange(len(theirs.points)), pairs[:, 1])
    steps = steps_of(theirs.points, ours.points, pairs[:, ::-1])
    guessed = from_steps(theirs.points[single], steps, extent.least_width)
    return Expected(
        points=np.vstack([ours.points[pairs[:, 0]], guessed.points]),
        widths=np.append(np.zeros(len(pairs)), guessed.widths),
        intensities=np.vstack([ours.intensities[pairs[:, 0]], theirs.intensities[single]]),
        is_established=np.arange(len(pairs) + len(single)) < len(pairs),
    )
