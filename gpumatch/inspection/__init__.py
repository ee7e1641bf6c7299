"""Looks at a few frames, and proposes a volume and a tolerance."""

import math
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..engine.selection.model import noise_variance
from ..errors import GpumatchError, GpumatchWarning
from ..matches import Matches
from ..rays import Rays
from ..survey.growth import WIDTH, Survey
from ..survey.sample import Frames, sample
from ..survey.scene import Scene, aside_for, box_of, moved_aside, unused
from ..survey.verdict import judge
from ..survey.volume import extended, occupied, round_outwards
from ..volumes import Volume
from .cameras import Agreement, compare_cameras
from .tolerance import best_tolerance

# Times the noise, by the size of the matches. 2.3 is the radius of a ball with that spread. Pairs meet by chance so
# often that their excess peaks too early.
LEAST_TOLERANCE = {2: 3.2, 3: 2.3, 4: 2.3}
WORTH_CALIBRATING = 1.5  # the factor by which the noise would fall
NEGLIGIBLE = 2e-5  # noise, over the views' radius: about a hundredth of a pixel
FEWEST_MATCHES = 10  # to go by, where they are not most of what the cameras see
ONLY_GHOSTS = (
    "as the cameras are calibrated, the matches would be mostly ghosts. But the particles can mend that: use gpumatch "
    "calibrate, or match with --calibrate"
)


@dataclass(frozen=True, eq=False)
class Inspection:
    """What a few frames show. Arrays have one row per camera, and lengths are in the rays' units."""

    frames: int  # that were looked at
    cameras: Array
    rays_per_camera: Array  # the mean per frame
    region: Array  # (3, 2): a box around what the cameras share
    noise: float  # the standard deviation of a ray's position, per axis across it
    mean_residuals: Array  # (c, 3): from the particles to the camera's rays
    rms_residuals: Array
    matched: Array  # the share of the camera's rays that are in a match
    volume: Array  # (3, 2)
    tolerance: float  # of the finest cameras that agree
    tolerances: dict[int, float] = field(default_factory=dict)  # per label; all the same unless they clearly differ
    notes: tuple[str, ...] = ()  # cameras that are off, and whether self-calibration would help


