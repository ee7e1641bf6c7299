"""The work of matching a recording of rays or detections."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..batch import checksums
from ..batch.workers import Job, MatchJob
from ..correction import Correction, to_json
from ..errors import GpumatchError
from ..io.labs.openptv import OpenPtv
from ..io.labs.openptv_output import TrackerFolder
from ..io.recording import Wanted
from ..io.results.columns import OutputLayout
from ..io.results.output_formats import OutputFormat
from ..io.source import Source
from ..matches import Matches
from ..matching.engine import Engine, Outcome
from ..matching.rules import Rule, SharedVoxel
from ..matching.settings import Settings, Speed, choose_rule
from ..rays import Rays
from ..volumes import as_volume
from .preparation import STAND_INS, Geometry, Learnt, find_out, own_speed, tolerance_of
from .work import FramePlan, holds_matches_of


@dataclass(frozen=True)
class CorrectedJob:
    """Matches each frame once it is corrected."""

    settings: Settings
    correction: Correction

    def run(self, engine: Engine, rays: Rays) -> Outcome:
        return engine.match(self.correction.apply(rays), self.settings)


@dataclass(frozen=True)
class GivenRule:
    """The arguments that choose the matcher's rule. The tolerance may be left to be found."""

    tolerance: float | Mapping[int, float] | None
    rule: SharedVoxel | None = None
    divisions: ArrayLike | None = None

    @property
    def is_open(self) -> bool:
        return self.tolerance is None and self.rule is None

    def settled(self, learnt: Learnt) -> Rule:
        """The rule, with the tolerance that was learnt if none was given."""
        tolerance = learnt["tolerance"] if self.is_open else self.tolerance
        if self.is_open and isinstance(tolerance, dict):  # JSON's keys are text
            tolerance = {int(label): value for label, value in tolerance.items()}
        return choose_rule(tolerance, self.rule, self.divisions)


@dataclass
class Matching:
    """Finds the job for each frame of rays. ``settings`` has stand-ins for what is left open."""

    source: Source
    numbers: list[int]
    geometry: Geometry
    rule: GivenRule
    settings: Settings

    @property
    def speed(self) -> Speed:
        """Where the work is done."""
        return Speed(self.settings.backend, self.settings.threads, self.settings.device)

    @property
    def _open(self) -> list[str]:
        """The names of what is left to be found."""
        is_open = {"volume": self.geometry.volume is None, "tolerance": self.rule.is_open}
        return [name for name in is_open if is_open[name]]

    def settled(self, learnt: Learnt) -> Settings:
        """The settings with what was learnt, and one ``min_cameras`` for the whole recording."""
        return replace(
            self.settings,
            volume=self.geometry.volume or as_volume(learnt["volume"]),
            rule=self.rule.settled(learnt),
            min_cameras=self.settings.cameras_needed(len(self.source.recording.rig)),
        )

    def asked(self) -> dict[str, Any]:
        asked = self.settled(STAND_INS).describe() | dict.fromkeys(self._open, "auto")
        return asked | self.geometry.asked()

    def learn(self, executor: Executor | None) -> Learnt:
        learnt, seen = find_out(
            self.source, self.numbers, self.geometry, own_speed(self.speed, executor), self._open
        )
        if seen and self.rule.is_open:
            learnt["tolerance"] = tolerance_of(seen)
        return learnt

    def prepared(self, learnt: Learnt) -> tuple[Job[Matches], dict[str, Any]]:
        """The job for each frame, and the settings that the output records."""
        self.geometry.announce(learnt, self.source.recording.cameras)
        settings = self.settled(learnt)
        if correction := self.geometry.correction_in(learnt):
            recorded = settings.describe() | {"correction": to_json(correction)}
            return CorrectedJob(settings, correction), recorded
        return MatchJob(settings), settings.describe()

    def frames(self, wanted: Wanted) -> Iterator[Rays]:
        return self.source.frames(wanted)


@dataclass
class MatchWork(Matching):
    """The ``Work`` that writes the matches."""

    output_format: OutputFormat

    def __post_init__(self) -> None:
        self._write = self._writer()

    def _writer(self) -> Callable[..., None]:
        """The format's writer. OpenPTV's needs the experiment, and checks it at once."""
        if self.output_format.name != "openptv":
            return self.output_format.write
        experiment = self.source.experiment
        if not isinstance(experiment, OpenPtv):
            raise GpumatchError(
                "--format openptv needs an OpenPTV or PyPTV experiment as the input, for its "
                "targets"
            )
        return TrackerFolder(experiment, self.numbers, self.settings.max_matches_per_ray).write

    def plan(self, learnt: Learnt, executor: Executor | None) -> FramePlan:
        job, recorded = self.prepared(learnt)
        extra = "confidence" if job.settings.select == "joint" else None
        layout = OutputLayout(list(self.source.recording.rig), extra, recorded)
        return FramePlan(self, job, layout, self.output_format, self._write)

    def digest(self, frame: Rays) -> int:
        sizes_count = bool(self.settings.max_size_ratio or self._open or self.geometry.calibrate)
        return checksums.digest_rays(frame, sizes_count)

    def is_copy(self, run: checksums.Run, path: Path) -> bool:
        return holds_matches_of(self, run, path)
