"""Iterative reconstruction (Wieneke, Meas. Sci. Technol. 24, 2013): match, subtract, refine, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..engine.engine import Engine
from ..errors import TooManyCandidates
from ..matches import Stats
from ..rays import Rays
from ..rules import Tolerance
from ..settings import Settings
from .layout import PHASES, Canvas, Rules
from .optics import Optics
from .rig import Rig, place_peaks

P = dict(t0=0.5, dt=0.05, t1=0.8, t2=1.2, steps=5, stride=0.7, ps=0.6, cap=2, dim=0.25, faint=1.0, quota=1, first=4, init=0.8, lcap=3.0, ldim=0.15, near=1.0, settle=0.002, log=0, pull=.2, tax=.01, lpull=.05, ltax=.001, lr=6, pr=2)
MOST_ROUNDS = 80


@dataclass
class Rounds:
    engine: Engine
    settings: Settings
    rig: Rig
    optics: Sequence[Optics]
    canvas: Canvas
    widest: float | None  # the user's tolerance, as a length

    def __post_init__(self) -> None:
        self.thresholds = [each.least_peak for each in self.optics]
        self.needed = self.settings.cameras_needed(len(self.optics))
        self.blur = max(1.0, float(np.mean([each.widths for each in self.optics])) / 0.8)
        self.count = self.number = 0
        self.stats: list[Stats | None] = []

    def residual_rays(self) -> Rays:
        return self.rig.rays(*zip(*map(place_peaks, self.canvas.peaks(self.thresholds))))

    def run(self) -> None:
        cameras = len(self.optics)
        most = max(self.needed, min(cameras, 4), cameras - cameras // 4 * (cameras > 4))
        strict = Rules(P["stride"], 0.3 * self.blur, P["ps"], P["pull"], P["tax"] * 4096**2, P["cap"], P["faint"] * float(np.mean(self.thresholds)), P["dim"], self.needed, cameras - most)
        self.first = rays = self.residual_rays()
        gains, left = [], [len(rays)]
        while self.number < MOST_ROUNDS:
            pixels = min(P["t0"] + P["dt"] * self.number, P["t1"]) * self.blur
            size = most if self.number < P["first"] or self.number % 2 else max(self.needed, most - 1)
            gains.append(self.round(rays, self.rig.pixel * pixels, size, strict))
            rays = self.residual_rays()
            left.append(len(rays))
            if len(gains) > 1 and abs(sum(gains[-2:])) <= P["settle"] * self.count and left[-3] - left[-1] <= 2 * P["settle"] * self.count + 0.03 * left[-1]:
                break
        lenient = replace(strict, pull=P["lpull"], tax=P["ltax"] * 4096**2, cap=P["lcap"], dimmest=P["ldim"], most_dark=cameras - min(most - 1, max(self.needed, cameras // 2 + 1)))
        for _ in range(P["lr"]):
            gain = self.round(rays, np.maximum(self.rig.pixel * P["t2"] * self.blur, self.widest or 0), self.needed, lenient)
            rays = self.residual_rays()
            if gain <= P["settle"] * self.count:
                break
        self.last = rays

    def settings_for(self, tolerances: Array, size: int) -> Settings:
        each = (tolerances + 2 * self.rig.strays).tolist()
        rule = Tolerance(max(each), None, tuple(enumerate(each)) if max(each) > 1.2 * min(each) else ())
        return replace(self.settings, rule=rule, min_cameras=size, max_matches_per_ray=P["quota"])

    def round(self, rays: Rays, tolerances: Array, size: int, rules: Rules) -> int:
        rig, canvas, before = self.rig, self.canvas, self.count
        matches = self.engine.match_only(rays, self.settings_for(tolerances, size))[0]
        self.stats.append(matches.stats)
        peaks = np.append(rays.sizes, np.inf)[matches.rays].min(axis=1, initial=np.inf)
        found = np.column_stack([(matches.points - rig.centre) / rig.unit, P["init"] * peaks.clip(0, 1e7)])
        order = np.lexsort(np.floor(found[:, :3] * 12).T)
        canvas.add(found[order].astype(np.float32), self.number, rig.projection)
        for step in range(P["steps"]):
            canvas.refine(replace(rules, wake=step in (0, P["steps"] - 1), prune=step >= P["pr"]), rig.projection)
        nearest = max(P["near"] * self.blur, float((tolerances / rig.pixel).max()) * 0.8)
        reach = nearest * rig.depth / rig.unit
        self.count = canvas.tidy(min(512, 0.2 / reach), reach, round(nearest * PHASES))
        self.number += 1
        if P["log"]:
            P["log"](self, len(rays), len(matches), size)
        return self.count - before
