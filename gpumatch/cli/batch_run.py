"""What the commands for recordings share: workers, the journal, progress, and stopping."""

import argparse
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .. import checks
from ..advice import RESUME
from ..batch import workers
from ..batch.journal import Entry
from ..batch.output import Output, Writer
from ..batch.pool import ProcessPool
from ..batch.runner import run_frames
from ..errors import GpumatchError, InputChanged, Resumable, import_extra
from ..io.recording import Wanted, between
from ..io.results.columns import OutputLayout
from ..io.source import Source
from ..matches import Matches
from .summary import Progress


def frame_range(text: str) -> tuple[int | None, int | None]:
    """``A:B``, in which either may be left out, or one frame's number."""
    if ":" not in text:
        return int(text), int(text) + 1
    start, stop = (int(part) if part.strip() else None for part in text.split(":"))
    return start, stop


def add_frames(parser: argparse._ActionsContainer) -> None:
    """The flag --frames."""
    parser.add_argument(
        "--frames",
        type=frame_range,
        default=(None, None),
        metavar="A:B",
        help="frame numbers from A to B - 1",
    )


def add_arguments(parser: argparse.ArgumentParser, formats: Sequence[str], outputs: str) -> None:
    """The flags of the output, and of the run."""
    parser.add_argument("-o", "--output", type=Path, required=True, help=outputs)
    group = parser.add_argument_group("recordings")
    group.add_argument("--format", choices=formats, help="default: by the output's extension")
    add_frames(group)
    group.add_argument(
        "--resume", action="store_true", help="continue an unfinished run, or start one"
    )
    group.add_argument("--overwrite", action="store_true", help="replace an existing output")
    group.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parallel = group.add_mutually_exclusive_group()
    parallel.add_argument(
        "--workers", type=int, metavar="N", help="processes, which share the cores and GPUs"
    )
    parallel.add_argument(
        "--mpi", action="store_true", help="rank 0 reads and writes, and the others match"
    )


@contextmanager
def open_executor(options: argparse.Namespace) -> Iterator[Executor | None]:
    """With ``--mpi``, None tells a rank that it has served, and is done."""
    if options.mpi:
        try:
            context = import_extra("mpi4py.futures", "mpi").MPICommExecutor()
        except RuntimeError as error:
            raise GpumatchError(
                f"mpi4py finds no MPI library; load one, or pip install mpich: {error}"
            ) from error
        with context as executor:
            yield executor
    elif options.workers is not None and checks.whole("--workers", options.workers, 1, 1024) > 1:
        with ProcessPool(options.workers) as executor:
            yield executor
    else:
        yield None


def selected_frames(source: Source, options: argparse.Namespace) -> list[int]:
    """The numbers that --frames leaves."""
    everything = source.recording.numbers
    numbers = list(filter(between(*options.frames), everything))
    if everything and not numbers:
        raise GpumatchError(
            f"--frames selects nothing: {source.name} has frames {everything[0]} to "
            f"{everything[-1]}"
        )
    return numbers


@dataclass(frozen=True)
class Plan:
    """What is done to each frame, and how the results are written."""

    job: workers.Job[Matches]
    layout: OutputLayout
    write: Writer


class Work(Protocol):
    """What a command does to each frame of its source."""

    source: Source

    def asked(self) -> dict[str, Any]:
        """The options that decide the result, as JSON can hold them."""

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        """Find out what the options leave open. A resumed run keeps the answer."""

    def plan(self, chosen: dict[str, Any]) -> Plan:
        """The job and the output's layout, given what was chosen."""

    def frames(self, wanted: Wanted) -> Iterator[Any]:
        """The frames that the job takes."""

    def digest(self, frame: Any) -> int:
        """A checksum of a frame's content."""


def run(work: Work, output: Output, options: argparse.Namespace, executor: Executor | None) -> None:
    """Work through the selected frames, or those that a stopped run has left, and publish the
    output.
    """
    source = work.source
    numbers = selected_frames(work.source, options)
    identity = {"input": source.fingerprint(), "frames": numbers[:1] + numbers[-1:], **work.asked()}
    with closing(output):
        if output.is_complete(
            identity, lambda: map(work.digest, work.frames(set(numbers).__contains__))
        ):
            print(f"{output.path} is already complete")
            return
        chosen = output.open()
        chosen = work.choose(numbers) if chosen is None else chosen
        plan = work.plan(chosen)
        runner = executor or workers.own_engine(plan.job.settings)
        output.begin(numbers, plan.layout, chosen, plan.write)
        progress = Progress(len(numbers), source.recording, output.entries(), vars(options))
        with closing(progress), explain_stop(output, progress):
            frames = _frames_left(work, numbers, output, progress, source.skip_missing)
            with closing(run_frames(frames, plan.job, runner)) as results:
                for matches, diagnostics in results:
                    assert matches.stats
                    entry = Entry(
                        matches, matches.stats.rays_missing, np.array(matches.stats.rays_per_camera)
                    )
                    output.append(entry)
                    progress.add(entry, diagnostics)
            source.watch.check_bytes()
            output.publish()
    progress.summarise(options.output)


def _frames_left(
    work: Work, numbers: list[int], output: Output, progress: Progress, count_all: bool
) -> Iterator[Any]:
    """The frames of a resumed run are read again only to complete a checksum, or the count of
    skipped rows.
    """
    left = set(numbers[progress.frames :])
    digests = output.format == "hdf5"
    for frame in work.frames((set(numbers) if digests or count_all else left).__contains__):
        if digests:
            output.inputs.append(work.digest(frame))
        if count_all:
            progress.skipped += frame.skipped
        if frame.frame in left:
            yield frame


@contextmanager
def explain_stop(output: Output, progress: Progress) -> Iterator[None]:
    """Tell, with any error, what has been kept.

    An error that would only come again does not offer --resume.
    """
    try:
        yield
    except BaseException as error:
        if isinstance(error, InputChanged) and error.unnoticed:
            output.drop_frames()
        elif progress.frames and output.can_resume():
            if isinstance(error, Resumable) or not isinstance(error, GpumatchError):
                error.add_note(f"The finished frames are kept in {output.folder}.{RESUME}")
            else:
                with suppress(OSError, GpumatchError):
                    error.add_note(
                        f"{progress.frames} finished frames can be read from "
                        f"{output.export_earlier_frames()}."
                    )
        raise
