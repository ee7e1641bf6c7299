"""The tolerance at which matches outnumber chance by the most."""

from collections.abc import Sequence

import numpy as np

from ..checks import Array
from ..engine.selection.greedy import accept
from ..errors import TooManyCandidates
from ..rays import Rays
from ..settings import Settings
from ..survey.sample import of_cameras
from ..survey.scene import Scene, aside_for, moved_aside

STEPS = np.geomspace(1e-2, 1, 100)  # of the tolerance that is searched


def best_tolerance(scene: Scene, group: Sequence[int], box: Array, widest: float) -> float | None:
    """For the matches of all cameras in ``group``. None if they never clearly outnumber chance."""
    frames = [of_cameras(rays, group)[0] for rays in scene.frames]
    best = None
    for _ in range(4):
        settings = scene.settings(box, widest, len(group))
        aside = aside_for(len(group)) * widest / 2
        try:
            real = sum(_counts(scene, rays, settings) for rays in frames)
            chance = sum(_counts(scene, moved_aside(rays, aside), settings) for rays in frames)
        except TooManyCandidates:
            widest /= 2
            if best:
                break
            continue
        excess = np.asarray(real - chance)
        if (excess > 2 + 5 * np.sqrt(chance) + 0.05 * chance).any():
            # On a plateau, leave room for the tails that a few frames do not show.
            first = STEPS[np.argmax(excess >= 0.998 * excess.max())]
            last = STEPS[excess >= 0.995 * excess.max()][-1]
            harmless = STEPS[chance <= 0.005 * excess.max()].max(initial=0)
            best = float(widest * min(max(1.3 * first, min(2.5 * first, harmless)), last))
            if first < (0.4 if harmless == 1 else 0.75):
                break
        widest *= 1.7
    return best


def _counts(scene: Scene, rays: Rays, settings: Settings) -> Array:
    """The matches at each step, from one search."""
    finder = scene.engine.finder(rays, settings)
    counts = np.zeros(len(STEPS), int)
    frame = finder.frame
    if frame.cameras != settings.min_cameras:
        return counts
    found = finder.find(frame.cameras, np.arange(len(frame), dtype=np.int32))
    farthest = np.zeros(len(found))
    for column in found.rows.T:
        offsets = found.fits[:, :3] - settings.box.centre - frame.rays[column, :3]
        farthest = np.maximum(farthest, np.linalg.norm(np.cross(offsets, frame.rays[column, 3:6]), axis=1))
    within = STEPS.searchsorted(farthest / settings.distance)
    for step in np.unique(within[within < len(STEPS)]):
        counts[step:] = len(accept(found, np.flatnonzero(within <= step), frame, settings))
    return counts
