"""Match a frame or a whole recording."""

import argparse
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import checks
from ..errors import GpumatchError, import_extra
from ..io import between, open_recording
from ..io.columns import Layout
from ..matcher import Engine
from ..recording import workers
from ..recording.frames import run_frames
from ..recording.journal import Entry
from ..recording.output import WRITERS, Output, checksum
from ..settings import Settings
from . import options as matching
from .progress import Progress


def frame_range(text: str) -> tuple[int | None, int | None]:
    if ":" not in text:
        return int(text), int(text) + 1
    start, stop = (int(part) if part.strip() else None for part in text.split(":"))
    return start, stop


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rays", type=Path, metavar="RAYS", help="a text table, .npz, rays.dat or HDF5 file")
    parser.add_argument("-o", "--output", type=Path, required=True, help="a .csv, .h5, .myptv or .pvd file")
    matching.add_arguments(parser)
    group = parser.add_argument_group("recordings")
    group.add_argument("--format", choices=list(WRITERS), help="default: by the output's extension")
    group.add_argument(
        "--frames", type=frame_range, default=(None, None), metavar="A:B", help="frame numbers from A to B - 1"
    )
    group.add_argument("--resume", action="store_true", help="continue an unfinished run, or start one")
    group.add_argument("--overwrite", action="store_true", help="replace an existing output")
    group.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parallel = group.add_mutually_exclusive_group()
    parallel.add_argument("--workers", type=int, metavar="N", help="processes, which share the cores and GPUs")
    parallel.add_argument("--mpi", action="store_true", help="rank 0 reads and writes, and the others match")


def main(options: argparse.Namespace) -> None:
    settings = matching.settings(options)
    with _executor(options) as executor:
        if executor or not options.mpi:  # the other MPI ranks have served, and are done
            _match_recording(options, settings, executor)


@contextmanager
def _executor(options: argparse.Namespace) -> Iterator[Executor | None]:
    if options.mpi:
        try:
            context = import_extra("mpi4py.futures", "mpi").MPICommExecutor()
        except RuntimeError as error:
            raise GpumatchError(f"mpi4py finds no MPI library; load one, or pip install mpich: {error}") from error
        with context as executor:
            yield executor
    elif options.workers is not None and checks.whole("--workers", options.workers, 1, 1024) > 1:
        with workers.process_pool(options.workers) as executor:
            yield executor
    else:
        yield None


def _match_recording(options: argparse.Namespace, settings: Settings, executor: Executor | None) -> None:
    if options.output.exists() and options.output.samefile(options.rays):
        raise GpumatchError(f"{options.output} is the input; choose another output")
    output = Output(options.output, options.format, resume=options.resume, overwrite=options.overwrite)
    runner = executor or Engine(settings)
    recording, selected = open_recording(options.rays), between(*options.frames)
    numbers, rig = list(filter(selected, recording.numbers)), list(recording.rig)
    if recording.numbers and not numbers:
        span = f"{recording.numbers[0]} to {recording.numbers[-1]}"
        raise GpumatchError(f"--frames selects nothing: {options.rays} has frames {span}")
    settings = replace(settings, min_cameras=settings.cameras_needed(len(rig)))
    layout = Layout(rig, settings.select == "joint", settings.describe())
    run = {"input": checksum(options.rays), "frames": numbers[:1] + numbers[-1:], **layout.settings}

    with closing(output):
        if not output.open(run, layout):
            print(f"{options.output} is already complete")
            return
        with closing(Progress(len(numbers), rig, output.entries(), options.quiet)) as progress:
            frames = recording.frames(between(numbers[progress.frames], numbers[-1] + 1)) if progress.left else ()
            with _explain_stop(output, progress):
                for matches in run_frames(frames, settings, runner, progress.warn):
                    assert matches.stats
                    entry = Entry(matches, matches.stats.rays_missing, np.array(matches.stats.rays_per_camera))
                    output.append(entry)
                    progress.add(entry)
                output.publish()
    progress.summarise(options.output)


@contextmanager
def _explain_stop(output: Output, progress: Progress) -> Iterator[None]:
    """Tell, with any error, what has been kept."""
    try:
        yield
    except BaseException as error:
        if progress.frames:
            error.add_note(f"{progress.frames} finished frames are kept in {output.folder}; --resume continues.")
            if isinstance(error, GpumatchError):
                with suppress(OSError):
                    error.add_note(f"They can be read from {output.export_earlier_frames()}.")
        raise
