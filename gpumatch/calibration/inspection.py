"""Looks at a few frames, and proposes a volume and a tolerance."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..advice import CALIBRATE, CROP_ORIGIN, MIN_CAMERAS, Message
from ..checks import Array
from ..errors import GpumatchError
from ..matches import Matches
from ..matching.chance import control_displacement, displaced
from ..matching.selection.odds import noise_variance
from ..matching.settings import Speed
from ..progress import report
from ..rays import Rays, rays_per_camera
from ..volumes import Volume, bounds_of
from .agreement import Agreement, Fault, compare_cameras
from .best_tolerance import best_tolerance
from .fit_state import CalibrationFit
from .growth import grow_fit
from .model_selection import SelectedModel, select_model
from .occupied_box import extended_box, occupied_box, round_outwards
from .sampled_frames import SampledFrames
from .sampling import unused


@dataclass(frozen=True)
class InspectionParameters:
    """How a tolerance is proposed, and when advice is given. Widths are in units of the noise."""

    least_width: float = 2.3  # the radius of a ball with that spread
    least_width_of_pairs: float = 3.2  # they meet by chance so often that their excess peaks early
    widest_width: float = 6  # at which the search for the best begins
    fallback_width: float = 3  # where matches never clearly outnumber chance
    camera_worth: float = 3  # times the particles, in choosing the cameras to measure it with
    worth_calibrating: float = 1.5  # the factor by which the noise would fall
    suspect_gain: float = 5  # that factor, where no careful calibration would be so far off
    negligible_noise: float = 2e-5  # of the views' radius: about a hundredth of a pixel
    least_recovered: float = 0.25  # of the particles that self-calibration finds
    fewest_matches: int = 10  # to go by, unless they use the next share of the rays
    telling_share: float = 0.2


INSPECTION = InspectionParameters()
CROPPED = Message(
    " If the calibration was good, look for images that are cropped or binned since.", CROP_ORIGIN
)
ONLY_GHOSTS = Message(
    "as the cameras are calibrated, the matches would be mostly ghosts, but the particles can "
    "correct that.",
    CALIBRATE,
    CROPPED,
)


@dataclass(frozen=True, eq=False)
class Inspection:
    """What a few frames show.

    Arrays have one row per camera, and lengths are in the rays' units.
    """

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
    # Per label; all the same unless they clearly differ.
    tolerances: dict[int, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # cameras that are off, and whether self-calibration would help


def inspect_frames(
    frames: list[Rays], min_cameras: int | None, volume: ArrayLike | Volume | None, speed: Speed
) -> tuple[Inspection, list[str]]:
    """The inspection, and those of its notes that name a camera."""
    given = bounds_of(volume)
    # Self-calibration finds the particles even if the cameras are off.
    return inspect_fit(grow_fit(SampledFrames(frames, min_cameras, given, speed)), frames, given)


def inspect_fit(
    fit: CalibrationFit, frames: list[Rays], given: Array | None
) -> tuple[Inspection, list[str]]:
    """Inspect frames whose particles a fit has found. A (3, 2) volume that is ``given`` is kept."""
    # 1. Judge the cameras.
    sample = fit.sample
    model = select_model(fit)
    agreement = compare_cameras(fit, model)

    # 2. Propose a volume, and a tolerance for the rays as they are.
    box = round_outwards(_volume(fit)) if given is None else given
    tolerance, scales = _tolerance(fit, agreement, box)

    # 3. Try them, and widen the tolerance if the matches' noise asks for it.
    settings = replace(sample.settings(box, tolerance * scales, sample.needed), select="joint")
    results = [sample.engine.match_only(rays, settings)[0] for rays in sample.frames]
    _require_particles(fit, results)
    noise, least_tolerance = _noise_of(results)
    tolerance = _three_digits(max(tolerance, least_tolerance))

    faults = [
        f"camera {sample.rig[column]} {fault.value}"
        for column, fault in sorted(agreement.suspects.items())
    ]
    searched = np.sum([rays_per_camera(rays) for rays in sample.frames], axis=0)
    used = np.sum([(matches.rays >= 0).sum(axis=0) for matches in results], axis=0)
    counts = [sum(int((rays.cameras == label).sum()) for rays in frames) for label in sample.rig]
    mean_disparities, rms_disparities = _disparities(fit, model)
    inspection = Inspection(
        frames=len(frames),
        cameras=sample.rig,
        rays_per_camera=np.array(counts) / len(frames),
        region=sample.region.box,
        noise=noise,
        mean_residuals=mean_disparities,
        rms_residuals=rms_disparities,
        matched=used / np.maximum(searched, 1),
        volume=box,
        tolerance=tolerance,
        tolerances={
            label: _three_digits(tolerance * scale)
            for label, scale in zip(sample.rig.tolist(), scales)
        },
        notes=(*faults, *_advice(agreement, noise / sample.radius)),
    )
    return inspection, faults


def _three_digits(value: float) -> float:
    return float(f"{value:.3g}")


def _noise_of(results: list[Matches]) -> tuple[float, float]:
    """The noise of these matches' rays, and the least tolerance that suits it."""
    sizes = np.concatenate([(matches.rays >= 0).sum(axis=1) for matches in results])
    errors = np.concatenate([matches.errors for matches in results])
    noise = math.sqrt(noise_variance(errors, sizes))
    width = INSPECTION.least_width_of_pairs if np.median(sizes) < 3 else INSPECTION.least_width
    return noise, width * noise


