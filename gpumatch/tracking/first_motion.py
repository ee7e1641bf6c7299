"""Finds how particles move, from their positions alone.

Three points of one particle lie nearly on an even line. How far they miss it is their *bend*. Each
point's straightest triple is sought among ever more of its neighbours, beside a control in which
the third frame is moved aside. What the true frames have beyond the control is motion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..vectors import sample_step, unit
from .neighbours import Neighbours


@dataclass(frozen=True)
class FirstMotionParameters:
    """The spacing is the side of a cube that holds one particle."""

    sample: int = 1000  # points of the middle frames
    frames: int = 12  # that are pooled at most, for a recording of few particles
    neighbours: tuple[int, ...] = (1, 4, 16, 64, 256)  # 256 reach four spacings
    spacing_neighbour: int = 4  # whose distance tells the spacing
    lone_spacing: float = 10  # extents of its path, for a particle that has no neighbour
    worth_more: float = 1.1  # the gain in motion that makes more neighbours worth their chance
    nearly_all: float = 0.8  # of the sample, beyond which there is nothing to gain
    chance_weight: float = 2  # of the control, so that a third of the triples at most are chance
    standard_errors: float = 4  # by which the true frames must beat the control
    least_share: float = 0.03  # of the sample that must move smoothly
    plain: float = 0.05  # the median bend over the control's least, at which a few triples do


FIRST_MOTION = FirstMotionParameters()


class FirstMotion(NamedTuple):
    """Triples that are likely to be particles."""

    triples: Array  # (n, 3 frames, 3)
    volume: float  # that the particles fill


def find_first_motion(clouds: Sequence[Array], max_step: float) -> FirstMotion | None:
    """From the last of some consecutive frames' (n, 3) points. None if they show no motion."""
    frames = _frames_to_pool(clouds)
    if not frames:
        return None
    trees = {
        at: Neighbours(clouds[at]) for middle in frames for at in range(middle - 1, middle + 2)
    }
    samples = {
        at: clouds[at][:: sample_step(len(clouds[at]), FIRST_MOTION.sample)] for at in frames
    }
    spacing = _spacing([trees[at] for at in frames], list(samples.values()), clouds)

    best = np.empty((0, 3, 3))
    most_excess = 0.0
    for count in FIRST_MOTION.neighbours:
        found = [
            _straightest(trees[at - 1], middles, trees[at + 1], count, spacing, max_step)
            for at, middles in samples.items()
        ]
        triples, bends, by_chance = map(np.concatenate, zip(*found))
        excess, longest_bend = _beyond_chance(bends, by_chance)
        if excess > FIRST_MOTION.worth_more * most_excess:
            best = triples[bends <= longest_bend]
            most_excess = excess
        elif most_excess:
            break
        if excess > FIRST_MOTION.nearly_all * len(bends):
            break
    if not most_excess:
        return None
    return FirstMotion(best, spacing**3 * float(np.mean([len(clouds[at]) for at in frames])))


def _frames_to_pool(clouds: Sequence[Array]) -> list[int]:
    """The middle ones of triples, from the last backwards, until they fill the sample."""
    frames: list[int] = []
    for middle in range(len(clouds) - 2, max(0, len(clouds) - FIRST_MOTION.frames), -1):
        if sum(len(clouds[at]) for at in frames) >= FIRST_MOTION.sample / 2:
            break
        if all(len(cloud) for cloud in clouds[middle - 1 : middle + 2]):
            frames.append(middle)
    return frames


def _spacing(trees: list[Neighbours], samples: list[Array], clouds: Sequence[Array]) -> float:
    """That which is usual around the sampled points."""
    spacings = []
    for tree, sample in zip(trees, samples):
        distances, _ = tree.nearest(sample, FIRST_MOTION.spacing_neighbour + 1)
        if others := distances.shape[1] - 1:
            spacings.append(distances[:, -1] * np.cbrt(4 / 3 * np.pi / others))
    if spacings and (spacing := float(np.median(np.concatenate(spacings)))):
        return spacing
    return FIRST_MOTION.lone_spacing * float(np.ptp(np.vstack(clouds), axis=0).max()) or 1


def _straightest(
    before: Neighbours,
    middles: Array,
    after: Neighbours,
    count: int,
    spacing: float,
    max_step: float,
) -> tuple[Array, Array, Array]:
    """Each middle point's (3, 3) triple, its bend, and the least bend that the control has."""
    steps, firsts = before.nearest(middles, count)
    ahead = 2 * middles[:, None] - before.points[firsts]
    aside = spacing * unit(np.random.default_rng(len(middles)).normal(size=(len(middles), 1, 3)))
    bends, lasts = (own.reshape(steps.shape) for own in after.nearest(ahead.reshape(-1, 3), 1))
    by_chance = after.nearest((ahead + aside).reshape(-1, 3), 1)[0].reshape(steps.shape)
    bends[steps > max_step] = by_chance[steps > max_step] = np.inf
    best = np.arange(len(middles)), bends.argmin(axis=1)
    triples = np.stack([before.points[firsts[best]], middles, after.points[lasts[best]]], axis=1)
    return triples, bends[best], by_chance.min(axis=1)


def _beyond_chance(bends: Array, by_chance: Array) -> tuple[float, float]:
    """How many more triples than the control's are straight, and the longest bend that counts.

    The count is 0 unless chance cannot explain it.
    """
    limits = np.sort(bends[np.isfinite(bends)])
    if not len(limits):
        return 0, 0
    real = np.arange(1, len(limits) + 1)
    chance = np.sort(by_chance).searchsorted(limits, "right")
    best = int(np.argmax(real - FIRST_MOTION.chance_weight * chance))
    excess = float(real[best] - chance[best])
    noise = np.sqrt(real[best] + chance[best])
    is_plain = np.median(bends) < FIRST_MOTION.plain * by_chance.min()
    is_clear = excess > max(
        FIRST_MOTION.standard_errors * noise, FIRST_MOTION.least_share * len(bends)
    )
    return (excess, float(limits[best])) if is_plain or is_clear else (0, 0)
