"""``gpumatch track``.

The journal holds each frame's tracked points as matches, whose one column of ids is their track.
The tracks are finished on their way from there to the output.
"""

import argparse
import importlib
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..batch import workers
from ..batch.journal import Entry
from ..batch.output import Output
from ..batch.runner import run_frames
from ..io.results.columns import OutputLayout
from ..matches import Matches
from ..matching.diagnostics import FrameDiagnostics
from ..matching.engine import Engine
from ..tracking.finishing import Finish, LinkedFrame
from ..tracking.jobs import TrackedSegment, checked_step
from ..tracking.segments import Joiner, cut, stride_of
from . import batch_run, image_inputs, inputs, reconstruct
from .summary import TrackProgress
from .track_inputs import TrackInput, open_input

# Each format's extensions, and the module and the function that write it.
FORMATS = {
    "hdf5": ((".h5", ".hdf5"), "hdf5_tracks", "write"),
    "csv": ((".csv",), "text_tracks", "write_csv"),
    "vtk": ((".vtp",), "vtk_tracks", "write"),
    "myptv": ((".myptv",), "text_tracks", "write_myptv"),
    "openptv": ((), "text_tracks", "write_openptv"),
}
TRACK_COLUMN = [0]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_inputs.add_arguments(parser, "; or any input of match; or a file of matches")
    outputs = "a .h5, .csv, .vtp or .myptv file, or a folder for openptv"
    batch_run.add_arguments(parser, list(FORMATS), outputs)
    group = parser.add_argument_group("tracks")
    group.add_argument(
        "--fps", type=float, metavar="RATE", help="for units per second; default: per frame"
    )
    group.add_argument(
        "--min-length", type=int, default=4, metavar="N", help="points of a track; default: 4"
    )
    group.add_argument(
        "--max-step",
        type=float,
        metavar="D",
        help="the farthest that a particle may move in a frame; default: the data tell",
    )
    group.add_argument(
        "--detections",
        action="store_true",
        help="use an experiment's own detections, and not its images",
    )
    group.add_argument(
        "--skip-missing",
        action="store_true",
        help="skip rows of detections with NaN or empty fields",
    )
    reconstruct.add_search(parser)


def main(options: argparse.Namespace) -> None:
    reconstruct.check(options)
    checked_step(options.max_step)
    finish = Finish(options.min_length, options.fps)
    format_name = options.format or _format_of(options.output)
    with batch_run.open_executor(options) as executor:
        if executor or not options.mpi:
            inputs.protect(options.output, options)
            # An output knows the formats of matches by their names, and that OpenPTV's is a folder.
            kind = format_name if format_name == "openptv" else f"tracks as {format_name}"
            output = Output(
                options.output, kind, resume=options.resume, overwrite=options.overwrite
            )
            with closing(output):
                _run(open_input(options), output, format_name, finish, options, executor)


def _format_of(path: Path) -> str:
    for name, (extensions, *_) in FORMATS.items():
        if path.suffix.lower() in extensions:
            return name
    raise ValueError(
        f"{path}: use one of the extensions .h5, .csv, .vtp and .myptv, or give --format"
    )


def _run(
    work: TrackInput,
    output: Output,
    format_name: str,
    finish: Finish,
    options: argparse.Namespace,
    executor: Executor | None,
) -> None:
    """Track the selected frames, or those that a stopped run has left, and publish the output."""
    source = work.source
    numbers = batch_run.selected_frames(source, options)
    finish = replace(finish, stride=stride_of(numbers))
    if finish.stride > 1:
        inputs.tell(
            options, f"the frames' numbers rise by {finish.stride}, and time counts in them"
        )
    own_options = {name: getattr(options, name) for name in ("max_step", "min_length", "fps")}
    identity = {"input": source.fingerprint(), "frames": numbers[:1] + numbers[-1:]}
    if output.is_complete(identity | work.asked() | own_options, list):
        print(f"{output.path} is already complete")
        return
    chosen = output.open()
    chosen = work.choose(numbers) if chosen is None else chosen
    job, settings = work.plan(chosen)
    runner = executor or workers.own_engine(job.settings)

    def write(path: Path, frames: Iterable[Matches], layout: OutputLayout) -> None:
        _, module, function = FORMATS[format_name]
        writer = getattr(importlib.import_module(f"..io.results.{module}", __package__), function)
        writer(path, progress.counting(finish.blocks(map(_as_linked, frames))), layout.settings)

    output.begin(numbers, OutputLayout(TRACK_COLUMN, None, settings | own_options), chosen, write)
    progress = TrackProgress(len(numbers), source.recording, output.entries(), vars(options))
    with closing(progress), batch_run.explain_stop(output, progress):
        left = numbers[progress.frames :]
        for entry, diagnostics in _entries(work, job, runner, output, numbers, left, progress):
            output.append(entry)
            progress.add(entry, diagnostics)
        source.watch.check_bytes()
        output.publish()
    progress.summarise(options.output)


def _entries(
    work: TrackInput,
    job: workers.Job[TrackedSegment],
    runner: Executor | Engine,
    output: Output,
    numbers: list[int],
    left: list[int],
    progress: TrackProgress,
) -> Iterator[tuple[Entry, FrameDiagnostics]]:
    """Those of the frames that are left. A segment that the journal has in part is done again."""
    if not left:
        return
    segments = [segment for segment in cut(numbers) if segment.own[-1] >= left[0]]
    joiner = Joiner()
    for entry in output.entries():
        if entry.matches.frame < segments[0].own[0]:
            joiner.remember(_as_linked(entry.matches))
    with closing(run_frames(work.tasks(segments, runner), job, runner)) as results:
        for tracked, diagnostics in results:
            progress.backends.update(tracked.backends, work.backends)
            warnings = diagnostics.warnings
            for frame in joiner.join(tracked.segment, tracked.frames):
                work.source.watch.check(work.source.recording.files_of(frame.frame))
                if frame.frame >= left[0]:
                    entry = Entry(_as_matches(frame), 0, np.array([tracked.particles[frame.frame]]))
                    yield entry, FrameDiagnostics(warnings, shifts=tracked.shifts.get(frame.frame))
                    warnings = []


def _as_matches(frame: LinkedFrame) -> Matches:
    ids = frame.ids[:, None]
    return Matches(frame.points, np.zeros(len(ids)), ids, np.array(TRACK_COLUMN), ids, frame.frame)


def _as_linked(matches: Matches) -> LinkedFrame:
    return LinkedFrame(matches.frame, matches.ids[:, 0], matches.points)
