"""Finds a frame's particles in its images, most of them where the tracks predict them.

The predicted particles are subtracted first and shaken into place. What is left is then a sparse
image, in which a few iterations of IPR find the particles that have no track yet.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..advice import Message
from ..checks import Array
from ..errors import naming_frame
from ..matching.diagnostics import Diagnostic, FrameDiagnostics
from ..matching.engine import Engine
from ..reconstruction.backends.residuals import DROPPED, ESTABLISHED, MOVING, PARTICLE, YOUNG
from ..reconstruction.images.preprocessing import Preprocessed
from ..reconstruction.ipr.fragments import centres_of, fragment_owners, fragment_reach, totals_of
from ..reconstruction.ipr.ghosts import (
    diagnose_reconstruction,
    partners_per_spot,
    two_cameras_cause,
)
from ..reconstruction.ipr.iterations import LENIENT, ROUGH, STRICT, Ipr
from ..reconstruction.ipr.result import LIT, grey_per_unit
from ..reconstruction.job import ReconstructionJob
from ..reconstruction.optics.rig import Rig
from ..reconstruction.units import TYPICAL_PEAK
from ..tracks import unknown_traits
from ..vectors import sample_step
from .active import Cloud
from .bubbles import match_bubbles
from .linker import Expected, Motion, Observation
from .neighbours import NO_ROW
from .scatter import turned
from .streaks import STREAK, measure_exposure, streaks_near, too_long


@dataclass(frozen=True)
class ShakeTheBoxParameters:
    """Lengths are in pixels. Shares are of the frame's particles."""

    first_shakes: int = 3  # of the predicted particles, before any is judged
    longest_step: float = 0.5  # in those, so that they reach a prediction's largest errors
    farthest: float = 1.2  # the error beyond which a prediction would only find other particles
    # Of shakes, as ``IPR.schedule``. The particles at rest are woken once, when all are there.
    strict_schedule: tuple[bool, ...] = (False, False, False)
    lenient_schedule: tuple[bool, ...] = (False, False, True, False)
    most_iterations: int = 8
    settled: float = 0.01  # the gain of an iteration, below which it is the last strict one
    rest: float = 0.02  # a change that is not worth drawing; smoothing removes more than that
    penalty: float = 0.003 * TYPICAL_PEAK**2  # half a single frame's, as ghosts seldom form tracks
    jolt: float = 0.9  # of the predictions that the last frame confirmed, below which cameras moved
    many_ghosts: float = 0.4  # in a frame by itself, from which the tracks get a warning too
    many_partners: float = 1.1  # of a spot with two cameras, from which a few percent are ghosts
    exposure_frames: int = 5  # at first, whose median tells it
    otf_frames: int = 8  # at first, each of which refines the OTF
    otf_interval: int = 8  # frames between refinements from then on


STB = ShakeTheBoxParameters()