def _disparities(fit: CalibrationFit, model: SelectedModel) -> tuple[Array, Array]:
    """Each camera's (3,) mean and its RMS, from the fit's particles: rays that are off make no
    match.
    """
    counted = fit.rays_of_particles[..., None]
    axes = [view.axes[:2] for view in fit.sample.views]
    vectors = np.einsum("mci,cix->mcx", model.before.disparities * counted, axes)
    particles = counted.sum(axis=0).clip(1)
    return vectors.sum(axis=0) / particles, np.sqrt(
        np.square(vectors).sum(axis=(0, 2)) / particles[:, 0]
    )


def _advice(agreement: Agreement, relative_noise: float) -> list[str]:
    """To self-calibrate, if that would help."""
    lowers_noise = agreement.gain > INSPECTION.worth_calibrating
    bumped = Fault.BUMPED in agreement.suspects.values()
    if not (bumped or (lowers_noise and relative_noise > INSPECTION.negligible_noise)):
        return []
    advice = "self-calibration would help"
    if lowers_noise:
        advice += f", and would lower the disparities about {agreement.gain:.2g} times"
    return [
        Message(
            f"{advice}.", CALIBRATE, CROPPED if agreement.gain > INSPECTION.suspect_gain else ""
        )
    ]


def _volume(fit: CalibrationFit) -> Array:
    """Around the largest matches in all frames, then as far as the rays that those leave give
    smaller ones.
    """
    sample = fit.sample
    region = sample.region.box
    tolerances = fit.strict_tolerances
    widest = float(tolerances.max())
    frames = [
        sample.corrected_frame(frame, fit.coefficients) for frame in range(len(sample.all_frames))
    ]
    smallest = min(sample.needed, 4)
    largest = max(fit.usual_size, smallest)
    for size in range(largest, smallest - 1, -1):
        report(f"seeking the volume, with matches of {size} cameras")
        search = partial(
            sample.search,
            columns=fit.columns,
            settings=sample.settings(region, tolerances, size),
            every=False,
        )
        found = [search(rays) for rays in frames]
        real = [each.points for each in found]
        chance = [
            search(displaced(rays, control_displacement(size) * widest)).points for rays in frames
        ]
        if size == largest:
            box = occupied_box(real, chance, region, widest)
        else:
            box = extended_box(box, np.vstack(real), np.vstack(chance), region, widest)
        frames = [unused(rays, each.rows) for rays, each in zip(frames, found)]
    return box


def _tolerance(fit: CalibrationFit, agreement: Agreement, box: Array) -> tuple[float, Array]:
    """The tolerance of the finest cameras if they suffice, and each camera's multiple of it."""
    group = _best_group(fit, agreement)
    noise = agreement.noise[group].max(initial=0)
    widest = max(INSPECTION.widest_width * noise, fit.tolerances[group].max(initial=0))
    tolerance = best_tolerance(fit.sample, group, box, float(widest)) if len(group) > 1 else None
    if tolerance is None:
        if agreement.gain > INSPECTION.worth_calibrating:
            raise GpumatchError(ONLY_GHOSTS)
        tolerance = INSPECTION.fallback_width * float(noise)
    return tolerance, agreement.scales / agreement.scales[group].max(initial=1)


def _best_group(fit: CalibrationFit, agreement: Agreement) -> list[int]:
    """Up to four cameras that see many particles together, and are fine ones if possible."""
    fine = [column for column in agreement.agreeing if agreement.scales[column] == 1]
    usable = np.isin(
        np.arange(len(fit.noise)), fine if len(fine) >= fit.sample.needed else agreement.agreeing
    )
    patterns, counts = np.unique(
        fit.adjustment.present[fit.trusted] & usable, axis=0, return_counts=True
    )
    worth = counts * INSPECTION.camera_worth ** patterns.sum(axis=1).clip(0, 4)
    return np.flatnonzero(patterns[worth.argmax()])[:4].tolist()


def _require_particles(fit: CalibrationFit, results: list[Matches]) -> None:
    """The advice must give back a fair part of the particles that were found with the
    correction.
    """
    sample = fit.sample
    tuples = fit.tuples.take(fit.trusted)
    recovered = 0
    for frame, (rays, matches) in enumerate(zip(sample.frames, results)):
        recovered += _count_recovered(
            tuples.rows[tuples.frames == frame], matches, len(rays), min(sample.needed, 3)
        )
    if recovered < INSPECTION.least_recovered * len(tuples):
        raise GpumatchError(ONLY_GHOSTS)
    count = sum(map(len, results))
    rays_used = sum(int((matches.rays >= 0).sum()) for matches in results)
    if count < INSPECTION.fewest_matches and rays_used < INSPECTION.telling_share * sum(
        map(len, sample.frames)
    ):
        raise GpumatchError(
            Message(
                f"only {count} matches were found, which leave most rays unexplained.", MIN_CAMERAS
            )
        )


def _count_recovered(rows: Array, matches: Matches, rays: int, together: int) -> int:
    """How many of (m, cameras) tuples have ``together`` of their rays in one match."""
    owners = np.full(rays + 1, -1)
    owners[matches.rays] = np.arange(len(matches))[:, None]
    owners[-1] = -1
    in_order = np.sort(owners[rows], axis=1)
    later = in_order[:, together - 1 :]
    earlier = in_order[:, : 1 - together]
    return int(((later == earlier) & (later >= 0)).any(axis=1).sum())
