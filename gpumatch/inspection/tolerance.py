"""Finds the tolerance at which real matches most outnumber those that chance would give.

Chance is measured on the same frames with each camera's rays moved aside, so that no particle survives.
"""

from dataclasses import replace

import numpy as np

from ..checks import Array
from ..engine.budget import ray_spacing
from ..engine.engine import Engine
from ..engine.selection.greedy import accept
from ..errors import GpumatchError, TooManyCandidates
from ..rays import Rays
from ..rules import Tolerance
from ..settings import Settings

STEPS = np.geomspace(1e-3, 1, 140)  # of the tolerance that is searched
CAMERAS_COMPARED = 4  # with more, few particles are seen by all


def best_tolerance(frames: list[Rays], settings: Settings, engine: Engine) -> float:
    spacing = np.median([ray_spacing(engine.finder(rays, settings).frame) for rays in frames])
    widest = float(min(0.3 * spacing, 0.02 * settings.box.half.max()))
    best = None
    for _ in range(4):
        settings = replace(settings, rule=Tolerance(widest, None))
        try:
            real = sum(_counts(rays, settings, engine, widest) for rays in frames)
            chance = sum(_counts(move_aside(rays, 3 * widest), settings, engine, widest) for rays in frames)
        except TooManyCandidates:
            break
        excess = np.asarray(real - chance)
        if (excess > 2 + 5 * np.sqrt(chance) + 0.05 * chance).any():
            # On a plateau, leave room for the tails that a few frames do not show.
            first = STEPS[np.argmax(excess >= 0.998 * excess.max())]
            last = STEPS[excess >= 0.995 * excess.max()][-1]
            best = widest * min(1.3 * first, last)
            if first < 0.75:
                break
        widest *= 1.7
    if best is None:
        raise GpumatchError(
            "the cameras' rays meet no more often than by chance: check the calibration, and that the frames of "
            "all cameras were taken at the same time"
        )
    return float(best)


def move_aside(rays: Rays, distance: float) -> Rays:
    shifts = distance * np.random.default_rng(0).normal(size=(len(rays.rig), 3))
    return Rays(rays.origins + shifts[rays._columns], rays.directions, rays.cameras)


def _counts(rays: Rays, settings: Settings, engine: Engine, widest: float) -> Array:
    """The matches among the first few cameras at each step, from one search."""
    finder = engine.finder(rays, settings)
    frame = finder.frame
    size = min(frame.cameras, CAMERAS_COMPARED)
    chosen = np.arange(frame.starts[size], dtype=np.int32)
    found = finder.find(size, chosen)
    order, farthest = np.arange(len(found)), np.zeros(len(found))
    for column in found.rows.T[:size]:
        offsets = found.fits[:, :3] - settings.box.centre - frame.rays[column, :3]
        farthest = np.maximum(farthest, np.linalg.norm(np.cross(offsets, frame.rays[column, 3:6]), axis=1))
    within = STEPS.searchsorted(farthest[order] / widest)
    counts = np.zeros(len(STEPS), int)
    for step in np.unique(within[within < len(STEPS)]):
        counts[step:] = len(accept(found, order[within <= step], frame, settings))
    return counts
