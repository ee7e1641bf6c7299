"""Match a frame or a whole recording."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..errors import GpumatchError
from ..io.columns import Layout
from ..io.recording import Wanted
from ..io.source import Source
from ..rays import Rays
from ..recording.output import Output, file_writer
from ..recording.receipts import digest_rays
from ..recording.workers import MatchJob
from ..settings import Settings
from . import inputs, recordings
from . import options as matching


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    recordings.add_arguments(parser)
    matching.add_arguments(parser)


def main(options: argparse.Namespace) -> None:
    settings = matching.settings(options)
    with recordings.open_executor(options) as executor:
        if executor or not options.mpi:
            if options.output.exists() and any(map(options.output.samefile, options.input)):
                raise GpumatchError(f"{options.output} is the input; choose another output")
            output = Output(options.output, options.format, resume=options.resume, overwrite=options.overwrite)
            source = inputs.source(options, needs_sizes=bool(settings.max_size_ratio))
            settings = replace(settings, min_cameras=settings.cameras_needed(len(source.recording.rig)))
            recordings.run(Matching(source, settings), output, options, executor)


@dataclass
class Matching:
    source: Source
    settings: Settings

    def asked(self) -> dict[str, Any]:
        return self.settings.describe()

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        return {}

    def plan(self, chosen: dict[str, Any], format_name: str) -> recordings.Plan:
        extra = "confidence" if self.settings.select == "joint" else None
        layout = Layout(list(self.source.recording.rig), extra, self.settings.describe())
        return recordings.Plan(MatchJob(self.settings), layout, file_writer(format_name))

    def frames(self, wanted: Wanted) -> Iterator[Rays]:
        return self.source.frames(wanted)

    def digest(self, frame: Rays) -> int:
        return digest_rays(frame, bool(self.settings.max_size_ratio))