def inspect(
    rays: Frames,
    *,
    min_cameras: int | None = None,
    volume: ArrayLike | Volume | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Inspection:
    """Inspect one frame, or a sample from across several or a path. ``volume`` is kept if it is given.

    A camera that is off is named in a warning. Data that would give only ghosts raises ``GpumatchError``.
    """
    seen, faults = examine(sample(rays, volume), min_cameras, volume, backend, threads)
    for fault in faults:
        warnings.warn(fault, GpumatchWarning, stacklevel=2)
    return seen


def examine(
    frames: list[Rays], min_cameras: int | None, volume: ArrayLike | Volume | None, backend: str, threads: int | None
) -> tuple[Inspection, list[str]]:
    """Also returns those of the notes that name a camera."""
    scene = Scene(frames, min_cameras, given := box_of(volume), backend, threads)
    verdict = judge(survey := Survey(scene))
    agreement = compare_cameras(survey, verdict)
    box = round_outwards(_volume(survey)) if given is None else given
    tolerance, scales = _tolerance(survey, agreement, box)

    settings = replace(scene.settings(box, tolerance * scales, scene.needed), select="joint")
    results = [scene.engine.match_only(each, settings)[0] for each in scene.frames]
    _require_particles(survey, results)
    sizes = np.concatenate([(each.rays >= 0).sum(axis=1) for each in results])
    noise = math.sqrt(noise_variance(np.concatenate([each.errors for each in results]), sizes))
    tolerance = float(f"{max(tolerance, LEAST_TOLERANCE[min(int(np.median(sizes)), 4)] * noise):.3g}")

    faults = [f"camera {scene.rig[column]} {fault}" for column, fault in sorted(agreement.suspects.items())]
    helps = (agreement.gain > WORTH_CALIBRATING and noise > NEGLIGIBLE * scene.radius) or any(
        "bumped" in fault for fault in faults
    )
    advice = "self-calibration would help: add --calibrate"
    advice += f", which lowers the residuals about {agreement.gain:.2g} times" * (agreement.gain > WORTH_CALIBRATING)
    counts = sum(np.bincount(each._columns, minlength=len(scene.rig)) for each in scene.frames)
    used = sum((each.rays >= 0).sum(axis=0) for each in results)
    # Rays that are off lie outside the tolerance, so the survey's particles tell the residuals.
    counted = (survey.problem.present & verdict.trusted[:, None])[..., None]
    residuals = np.einsum("mci,cix->mcx", verdict.before.residuals * counted, [view.axes[:2] for view in scene.views])
    particles = counted.sum(axis=0).clip(1)
    return Inspection(
        frames=len(frames),
        cameras=scene.rig,
        rays_per_camera=np.array([sum(int((each.cameras == label).sum()) for each in frames) for label in scene.rig])
        / len(frames),
        region=scene.region.box,
        noise=noise,
        mean_residuals=residuals.sum(axis=0) / particles,
        rms_residuals=np.sqrt(np.square(residuals).sum(axis=(0, 2)) / particles[:, 0]),
        matched=used / np.maximum(counts, 1),
        volume=box,
        tolerance=tolerance,
        tolerances={label: float(f"{tolerance * scale:.3g}") for label, scale in zip(scene.rig.tolist(), scales)},
        notes=(*faults, *[advice] * helps),
    ), faults


def _volume(survey: Survey) -> Array:
    """Around the largest matches in all frames, then as far as the rays that those leave give smaller ones."""
    scene = survey.scene
    region = survey.scene.region.box
    tolerances = np.minimum(survey.tolerances, WIDTH * survey.noise)
    box = None
    frames = [scene.corrected(rays, survey.coefficients) for rays in scene.all_frames]
    widest = float(tolerances.max())
    for size in range(max(survey.usual_size, min(scene.needed, 4)), min(scene.needed, 4) - 1, -1):
        settings = scene.settings(region, tolerances, size)
        aside = aside_for(size) * widest
        real = [scene.search(rays, survey.columns, settings, every=False) for rays in frames]
        chance = [scene.search(moved_aside(rays, aside), survey.columns, settings, every=False)[1] for rays in frames]
        points = [each[1] for each in real]
        if box is None:
            box = occupied(points, chance, region, widest)
        else:
            box = extended(box, np.vstack(points), np.vstack(chance), region, widest)
        frames = [unused(rays, rows) for rays, (rows, _) in zip(frames, real)]
    assert box is not None
    return box


def _tolerance(survey: Survey, agreement: Agreement, box: Array) -> tuple[float, Array]:
    """That of the finest cameras if they suffice, and each camera's multiple of it."""
    scene = survey.scene
    scales = agreement.scales
    fine = [column for column in agreement.agreeing if scales[column] == 1]
    usable = np.isin(np.arange(len(scales)), fine if len(fine) >= scene.needed else agreement.agreeing)
    patterns, counts = np.unique(survey.problem.present[survey.trusted] & usable, axis=0, return_counts=True)
    group = np.flatnonzero(patterns[np.argmax(counts * 3.0 ** patterns.sum(axis=1).clip(0, 4))])[:4].tolist()
    coarsest = scales[group].max(initial=1)
    widest = max(6 * agreement.noise[group].max(initial=0), survey.tolerances[group].max(initial=0))
    tolerance = best_tolerance(scene, group, box, float(widest)) if len(group) > 1 else None
    if tolerance is None and agreement.gain > WORTH_CALIBRATING:
        raise GpumatchError(ONLY_GHOSTS)
    return tolerance or 3 * float(agreement.noise[group].max()), scales / coarsest


def _require_particles(survey: Survey, results: list[Matches]) -> None:
    """The advice must give back a fair part of the particles that the survey found with its correction."""
    tuples = survey.tuples.take(survey.trusted)
    kept = 0
    for frame, (rays, matches) in enumerate(zip(survey.scene.frames, results)):
        owners = np.full(len(rays) + 1, -1)
        owners[matches.rays] = np.arange(len(matches))[:, None]
        owners[-1] = -1
        theirs = np.sort(owners[tuples.rows[tuples.frames == frame]], axis=1)
        step = min(survey.scene.needed, 3) - 1
        kept += int(((theirs[:, step:] == theirs[:, :-step]) & (theirs[:, step:] >= 0)).any(axis=1).sum())
    if kept < 0.25 * len(tuples):
        raise GpumatchError(ONLY_GHOSTS)
    count = sum(map(len, results))
    rays_used = sum(int((each.rays >= 0).sum()) for each in results)
    if count < FEWEST_MATCHES and rays_used < 0.2 * sum(map(len, survey.scene.frames)):
        raise GpumatchError(
            f"only {count} matches were found, which leave most rays unexplained. If fewer cameras see each "
            "particle, lower min_cameras (--min-cameras)"
        )
