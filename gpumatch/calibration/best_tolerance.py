"""The tolerance at which matches outnumber chance by the most.

One search at a wide tolerance gives the matches at all narrower ones, and so does its control.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..errors import TooManyCandidates
from ..matching.chance import control_displacement, displaced
from ..matching.selection.greedy import accept
from ..matching.settings import Settings
from ..progress import report
from ..rays import Rays
from .sampled_frames import SampledFrames
from .sampling import of_cameras


@dataclass(frozen=True)
class ToleranceParameters:
    """How the peak of the excess is sought. Tolerances are shares of the widest."""

    narrowest: float = 1e-2
    steps: int = 100  # from there, 5% apart
    attempts: int = 4  # with other widest tolerances
    widening: float = 1.7  # from one attempt to the next
    least_excess: int = 2  # matches
    significance: float = 5  # standard deviations, high since the best of many steps is taken
    control_error: float = 0.05  # of the chance matches, which the displacement only imitates
    plateau_begins: float = 0.998  # of the highest excess
    plateau_ends: float = 0.995
    harmless: float = 0.005  # chance matches per true one
    # Times the plateau's start, for the tails that a few frames do not show.
    least_room: float = 1.3
    most_room: float = 2.5  # the same, where it is harmless
    seen_whole: float = 0.75  # a plateau that begins before this would not move in a wider search
    seen_whole_if_harmless: float = 0.4  # so that most_room fits in


TOLERANCE = ToleranceParameters()
STEPS = np.geomspace(TOLERANCE.narrowest, 1, TOLERANCE.steps)


def best_tolerance(
    sample: SampledFrames, group: Sequence[int], box: Array, widest: float
) -> float | None:
    """The tolerance at which the matches of all cameras in ``group`` exceed chance most.

    None if they never clearly outnumber chance.
    """
    frames = [of_cameras(rays, group)[0] for rays in sample.frames]
    best = None
    for _ in range(TOLERANCE.attempts):
        report(f"seeking the best tolerance below {widest:.3g}")
        settings = sample.settings(box, widest, len(group))
        displacement = control_displacement(len(group)) * widest / 2
        try:
            real = np.sum([_counts(sample, rays, settings) for rays in frames], axis=0)
            chance = np.sum(
                [_counts(sample, displaced(rays, displacement), settings) for rays in frames],
                axis=0,
            )
        except TooManyCandidates:
            widest /= 2
            if best:
                break
            continue
        needed = (
            TOLERANCE.least_excess
            + TOLERANCE.significance * np.sqrt(chance)
            + TOLERANCE.control_error * chance
        )
        if (real - chance > needed).any():
            share, is_final = _on_the_plateau(real - chance, chance)
            best = float(widest * share)
            if is_final:
                break
        widest *= TOLERANCE.widening
    return best


def _on_the_plateau(excess: Array, chance: Array) -> tuple[float, bool]:
    """The best share of the widest tolerance, and whether a wider search would leave it there."""
    first = STEPS[np.argmax(excess >= TOLERANCE.plateau_begins * excess.max())]
    last = STEPS[excess >= TOLERANCE.plateau_ends * excess.max()][-1]
    harmless = STEPS[chance <= TOLERANCE.harmless * excess.max()].max(initial=0)
    with_room = np.clip(harmless, TOLERANCE.least_room * first, TOLERANCE.most_room * first)
    seen_whole = TOLERANCE.seen_whole_if_harmless if harmless == 1 else TOLERANCE.seen_whole
    return min(with_room, last), first < seen_whole


def _counts(sample: SampledFrames, rays: Rays, settings: Settings) -> Array:
    """(steps,): the matches at each step, from one search."""
    finder = sample.engine.finder(rays, settings)
    frame = finder.frame
    counts = np.zeros(len(STEPS), int)
    if frame.cameras != settings.min_cameras:
        return counts
    found = finder.find_all(frame.cameras)
    farthest = np.zeros(len(found))
    for column in found.rows.T:
        offsets = found.fits[:, :3] - settings.box.centre - frame.rays[column, :3]
        distances = np.linalg.norm(np.cross(offsets, frame.rays[column, 3:6]), axis=1)
        farthest = np.maximum(farthest, distances)
    first_steps = STEPS.searchsorted(farthest / settings.distance)
    for step in np.unique(first_steps[first_steps < len(STEPS)]):
        counts[step:] = len(accept(found, np.flatnonzero(first_steps <= step), frame, settings))
    return counts