class ShakeTheBox:
    """The ``Observer`` of images. Use it within ``on_device``.

    ``images_of`` gives a frame's, or None if the recording lacks that frame.
    """

    gains_from_tracks = True

    def __init__(
        self,
        job: ReconstructionJob,
        engine: Engine,
        images_of: Callable[[int], Sequence[ArrayLike] | None],
        numbers: Sequence[int],
    ) -> None:
        self._numbers = numbers
        self._job = job
        self._engine = engine
        self._images_of = images_of
        self._images = job.optics  # of the last frame
        self._otf = job.otf
        self._tracked_frames = 0
        self._confirmed = 0.0  # the share of the last frame's established predictions
        self._fragment_reach = 0.0
        self._cameras_move = False
        self._last: tuple[int, Rig] | None = None  # the index and the rig of the last frame
        self._exposures: list[float] = []  # as the first tracked frames have measured it
        self.ghosts = 0.0
        self.warnings: list[Diagnostic] = []
        self.shifts: dict[int, Array] = {}
        self.bubbles = [Cloud.untracked(np.empty((0, 3))) for _ in numbers]

    def __call__(self, index: int, predictions: Expected | None, /) -> Observation:
        given = self._images_of(index)
        if given is None:
            intensities = np.empty((0, len(self._job.cameras)), np.float32)
            return Observation(Cloud.untracked(np.empty((0, 3)), intensities), np.empty(0, int))
        with naming_frame(self._numbers[index]):
            return self._observe(index, given, predictions)

    def _observe(
        self, index: int, given: Sequence[ArrayLike], predictions: Expected | None
    ) -> Observation:
        if predictions and predictions.motion:
            self._learn_exposure(index, predictions.motion)
        images = self._images = self._job.preprocess(given, self._engine.threads, self._images)
        if predictions is None or not len(predictions.points):
            ipr = self._job.begin(self._engine, images, self._job.otf)
            ipr.run(ROUGH)
            alone = diagnose_reconstruction(ipr)
            if any(warning.kind == "ghosts" for warning in alone.warnings):
                self.ghosts = alone.ghosts or 0
            for warning in _warnings_for_tracks(alone, ipr):
                self.warnings.append(warning._replace(place=f"frame {self._numbers[index]}"))
            observation = self._observation(ipr, learns_fragments=True)
        else:
            ipr, observation = self._follow(images, predictions)
        if ipr.count:
            self._otf = ipr.otf
        self._cameras_move |= bool(ipr.rig.shifts.any())
        self.shifts[index] = ipr.rig.shifts
        self._last = index, ipr.rig
        if self._job.overrides[0].finds_bubbles:
            self.bubbles[index] = match_bubbles(ipr)
        return observation

    def _learn_exposure(self, index: int, motion: Motion) -> None:
        """Measure the tracks' spots in the images of their last points."""
        if not (self._last and self._images) or len(self._exposures) >= STB.exposure_frames:
            return
        last_index, rig = self._last
        rows = np.flatnonzero(motion.is_measured)
        if abs(index - last_index) == 1 and len(rows) * len(self._images) >= 2 * STREAK.fewest:
            rows = rows[:: sample_step(len(rows), STREAK.sample)]
            points, velocities = motion.histories[rows, -1], motion.velocities(rows, 0)
            self._exposures.append(measure_exposure(self._images, rig, points, velocities))

    def _streaks(self, rig: Rig, predictions: Expected) -> Array | None:
        """The (n, 3) ways of the predicted particles while the shutter is open, if it is."""
        exposure = float(np.median(self._exposures or [0]))
        if not (exposure and (motion := predictions.motion)):
            return None
        streaks = exposure * motion.velocities(slice(None), motion.intervals[1])
        if warning := too_long(rig, predictions.points, streaks, exposure):
            self.warnings.append(warning)
        return streaks

    def _follow(self, images: list[Preprocessed], predictions: Expected) -> tuple[Ipr, Observation]:
        """Steady cameras are only looked at again when many predictions fail at once."""
        self._tracked_frames += 1
        ipr = self._job.begin(self._engine, images, self._otf)
        if self._cameras_move:
            ipr.first_detection(cameras_move=True)
        streaks = self._streaks(ipr.rig, predictions)
        self._explain(ipr, predictions, streaks)
        observation = self._observation(ipr)
        found = observation.predicted_by[observation.predicted_by != NO_ROW]
        confirmed = predictions.is_established[found].sum() / max(
            predictions.is_established.sum(), 1
        )
        is_jolted = confirmed < STB.jolt * self._confirmed and not self._cameras_move
        self._confirmed = confirmed
        if is_jolted:
            again = self._job.begin(self._engine, images, self._otf)
            again.first_detection()
            if again.rig.shifts.any():
                self._explain(again, predictions, streaks)
                return again, self._observation(again)
        return ipr, observation

    def _explain(self, ipr: Ipr, predictions: Expected, streaks: Array | None) -> None:
        """One frame of Shake-The-Box."""
        lenient = replace(
            ipr.shaking_for(LENIENT, ipr.fewest_cameras, ipr.threshold),
            rest=STB.rest * ipr.blur,
            penalty=STB.penalty,
        )
        strict = replace(
            ipr.shaking_for(STRICT, ipr.most_cameras, ipr.threshold),
            rest=lenient.rest,
            hidden_views_allowed=ipr.most_cameras - ipr.fewest_cameras,
        )
        if streaks is not None:
            ipr.streaks_at = partial(streaks_near, predictions.points, streaks)
        # 1. Subtract the predicted particles, and shake them into place.
        _add_predicted(ipr, predictions, streaks)
        for step in range(STB.first_shakes):
            settling = replace(
                strict,
                longest_step=STB.longest_step * ipr.blur,
                wake=step == 1,
                prune=step == STB.first_shakes - 1,
            )
            ipr.shake(settling)

        # 2. Reconstruct what is left, for as long as that gains much.
        for _ in range(STB.most_iterations):
            before = ipr.count
            ipr.last = ipr.detect()
            ipr.add_and_shake(ipr.strict_tolerance, ipr.sizes.full, strict, STB.strict_schedule)
            if ipr.count - before <= STB.settled * ipr.count:
                break

        # 3. Once more, for particles that are faint or hidden from a camera.
        ipr.last = ipr.detect()
        ipr.add_and_shake(ipr.lenient_tolerance, ipr.sizes.lenient, lenient, STB.lenient_schedule)

        # 4. Refine the OTF, which the tracks show better than a crowded frame alone does.
        is_due = (
            self._tracked_frames <= STB.otf_frames or self._tracked_frames % STB.otf_interval == 0
        )
        if is_due and not all(image.has_fixed_spot for image in ipr.images):
            ipr.learn_otf()

    def _observation(self, ipr: Ipr, learns_fragments: bool = False) -> Observation:
        """The particles in the user's units, with the fragments of large ones joined."""
        particles, views = ipr.residuals.particles()
        kept = np.flatnonzero(particles["state"] != DROPPED)
        particles = particles.take(kept)
        positions = particles["position"].astype(float)
        intensities = views["intensity"].take(kept, axis=0)
        peaks = views["spot"]["peak"].take(kept, axis=0)
        predicted_by = particles["track"] - 1
        if (learns_fragments or self._fragment_reach) and not ipr.streaks_at:
            in_pixels = turned(positions, ipr.rig.to_pixels / ipr.blur)
            if learns_fragments:
                self._fragment_reach = fragment_reach(in_pixels)
            if (owners := fragment_owners(in_pixels, self._fragment_reach)) is not None:
                positions, intensities, predicted_by = _joined(
                    owners, particles, intensities, predicted_by
                )
                peaks = totals_of(owners, peaks)
        points = positions * ipr.rig.unit + ipr.rig.centre
        cloud = Cloud.untracked(points, intensities, _traits(ipr, peaks))
        return Observation(cloud, predicted_by)


