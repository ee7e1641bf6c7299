"""The flags that the commands for recordings share, and calling their verbs."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import checks
from ..errors import GpumatchError, import_extra
from ..runs.runner import MOST_WORKERS, protect_input
from . import inputs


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


def run(verb: Callable[..., Any], options: argparse.Namespace, **keywords: Any) -> None:
    """Call a verb with the shared flags and with its own ``keywords``, and print its summary."""
    if options.workers is not None:
        checks.whole("--workers", options.workers, 1, MOST_WORKERS)
    with _mpi_executor(options.mpi) as executor:
        if options.mpi and executor is None:  # this rank has served, and is done
            return
        for path in filter(None, (options.output, keywords.get("preview"))):
            protect_input(path, filter(None, [options.correction]))
        start, stop = options.frames
        summary = verb(
            options.input,
            options.cameras,
            inputs.volume(options),
            inputs.correction(options),
            calibrate=options.calibrate,
            whole_view=options.whole_view,
            min_cameras=options.min_cameras,
            backend=options.backend,
            device=options.device,
            threads=options.threads,
            start=start,
            stop=stop,
            output=options.output,
            format=options.format,
            resume=options.resume,
            overwrite=options.overwrite,
            workers=executor or options.workers,
            **keywords,
        )
    if "frames" not in summary:  # nothing was left to do
        print(summary["output"])
    elif not options.quiet:
        print("\n".join(f"{name}: {value}" for name, value in summary.items()))


@contextmanager
def _mpi_executor(is_wanted: bool) -> Iterator[Executor | None]:
    """Under MPI, the other ranks as rank 0's executor. They serve it, and then get None."""
    if not is_wanted:
        yield None
        return
    try:
        context = import_extra("mpi4py.futures", "mpi").MPICommExecutor()
    except RuntimeError as error:
        raise GpumatchError(
            f"mpi4py finds no MPI library; load one, or pip install mpich: {error}"
        ) from error
    with context as executor:
        yield executor
