"""``gpumatch match``."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..batch.checksums import digest_rays
from ..batch.output import FORMATS, Output, Writer, file_writer
from ..batch.workers import Job, MatchJob
from ..correction import Correction, to_json
from ..errors import GpumatchError
from ..io.labs.openptv import OpenPtv
from ..io.labs.openptv_output import TrackerFolder
from ..io.recording import Wanted
from ..io.results.columns import OutputLayout
from ..io.source import Source
from ..matches import Matches
from ..matching.engine import Engine, Outcome
from ..matching.settings import Settings
from ..rays import Rays
from . import batch_run, choices, inputs
from . import match_options as matching


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    batch_run.add_arguments(
        parser, FORMATS, "a .csv, .h5, .myptv or .pvd file, or a folder for openptv"
    )
    matching.add_arguments(parser)


def main(options: argparse.Namespace) -> None:
    # So that a bad option is refused at once, and by every rank.
    matching.settings(options, matching.STAND_INS)
    with batch_run.open_executor(options) as executor:
        if executor or not options.mpi:
            inputs.protect(options.output, options)
            output = Output(
                options.output, options.format, resume=options.resume, overwrite=options.overwrite
            )
            source = inputs.source(options, needs_sizes=bool(options.max_size_ratio))
            inputs.protect(options.output, options, source)
            batch_run.run(Matching(source, options, output.format), output, options, executor)


@dataclass(frozen=True)
class CorrectedJob:
    """Matches each frame once it is corrected."""

    settings: Settings
    correction: Correction

    def run(self, engine: Engine, rays: Rays) -> Outcome:
        return engine.match(self.correction.apply(rays), self.settings)


class Matching:
    """This command's ``batch_run.Work``."""

    def __init__(self, source: Source, options: argparse.Namespace, format_name: str) -> None:
        self.source = source
        self._options = options
        self._correction = inputs.correction(options)
        self._open = [name for name in matching.STAND_INS if matching.is_open(options, name)]
        self._write = self._writer(format_name)

    def _writer(self, format_name: str) -> Writer:
        """For a format. OpenPTV's needs the experiment, and checks it at once."""
        if format_name != "openptv":
            return file_writer(format_name)
        if not isinstance(self.source.experiment, OpenPtv):
            raise GpumatchError(
                "--format openptv needs an OpenPTV or PyPTV experiment as the input, for its "
                "targets"
            )
        numbers = batch_run.selected_frames(self.source, self._options)
        return TrackerFolder(
            self.source.experiment, numbers, self._options.max_matches_per_ray
        ).write

    def _settings(self, chosen: dict[str, Any]) -> Settings:
        """With what was chosen, and with ``min_cameras`` fixed for the whole recording."""
        settings = matching.settings(self._options, chosen)
        return replace(
            settings, min_cameras=settings.cameras_needed(len(self.source.recording.rig))
        )

    def asked(self) -> dict[str, Any]:
        asked = self._settings(matching.STAND_INS).describe() | dict.fromkeys(self._open, "auto")
        return asked | choices.asked_correction(self._options, self._correction)

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        chosen, seen = choices.find_out(
            self.source, numbers, self._options, self._correction, self._open
        )
        if seen and "tolerance" in self._open:
            chosen["tolerance"] = choices.tolerance_of(seen)
        return chosen

    def plan(self, chosen: dict[str, Any]) -> batch_run.Plan:
        if flags := choices.as_flags(chosen):
            inputs.tell(self._options, f"found from the data: {' '.join(flags)}")
        settings = self._settings(chosen)
        correction = choices.correction_in(chosen, self._correction, self.source.recording.cameras)
        recorded = settings.describe()
        job: Job[Matches] = MatchJob(settings)
        if correction:
            recorded["correction"] = to_json(correction)
            job = CorrectedJob(settings, correction)
        extra = "confidence" if settings.select == "joint" else None
        return batch_run.Plan(
            job, OutputLayout(list(self.source.recording.rig), extra, recorded), self._write
        )

    def frames(self, wanted: Wanted) -> Iterator[Rays]:
        return self.source.frames(wanted)

    def digest(self, frame: Rays) -> int:
        sizes_count = bool(self._options.max_size_ratio or self._open or self._options.calibrate)
        return digest_rays(frame, sizes_count)
