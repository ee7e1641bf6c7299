"""Iterative reconstruction (Wieneke, Meas. Sci. Technol. 24, 2013): match, subtract, refine, and repeat.

A ghost lives on light that it takes from true particles, one in each image. So the strict rounds draw a particle's
peaks towards each other, which makes the true ones claim their light back, and tax the faint. The last rounds are
lenient, for real particles that are faint, uneven, or hidden from a camera.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.engine import Engine
from ..errors import GpumatchError, TooManyCandidates
from ..matches import Stats
from ..rays import Rays
from ..rules import Tolerance
from ..settings import Settings
from .layout import PHASES, TYPICAL_PEAK, Canvas, Rules
from .optics import Optics
from .rig import Rig, place_peaks

# Tolerances in pixels, for spots up to SHARP wide. They grow with wider ones.
FIRST_TOLERANCE = 0.5
WIDENING = 0.05
STRICT_TOLERANCE = 0.8
LENIENT_TOLERANCE = 1.2
SHARP = 0.8
FULL_ROUNDS = 4  # at first, which need the most cameras
MOST_STRICT = 80
MOST_LENIENT = 3  # rounds
STEPS = 5
STEPS_OF_GRACE = 2  # of refinement in a round; of those, before a particle can be dropped
LEFTOVER = 2.0  # of a spot's peak, per pixel that it is off
SETTLED = 0.002  # the share of the particles below which a gain is nothing

STRICT = Rules(
    stride=0.7,
    longest_step=0.3,
    peak_stride=0.6,
    pull=0.2,
    tax=0.01 * TYPICAL_PEAK**2,
    cap=2,
    faintest=0,
    dimmest=0.25,
    fewest_views=3,
    most_dark=0,
)
LENIENT = {"pull": 0.08, "tax": 0.003 * TYPICAL_PEAK**2, "cap": 3, "dimmest": 0.15}


class Rounds:
    """``widest`` is a tolerance, as a length, that the particles are known to need."""

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        rig: Rig,
        optics: Sequence[Optics],
        canvas: Canvas,
        widest: float | None,
    ) -> None:
        self.engine = engine
        self.settings = settings
        self.rig = rig
        self.optics = optics
        self.canvas = canvas
        self.blur = max(1.0, float(np.mean([each.widths for each in optics])) / SHARP)
        self._widest = (widest or 0) / float(rig.pixel.max()) / self.blur
        self._thresholds = [each.least_peak for each in optics]
        self.count = 0  # of the particles
        self.stats: list[Stats | None] = []  # of each round's matching
        self.first = self.last = self._residual_rays()

    def _residual_rays(self) -> Rays:
        return self.rig.rays(*zip(*map(place_peaks, self.canvas.peaks(self._thresholds))))

    def run(self) -> None:
        cameras = len(self.optics)
        needed = self.settings.cameras_needed(len(self.optics))
        most = max(needed, cameras if cameras <= 4 else cameras - cameras // 4)
        rules = replace(
            STRICT,
            longest_step=STRICT.longest_step * self.blur,
            faintest=float(np.mean(self._thresholds)),
            fewest_views=needed,
            most_dark=cameras - most,
        )
        counts = [0]
        peaks = [len(self.first)]
        for number in range(MOST_STRICT):
            pixels = min(FIRST_TOLERANCE + WIDENING * number, max(STRICT_TOLERANCE, 0.8 * self._widest))
            self._round(pixels, most if number < FULL_ROUNDS or number % 2 else max(needed, most - 1), rules)
            if number == FULL_ROUNDS - 1:
                rules = replace(rules, faintest=self._faintest())
            counts = [*counts[-2:], self.count]
            peaks = [*peaks[-2:], len(self.last)]
            # Ghosts may be giving way to particles while the count stands still. Then the peaks grow fewer.
            nothing = SETTLED * self.count
            if (
                number
                and abs(counts[2] - counts[0]) <= nothing
                and peaks[0] - peaks[2] <= 2 * nothing + 0.03 * peaks[2]
            ):
                break
        fewest = max(needed, cameras // 2 + 1) if needed > 2 else needed
        rules = replace(rules, **LENIENT, faintest=self._faintest(), most_dark=cameras - fewest)  # type: ignore[arg-type]
        for _ in range(MOST_LENIENT):
            before = self.count
            self._round(max(LENIENT_TOLERANCE, self._widest), fewest, rules)
            if self.count - before <= SETTLED * self.count:
                break

    def _faintest(self) -> float:
        """Spots that are drawn a little off leave light beside them, and what is no brighter than that is a ghost."""
        particles = self.canvas.particles()[0]
        misses = np.sqrt(particles["miss"][particles["brightness"] > 0.7 * TYPICAL_PEAK])
        share = LEFTOVER * float(np.quantile(misses, 0.25)) / self.blur if len(misses) else 0
        return max(float(np.mean(self._thresholds)), min(share, 0.45) * TYPICAL_PEAK)

    def settings_for(self, pixels: float, size: int) -> Settings:
        each = (self.rig.pixel * pixels * self.blur + 2 * self.rig.strays).tolist()
        rule = Tolerance(max(each), None, tuple(enumerate(each)) if max(each) > 1.2 * min(each) else ())
        return replace(self.settings, rule=rule, min_cameras=size)

    def _round(self, pixels: float, size: int, rules: Rules) -> None:
        rig = self.rig
        canvas = self.canvas
        rays = self.last
        try:
            matches = self.engine.match_only(rays, self.settings_for(pixels, size))[0]
        except TooManyCandidates as error:
            raise GpumatchError(
                f"the images have too many peaks ({len(rays)}) to match in this volume: "
                "raise the threshold, or shrink the volume"
            ) from error
        assert rays.sizes is not None
        peaks = np.append(rays.sizes, np.inf)[matches.rays].min(axis=1, initial=np.inf)
        found = np.column_stack([(matches.points - rig.centre) / rig.unit, 0.8 * peaks.clip(0, 1e7)])
        nearby = np.lexsort(np.floor(12 * found[:, :3]).astype(np.int8).T)  # neighbours share the cache
        canvas.add(found[nearby].astype(np.float32), len(self.stats), rig.projection)
        for step in range(STEPS):
            canvas.refine(replace(rules, wake=step in (0, STEPS - 1), prune=step >= STEPS_OF_GRACE), rig.projection)
        nearest = max(1, 0.8 * pixels) * self.blur
        reach = nearest * rig.depth / rig.unit
        self.count = canvas.tidy(min(512, 0.2 / reach), reach, round(nearest * PHASES))
        self.stats.append(matches.stats)
        self.last = self._residual_rays()
