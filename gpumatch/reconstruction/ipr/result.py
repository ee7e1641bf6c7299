"""Turns a finished reconstruction into ``Matches``."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np

from ...checks import Array
from ...matches import Matches, Stats
from ..units import TYPICAL_PEAK
from .fragments import whole_particles
from .iterations import Ipr

LIT = 0.1  # of a particle's brightness: the least peak of a camera that counts as seeing it


def matches_of(ipr: Ipr, frame: int, began: float) -> Matches:
    """The particles, in the user's units and grey levels. The clock ``began`` with the frame."""
    with ipr.watch.timing("result"):
        particles, peaks = whole_particles(ipr)
    rig = ipr.rig
    lit = peaks > LIT * particles["brightness"]
    ids = np.ascontiguousarray(np.where(lit, np.arange(len(particles)), -1).T)
    return Matches(
        points=particles["position"].astype(float) * rig.unit + rig.centre,
        errors=np.sqrt(particles["misfit"].astype(float)) * rig.pixel.mean(),
        rays=ids,
        cameras=np.arange(len(ipr.images)),
        ids=ids,
        frame=frame,
        stats=_stats(ipr, lit.sum(axis=1) + ipr.last.counts, time.perf_counter() - began),
        brightness=grey_per_unit(ipr)
        * (peaks * lit).sum(axis=0, dtype=float)
        / lit.sum(axis=0).clip(1),
    )


def grey_per_unit(ipr: Ipr) -> float:
    """The grey levels of one unit of the residual images, averaged over the cameras."""
    return float(np.mean([image.typical for image in ipr.images])) / TYPICAL_PEAK


def _stats(ipr: Ipr, spots_per_camera: Array, seconds: float) -> Stats:
    """Add up the statistics of all iterations' matching."""
    iterations = ipr.stats
    stages: Counter[str] = Counter()
    for stats in iterations:
        stages.update(stats.seconds)
    return replace(
        iterations[0],
        rays_per_camera=tuple(spots_per_camera.tolist()),
        seconds={**ipr.watch.seconds(), **stages, "total": seconds},
        slabs=sum(stats.slabs for stats in iterations),
        visits=sum(stats.visits for stats in iterations),
        voxels=sum(stats.voxels for stats in iterations),
        candidates=sum(stats.candidates for stats in iterations),
    )