def _warnings_for_tracks(alone: FrameDiagnostics, ipr: Ipr) -> list[Diagnostic]:
    """Keep the single-frame warnings that still apply after tracking.

    Tracks clear a crowd, and shed most ghosts, but not very many, nor those of two cameras.
    """
    lasting = "in a slow flow ghosts form tracks too"
    found = []
    for kind, message, _ in alone.warnings:
        if kind == "ghosts" and (alone.ghosts or 0) > STB.many_ghosts:
            found.append(Diagnostic(kind, Message(f"{lasting}, and ", message)))
        elif kind not in ("ghosts", "crowded"):
            found.append(Diagnostic(kind, message))
    if not found and len(ipr.images) == 2 and partners_per_spot(ipr) > STB.many_partners:
        found.append(Diagnostic("ghosts", f"{lasting}. {two_cameras_cause(ipr)}"))
    return found


def _add_predicted(ipr: Ipr, predictions: Expected, streaks: Array | None) -> None:
    """Add a particle at each prediction that is sharp enough to find it.

    Nothing holds them there, so their positions owe nothing to the tracks' smoothness.
    """
    pixels = predictions.widths / float(ipr.rig.pixel.mean())
    rows = np.flatnonzero(pixels < STB.farthest * ipr.blur)

    intensities = predictions.intensities.take(rows, axis=0)
    particles = np.zeros(len(rows), PARTICLE)
    particles["position"] = (predictions.points.take(rows, axis=0) - ipr.rig.centre) / ipr.rig.unit
    particles["brightness"] = intensities.mean(axis=1)
    particles["state"] = MOVING
    particles["track"] = rows + 1
    particles["iteration"] = np.where(predictions.is_established[rows], ESTABLISHED, YOUNG)

    ways = None if streaks is None else (streaks[rows] / ipr.rig.unit).astype(np.float32)
    ipr.residuals.add_tracked(particles, intensities, ways)


def _traits(ipr: Ipr, peaks: Array) -> Array:
    """The ``TRAITS`` of particles whose spots have (n, cameras) peaks."""
    by_camera = np.ascontiguousarray(peaks.T)
    is_lit = by_camera > LIT * by_camera.max(axis=0)
    traits = unknown_traits(len(peaks))
    traits["views"] = is_lit.sum(axis=0)
    light = (by_camera * is_lit).sum(axis=0)
    traits["brightness"] = grey_per_unit(ipr) * light / traits["views"].clip(1)
    if ipr.has_blobs:  # whose peaks are their diameters
        traits["diameters"] = traits["brightness"] * ipr.rig.pixel.mean()
        traits["brightness"] = np.nan
    return traits


def _joined(
    owners: Array, particles: Array, intensities: Array, predicted_by: Array
) -> tuple[Array, Array, Array]:
    """One position, with its intensities and its finder, for each group of fragments."""
    light = particles["brightness"].astype(float).clip(1)
    positions = centres_of(owners, particles["position"], light)
    brightest = np.zeros((len(positions), intensities.shape[1]), np.float32)
    np.maximum.at(brightest, owners, intensities)
    found_by = np.full(len(positions), NO_ROW)
    oldest_last = np.argsort(-particles["iteration"], kind="stable")
    found_by[owners[oldest_last]] = predicted_by[oldest_last]
    return positions, brightest, found_by
