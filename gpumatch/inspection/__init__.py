"""Looks at a few frames, and proposes a volume and a tolerance."""

import itertools
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import Array
from ..engine.engine import Engine
from ..engine.selection.model import noise_variance
from ..errors import GpumatchError
from ..io import PathLike
from ..io.source import Source
from ..matches import Matches
from ..rays import Rays
from ..rules import Tolerance
from ..settings import Settings, default_min_cameras
from ..sources import open_source
from ..volumes import as_volume, dot, unit
from .region import shared_region
from .tolerance import CAMERAS_COMPARED, best_tolerance, move_aside
from .volume import occupied, round_outwards

ENOUGH_RAYS, MOST_FRAMES = 20_000, 300
# Times the noise, by min_cameras. 2.3 is the radius of a ball with that spread. Pairs meet by chance so often
# that their excess peaks too early.
LEAST_TOLERANCE = {2: 4.0, 3: 2.3}


@dataclass(frozen=True, eq=False)
class Inspection:
    """What a few frames show. Arrays have one row per camera, and lengths are in the rays' units."""

    frames: int  # that were looked at
    cameras: Array
    rays_per_camera: Array  # the mean per frame
    region: Array  # (3, 2): a box around what the cameras share
    noise: float  # the standard deviation of a ray's position, per axis across it
    mean_residuals: Array  # (c, 3): from the matches' points to the camera's rays
    rms_residuals: Array
    matched: Array  # the share of the camera's rays that are in a match
    volume: Array  # (3, 2)
    tolerance: float


def inspect(rays: Rays | Iterable[Rays] | PathLike, *, backend: str = "auto", threads: int | None = None) -> Inspection:
    """Inspect one frame, the first few of many, or a few from a file."""
    sample = _sample(rays)
    rig = np.unique(np.concatenate([np.empty(0, int), *(each.rig for each in sample)]))
    needed = default_min_cameras(max(len(rig), 2))
    frames = [each for each in sample if len(np.unique(each.cameras)) >= needed]
    if not frames:
        raise GpumatchError(f"none of the {len(sample)} frames that were looked at has rays from {needed} cameras")
    labels = np.concatenate([each.cameras for each in sample])
    origins, directions = (np.vstack([f.origins for f in sample]), unit(np.vstack([f.directions for f in sample])))
    region = shared_region([(origins[labels == c], directions[labels == c]) for c in np.unique(labels)], needed)

    settings = Settings(as_volume(region), Tolerance(1, None), needed, backend=backend, threads=threads)
    engine = Engine(settings)
    tolerance = best_tolerance(frames, settings, engine)

    def match(rays: Rays, **changes: Any) -> Matches:
        options = replace(settings, rule=Tolerance(tolerance, None), **changes)
        return engine.match_only(rays, options)[0]

    strict = min(len(np.unique(labels)), CAMERAS_COMPARED)
    real = [match(each, min_cameras=strict).points for each in frames]
    chance = [match(move_aside(each, 8 * tolerance), min_cameras=strict).points for each in frames]
    volume = round_outwards(occupied(real, chance, region, tolerance))
    settings = replace(settings, volume=as_volume(volume))
    tolerance = best_tolerance(frames, settings, engine)

    results = [match(each, select="joint") for each in frames]
    sizes = np.concatenate([(each.rays >= 0).sum(axis=1) for each in results])
    noise = math.sqrt(noise_variance(np.concatenate([each.errors for each in results]), sizes))
    tolerance = max(tolerance, LEAST_TOLERANCE[needed] * noise)

    residuals = [np.vstack([_residuals(f, m, camera) for f, m in zip(frames, results)]) for camera in rig]
    counts, used = np.array([(labels == c).sum() for c in rig]), np.array([len(each) for each in residuals])
    return Inspection(
        frames=len(sample),
        cameras=rig,
        rays_per_camera=counts / len(sample),
        region=region,
        noise=noise,
        mean_residuals=np.array([each.sum(axis=0) for each in residuals]) / np.maximum(used, 1)[:, None],
        rms_residuals=np.sqrt([np.square(each).sum() for each in residuals] / np.maximum(used, 1)),
        matched=used / np.maximum(counts, 1),
        volume=volume,
        tolerance=float(f"{tolerance:.3g}"),
    )


def _sample(rays: Rays | Iterable[Rays] | PathLike) -> list[Rays]:
    if isinstance(rays, Rays):
        return [rays]
    if isinstance(rays, str | os.PathLike):
        rays = open_source(rays)
    if isinstance(rays, Source):
        recording = rays.recording
        spread = set(recording.numbers[:: len(recording.numbers) // MOST_FRAMES + 1])
        rays = rays.frames(spread.__contains__)
    frames: list[Rays] = []
    for frame in itertools.islice(rays, MOST_FRAMES):
        if not isinstance(frame, Rays):
            raise TypeError(f"rays must be a Rays, several, or a path, but holds a {type(frame).__name__}")
        frames.append(frame)
        if sum(map(len, frames)) >= ENOUGH_RAYS:
            break
    return frames


def _residuals(rays: Rays, matches: Matches, camera: int) -> Array:
    match, column = np.nonzero((matches.rays >= 0) & (matches.cameras == camera))
    rows = matches.rays[match, column]
    offsets, directions = rays.origins[rows] - matches.points[match], unit(rays.directions[rows])
    return offsets - dot(offsets, directions)[:, None] * directions
