"""``gpumatch match``."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..calibration.correction import Correction, fingerprint, to_json
from ..engine.engine import Engine, Outcome
from ..errors import GpumatchError
from ..experiments.openptv import OpenPtv
from ..experiments.openptv_output import TrackerFolder
from ..io.columns import Layout
from ..io.recording import Wanted
from ..io.source import Source
from ..rays import Rays
from ..recording.output import Output, Writer, file_writer
from ..recording.receipts import digest_rays
from ..recording.workers import MatchJob
from ..settings import Settings
from ..survey.sample import sample_source
from . import choices, inputs, recordings
from . import options as matching


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    recordings.add_arguments(parser)
    matching.add_arguments(parser)


def main(options: argparse.Namespace) -> None:
    matching.settings(options, matching.STAND_INS)  # so that a bad option is refused at once, and by every rank
    with recordings.open_executor(options) as executor:
        if executor or not options.mpi:
            inputs.protect(options.output, options)
            output = Output(options.output, options.format, resume=options.resume, overwrite=options.overwrite)
            source = inputs.source(options, needs_sizes=bool(options.max_size_ratio))
            inputs.protect(options.output, options, source)
            recordings.run(Matching(source, options, output.format), output, options, executor)


@dataclass(frozen=True)
class CorrectedJob:
    settings: Settings
    correction: Correction

    def run(self, engine: Engine, rays: Rays) -> Outcome:
        return engine.match(self.correction.apply(rays), self.settings)


class Matching:
    def __init__(self, source: Source, options: argparse.Namespace, format_name: str) -> None:
        self.source = source
        self._options = options
        self._correction = inputs.correction(options)
        self._open = [name for name in matching.STAND_INS if matching.is_open(options, name)]
        self._write = self._writer(format_name)

    def _writer(self, format_name: str) -> Writer:
        if format_name != "openptv":
            return file_writer(format_name)
        if not isinstance(self.source.experiment, OpenPtv):
            raise GpumatchError("--format openptv needs an OpenPTV or PyPTV experiment as the input, for its targets")
        numbers = recordings.selected_frames(self.source, self._options)
        return TrackerFolder(self.source.experiment, numbers, self._options.max_matches_per_ray).write

    def _settings(self, chosen: dict[str, Any]) -> Settings:
        settings = matching.settings(self._options, chosen)
        return replace(settings, min_cameras=settings.cameras_needed(len(self.source.recording.rig)))

    def asked(self) -> dict[str, Any]:
        asked = self._settings(matching.STAND_INS).describe() | dict.fromkeys(self._open, "auto")
        if self._correction or self._options.calibrate:
            asked["correction"] = fingerprint(self._correction) if self._correction else "learnt"
        return asked

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        options = self._options
        chosen = {}
        frames = sample_source(self.source, numbers) if self._open or options.calibrate else []
        if options.calibrate:
            chosen = choices.choose_correction(frames, options, self.source.recording.cameras)
        if self._open:
            seen = choices.look_at(frames, choices.correction_in(chosen, self._correction), options)
            found = {"volume": seen.volume.tolist(), "tolerance": choices.tolerance_of(seen)}
            chosen |= {name: found[name] for name in self._open}
        return chosen

    def plan(self, chosen: dict[str, Any]) -> recordings.Plan:
        if flags := choices.as_flags(chosen):
            inputs.tell(self._options, f"found from the data: {' '.join(flags)}")
        settings = self._settings(chosen)
        correction = choices.correction_in(chosen, self._correction)
        recorded = settings.describe() | ({"correction": to_json(correction)} if correction else {})
        layout = Layout(list(self.source.recording.rig), "confidence" if settings.select == "joint" else None, recorded)
        return recordings.Plan(
            CorrectedJob(settings, correction) if correction else MatchJob(settings), layout, self._write
        )

    def frames(self, wanted: Wanted) -> Iterator[Rays]:
        return self.source.frames(wanted)

    def digest(self, frame: Rays) -> int:
        return digest_rays(frame, bool(self._options.max_size_ratio or self._open or self._options.calibrate))
