"""Turns a finished reconstruction into ``Matches``, and tells if they may be no particles."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.doubts import Note, Signs
from ..engine.engine import Outcome
from ..errors import TooManyCandidates
from ..matches import Matches
from ..survey.scene import aside_for, moved_aside
from .layout import TYPICAL_PEAK
from .pieces import whole_particles
from .rounds import Rounds

WELL_EXPLAINED = 0.9  # the share of the first peaks that is gone, beyond which nothing is in doubt
FEWEST_TRUE = 0.02  # the share of a camera's peaks that must meet those of the others
CLOSE = 0.45  # px RMS, within which many of them should

NO_SPOTS = "the images show almost no spots above their noise. Check that they are the right ones, or set the threshold"
CROWDED = (
    "much of the light is left unexplained, and spots meet mostly by chance, so many particles may be ghosts. The "
    "images are too crowded, or show many particles outside the volume, or the calibration needs --calibrate"
)
GHOSTS = (
    "the cameras' spots meet poorly, so many particles may be ghosts. The calibration is probably too far off: "
    "mend it with --calibrate, or with a correction from calibrate. Also check the cameras' order, and the volume"
)


def outcome(rounds: Rounds, frame: int, seconds: float) -> Outcome:
    particles, spots = whole_particles(rounds)
    rig = rounds.rig
    peaks = spots[:, :, 2]
    lit = peaks > 0.1 * particles["brightness"][:, None]
    ids = np.where(lit, np.arange(len(particles))[:, None], -1)
    grey = float(np.mean([each.typical for each in rounds.optics])) / TYPICAL_PEAK
    left = np.bincount(rounds.last._columns, minlength=len(rounds.optics))

    all_stats = [each for each in rounds.stats if each]
    stages: Counter[str] = Counter()
    for each in all_stats:
        stages.update(each.seconds)
    sums: dict[str, Any] = {
        name: sum(getattr(each, name) for each in all_stats) for name in ("slabs", "visits", "voxels", "candidates")
    }
    stats = replace(
        all_stats[0],
        rays_per_camera=tuple((lit.sum(axis=0) + left).tolist()),
        seconds={**stages, "total": seconds},
        **sums,
    )
    matches = Matches(
        points=particles["position"].astype(float) * rig.unit + rig.centre,
        errors=np.sqrt(particles["miss"].astype(float)) * rig.pixel.mean(),
        rays=ids,
        cameras=np.arange(len(rounds.optics)),
        ids=ids,
        frame=frame,
        stats=stats,
        brightness=grey * (peaks * lit).sum(axis=1) / lit.sum(axis=1).clip(1),
    )
    return matches, Signs(_doubts(rounds), Counter(), Counter(), Counter())


def _doubts(rounds: Rounds) -> list[Note]:
    first = rounds.first
    counts = np.bincount(first._columns, minlength=len(rounds.optics))
    assert first.sizes is not None
    clear = np.count_nonzero(first.sizes > 2 * np.array([each.least_peak for each in rounds.optics])[first._columns])
    if rounds.count <= 0.01 * counts.min() and clear <= 0.02 * len(first):
        return [("dark", NO_SPOTS)]
    if len(rounds.last) < (1 - WELL_EXPLAINED) * len(first) or counts.min() < 10:
        return []
    size = min(len(counts), 4)
    settings = rounds.settings_for(0.8, size)
    try:
        real, chance = (
            rounds.engine.finder(rays, settings).find(size, np.arange(len(first), dtype=np.int32))
            for rays in (first, moved_aside(first, aside_for(size) * settings.distance))
        )
    except TooManyCandidates:
        return []
    # Peaks that truly meet do so well within the tolerance, unless the calibration is off.
    close = CLOSE * rounds.blur * rounds.rig.pixel.mean() + rounds.rig.strays.mean()
    excess = int((real.fits[:, 3] < close).sum()) - int((chance.fits[:, 3] < close).sum())
    hardly = excess < FEWEST_TRUE * counts.min() and len(real) - len(chance) < 3 * FEWEST_TRUE * counts.min()
    askew = not rounds.rig.correction and excess < (len(real) - len(chance)) / 3
    if hardly or askew:
        return [("ghosts", GHOSTS)]
    return [("crowded", CROWDED)] * (len(chance) > 0.6 * len(real) and len(rounds.last) > 0.3 * len(first))
