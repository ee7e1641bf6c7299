"""Iterative particle reconstruction, IPR (Wieneke, Meas. Sci. Technol. 24, 2013).

A ghost lives on light that it takes from true particles, one in each image. So the strict
iterations couple a particle's intensities, which makes the true ones claim their light back, and
penalise the faint. The last ones are lenient, for real particles that are faint, uneven, or hidden
from a camera.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...devices.stopwatch import Stopwatch
from ...errors import GpumatchError, TooManyCandidates
from ...matches import Stats
from ...matching.engine import Engine
from ...matching.frame import Candidates, OrderedFrame, RayArrays
from ...matching.rules import Tolerance
from ...matching.settings import Settings
from ..backends.residuals import NewParticles, Residuals, ShakeSettings
from ..images.preprocessing import Preprocessed
from ..optics.otf import Otf
from ..optics.rig import Rig
from ..units import LONGEST_STREAK, NO_PEAK, TYPICAL_PEAK
from .camera_shifts import SHIFT, find_shifts
from .otf_fit import OTF, SpotSample, ask_spots, differs, fit_otf
from .visibility import camera_groups, is_seen, lenient_views, match_sizes, strict_views


@dataclass(frozen=True)
class IprParameters:
    """Lengths are in pixels, for spots up to ``sharp`` wide. They grow with wider ones."""

    sharp: float = 0.8
    first_tolerance: float = 0.5  # narrow, so that the first matches have few ghosts
    widening: float = 0.05  # in each iteration, as the images empty
    strict_tolerance: float = 0.8
    share_of_widest: float = 0.8  # of a tolerance that the particles are known to need
    lenient_tolerance: float = 1.2
    unequal_pixels: float = 1.2  # the ratio beyond which each camera gets its own tolerance
    full_iterations: int = 4  # at first, which need the most cameras
    patience: int = 10  # iterations, by which the widest tolerance has been tried
    few_particles: float = 0.5  # of a camera's peaks; a crowd gives more particles than peaks
    otf_agreements: int = 2  # fits in a row that change nothing, after which the OTF is known
    otf_interval: int = 6  # iterations between fits from then on, as a crowd clears slowly
    batches: int = 2  # of a shake; neighbours in different ones do not both take the same light

    # For each shake of an iteration, whether it also wakes the particles that have come to rest.
    schedule: tuple[bool, ...] = (True, False, False, False, True)
    streak_shakes: int = 2  # of place and streak, before each of those
    sliding: float = 1  # the longest step in these, which is mostly along the streak
    regrowths: int = 2  # shakes of streaks, after their duplicates have gone
    shakes_of_grace: int = 2  # before a particle can be dropped
    first_intensity: float = 0.8  # of a match's lowest peak, which neighbours have raised
    settled_peaks: float = 0.03  # the share of the residual's peaks below which a fall is nothing
    bright: float = 0.7  # of the typical peak: the particles that tell the reprojection error
    error_quantile: float = 0.25  # of theirs, which ghosts do not reach
    leftover: float = 2  # of a spot's peak, per pixel that it is drawn off
    most_leftover: float = 0.45  # of the typical peak, so that real particles are never too faint
    duplicate_distance: float = 0.8  # of the tolerance, and at least one pixel

    duplicate_cell: float = 0.2  # one over a cell's side in reaches, so most look in one cell only
    most_cells: int = 512  # per half diagonal, as a cell's code has ten bits an axis


IPR = IprParameters()


class Effort(NamedTuple):
    """How far a frame is reconstructed."""

    most_strict: int  # iterations
    most_lenient: int
    settled: float  # the share of the particles below which a gain is nothing


THOROUGH = Effort(80, 3, 0.002)  # 75,000 particles on a megapixel need about 60 iterations
ROUGH = Effort(16, 1, 0.02)  # before tracking, since tracks gain more than further iterations do

STRICT = ShakeSettings()
LENIENT = ShakeSettings(
    coupling=0.08,  # a real particle's views differ by a factor of two
    penalty=0.006 * TYPICAL_PEAK**2,  # half of it gives three times the ghosts, for 0.3% more found
    dimmest=0.15,  # that a view keeps behind a nearer particle
)


class Ipr:
    """One frame's reconstruction.

    ``widest`` is a tolerance, as a length, that the particles are known to need.
    """

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        rig: Rig,
        images: Sequence[Preprocessed],
        residuals: Residuals,
        widest: float | None,
        otf: Otf | None,
        watch: Stopwatch,
    ) -> None:
        self.engine = engine
        self.settings = settings
        self.rig = rig
        self.images = images
        self.residuals = residuals
        self.blur = max(1, float(np.mean([image.widths for image in images])) / IPR.sharp)
        widest_pixels = (widest or 0) / float(rig.pixel.max()) / self.blur
        self.strict_tolerance = max(IPR.strict_tolerance, IPR.share_of_widest * widest_pixels)
        self.lenient_tolerance = max(IPR.lenient_tolerance, widest_pixels)
        self._needed = settings.cameras_needed(len(images))
        # The views that a particle needs in the strict iterations and in the lenient ones, where
        # all cameras see it.
        self.most_cameras = strict_views(len(images), self._needed)
        self.fewest_cameras = lenient_views(len(images), self._needed)
        self._sees = is_seen(rig, images, rig.probes)
        self.sizes = match_sizes(self._sees.sum(axis=1), self._needed)
        self.threshold = float(np.mean([image.least_peak for image in images]))
        least_peaks = np.concatenate([image.least_peaks for image in images])
        self._tile_thresholds = np.where(rig.table.has_rays, least_peaks, np.int32(NO_PEAK))
        self._learns_otf = otf is None and not all(image.has_fixed_spot for image in images)
        self._otf_agreements = 0
        self.has_blobs = any(image.blobs for image in images)
        self.otf = otf or Otf.uniform([image.widths for image in images])

        # Where spots are streaks: gives the likely ways of new particles at (n, 3) points.
        self.streaks_at: Callable[[Array], Array] | None = None

        self.watch = watch  # of each stage but the matcher's
        self.stats: list[Stats] = []  # of each iteration's matching
        residuals.use(rig.projection, self.otf)

    @property
    def count(self) -> int:
        """The number of particles."""
        return self.residuals.count

    def first_detection(self, cameras_move: bool = False) -> None:
        """Find the first peaks, and shift the cameras that have moved since their calibration.

        Unless they are known to move, the shifts must make the peaks meet better.
        """
        self.first = self.last = self.detect()  # the rays of the peaks, at first and now
        wide = self.settings_for(SHIFT.tolerance / self.blur, len(self.images))
        with self.watch.timing("shifts"):
            shifts = find_shifts(self.engine, wide, self.rig, self.first, camera_groups(self._sees))
        if shifts is None:
            return
        steady = self.rig
        before = 0 if cameras_move else self._meetings()
        self._begin_with(steady.shifted(shifts))
        if not cameras_move and self._meetings() <= before:
            self._begin_with(steady)

    def _begin_with(self, rig: Rig) -> None:
        self.rig = rig
        self.residuals.use(rig.projection, self.otf)
        self.first = self.last = self.detect()

    def _meetings(self) -> float:
        """The matches among the peaks, of which each counts the more, the smaller its error is."""
        _, matches, _ = self._best_first(self.strict_tolerance, self.sizes.full)
        tolerance = self.rig.pixel.max() * self.strict_tolerance * self.blur
        return float(np.exp(-np.square(2 * matches.fits[:, 3] / tolerance)).sum())

    def run(self, effort: Effort = THOROUGH) -> None:
        """Iterate until the images are explained."""
        self.first_detection()
        self._run_strictly(effort)
        self._run_leniently(effort)

    def _iterate(self, tolerance: float, size: int, shaking: ShakeSettings) -> None:
        """One iteration, with matches of at least ``size`` rays within so many pixels."""
        self.add_and_shake(tolerance, size, shaking, IPR.schedule)
        # Learn the spots' shapes from what they leave.
        if self._learns_otf:
            with self.watch.timing("otf"):
                self.learn_otf()

        self.last = self.detect()

    def add_and_shake(
        self, tolerance: float, size: int, shaking: ShakeSettings, schedule: Sequence[bool]
    ) -> None:
        """The steps of an iteration that Shake-The-Box takes too."""
        # 1. Match the peaks of the residual images, and subtract those particles from them.
        new_particles = self.match(tolerance, size)
        with self.watch.timing("shake"):
            self.residuals.add_matches(new_particles)
            # 2. Shake all particles to where they explain the most light, and drop the faint.
            for step, wake in enumerate(schedule):
                prune = step >= IPR.shakes_of_grace
                self.shake(replace(shaking, wake=wake, prune=prune))
            # 3. Of two particles in one place, drop the younger.
            self.drop_duplicates(tolerance)
            if self.streaks_at:  # what is left of a streak grows into the part that was dropped
                for _ in range(IPR.regrowths):
                    self.shake(replace(shaking, wake=True))

    def shake(self, shaking: ShakeSettings) -> None:
        """One step of all particles. Streaks take several, as they start farther off."""
        if self.streaks_at:
            sliding = replace(shaking, longest_step=IPR.sliding * self.blur, prune=False)
            for _ in range(IPR.streak_shakes):
                self.residuals.shake(sliding, IPR.batches)
                self.residuals.shake_streaks(IPR.batches)
        self.residuals.shake(shaking, IPR.batches)

    def learn_otf(self) -> None:
        """One step, unless the last ones have agreed."""
        if self._otf_agreements >= IPR.otf_agreements and len(self.stats) % IPR.otf_interval:
            return
        sample = self.ask_spots()
        learnt = fit_otf(sample, self.otf, [image.has_fixed_spot for image in self.images])
        if learnt is self.otf:
            return
        if differs(learnt, self.otf, sample):
            self._otf_agreements = 0
            self.otf = learnt
            self.residuals.use(self.rig.projection, learnt)
        else:
            self._otf_agreements += 1

    def sample(self) -> tuple[Array, Array, Array]:
        """``Residuals.sample``, of enough particles for any statistic."""
        return self.residuals.sample(OTF.sample)

    def ask_spots(self) -> SpotSample:
        """What the spots show of the OTF."""
        return ask_spots(*self.sample())

    def _run_strictly(self, effort: Effort) -> None:
        """Iterate with nearly all cameras, until the particles and the peaks stop changing."""
        shaking = self.shaking_for(STRICT, self.most_cameras, self.threshold)
        history = [(0, len(self.first))]
        for number in range(effort.most_strict):
            tolerance = min(IPR.first_tolerance + IPR.widening * number, self.strict_tolerance)
            lets_one_go = number >= IPR.full_iterations and number % 2 == 0
            self._iterate(tolerance, self.sizes.loose if lets_one_go else self.sizes.full, shaking)
            if number == IPR.full_iterations - 1:
                shaking = replace(shaking, faintest=self._faintest())
            history.append((self.count, len(self.last)))
            if number and (self._has_settled(*history[-3], effort) or self._is_hopeless(number)):
                break

    def _has_settled(self, count_before: int, peaks_before: int, effort: Effort) -> bool:
        """Ghosts may be giving way to particles while the count stands still.

        Then the peaks grow fewer.
        """
        nothing = effort.settled * self.count
        peaks = len(self.last)
        same_count = abs(self.count - count_before) <= nothing
        return same_count and peaks_before - peaks <= 2 * nothing + IPR.settled_peaks * peaks

    def _is_hopeless(self, iterations: int) -> bool:
        """Under a wrong calibration ghosts come and go for ever, and explain no peaks."""
        has_few = self.count < IPR.few_particles * len(self.first) / len(self.images)
        keeps_peaks = len(self.last) > (1 - IPR.settled_peaks) * len(self.first)
        return iterations >= IPR.patience and has_few and keeps_peaks

    def _run_leniently(self, effort: Effort) -> None:
        """Iterate with over half of the cameras that see, for as long as that adds particles."""
        shaking = self.shaking_for(LENIENT, self.fewest_cameras, self._faintest())
        for _ in range(effort.most_lenient):
            before = self.count
            self._iterate(self.lenient_tolerance, self.sizes.lenient, shaking)
            if self.count - before <= effort.settled * self.count:
                break

    def shaking_for(self, base: ShakeSettings, lit: int, faintest: float) -> ShakeSettings:
        """Adapt a shake to these images, in which ``lit`` cameras must show a particle."""
        return replace(
            base,
            longest_step=base.longest_step * self.blur,
            faintest=faintest,
            fewest_views=self._needed,
            most_dark=len(self.images) - lit,
        )

    def _faintest(self) -> float:
        """Spots that are drawn a little off leave light beside them, and what is no brighter than
        that is a ghost.
        """
        threshold = self.threshold
        particles, _, _ = self.sample()
        bright = particles[particles["brightness"] > IPR.bright * TYPICAL_PEAK]
        if self.has_blobs or not len(bright):
            return threshold
        error = float(np.quantile(np.sqrt(bright["misfit"]), IPR.error_quantile))
        share = min(IPR.leftover * error / self.blur, IPR.most_leftover)
        return max(threshold, share * TYPICAL_PEAK)

    def detect(self) -> RayArrays:
        """The rays of the residual images' peaks, with their heights as sizes."""
        with self.watch.timing("peaks"):
            peaks = self.residuals.peaks(self._tile_thresholds)
        with self.watch.timing("rays"):
            return self.residuals.rays(peaks, self.rig.table)

    def settings_for(self, tolerance: float, size: int) -> Settings:
        """The matcher's, for a tolerance in pixels."""
        lengths = (self.rig.pixel * tolerance * self.blur + 2 * self.rig.strays).tolist()
        unequal = max(lengths) > IPR.unequal_pixels * min(lengths)
        rule = Tolerance(max(lengths), None, tuple(enumerate(lengths)) if unequal else ())
        return replace(self.settings, rule=rule, min_cameras=size)

    def _best_first(self, tolerance: float, size: int) -> tuple[OrderedFrame, Candidates, Stats]:
        try:
            return self.engine.best_first(self.last, self.settings_for(tolerance, size))
        except TooManyCandidates as error:
            raise GpumatchError(
                f"the images have too many peaks ({len(self.last)}) to match in this volume: "
                "raise the threshold, or shrink the volume"
            ) from error

    def match(self, tolerance: float, size: int) -> NewParticles:
        """Among the peaks that are left."""
        frame, matches, stats = self._best_first(tolerance, size)
        iteration = len(self.stats)
        self.stats.append(stats)
        streaks = None
        if self.streaks_at:
            streaks = (self.streaks_at(matches.fits[:, :3]) / self.rig.unit).astype(np.float32)
        return NewParticles(
            frame, matches, self.rig.centre, self.rig.unit, IPR.first_intensity, iteration, streaks
        )

    def drop_duplicates(self, tolerance: float) -> None:
        """Drop the younger of two particles whose spots lie together in every camera."""
        pixels = max(1, IPR.duplicate_distance * tolerance) * self.blur
        reach = pixels * self.rig.depth / self.rig.unit
        if self.streaks_at:
            reach += LONGEST_STREAK / 2 * float(self.rig.pixel.max()) / self.rig.unit
        cells = min(IPR.most_cells, IPR.duplicate_cell / reach)
        self.residuals.tidy(cells, reach, pixels)
