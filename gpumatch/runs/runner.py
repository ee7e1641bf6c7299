"""Takes a recording through any verb's work, into a file or into memory."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from .. import checks
from ..advice import RESUME, Message
from ..batch import checksums
from ..batch.output import Output
from ..batch.pool import ProcessPool
from ..batch.workers import own_engine
from ..errors import GpumatchError, InputChanged, Resumable
from ..io.paths import PathLike, as_paths, names_files
from ..io.results.output_formats import ResultKind, output_format
from ..io.source import Source
from ..matching.engine import Engine
from .tally import RunTally, Summary
from .work import Plan, Record, Work

MOST_WORKERS = 1024


@contextmanager
def open_workers(workers: int | Executor | None) -> Iterator[Executor | None]:
    """The executor that ``workers`` means, or None if this process does the work."""
    if workers is None or hasattr(workers, "submit"):
        yield workers  # type: ignore[misc]
    elif (count := checks.whole("workers", workers, 1, MOST_WORKERS)) > 1:
        with ProcessPool(count) as executor:
            yield executor
    else:
        yield None


def run_to_file(work: Work[Record], output: Output, executor: Executor | None) -> Summary:
    """Work through the selected frames, or those that a stopped run has left, and publish them."""
    source = work.source
    protect_input(output.path, source.recording.files, source)
    ends = work.numbers[:1] + work.numbers[-1:]
    identity = {"input": source.fingerprint(), "frames": ends, **work.asked()}
    with closing(output):
        if output.is_complete(identity, work.is_copy):
            return {"output": f"{output.path} is already complete"}

        # 1. Prepare, unless a stopped run has done so.
        learnt = output.open()
        learnt = work.learn(executor) if learnt is None else learnt
        plan = work.plan(learnt, executor)
        worker = executor or own_engine(plan.settings)
        output.begin(work.numbers, learnt)

        def finished() -> Iterator[Record]:
            return map(plan.records.decode, output.entries())

        tally = plan.tally()
        write = partial(plan.write, finished=finished, run=output.run, tally=tally)
        with tally.counting(finished()), _explaining_stop(output, tally, write):
            # 2. Put frame after frame into the journal.
            with closing(plan.process(worker, finished(), tally)) as results:
                for record, diagnostics in results:
                    output.append(plan.records.encode(record))
                    tally.add(record, diagnostics)
            # 3. Write the output from the journal.
            source.watch.check_bytes()
            output.publish(write)
    return {"output": str(output.path), **tally.summary()}


def run_in_memory(
    plan: Plan[Record], executor: Executor | None, tally: RunTally[Record]
) -> Iterator[Record]:
    """Yield all finished frames, with no journal."""
    worker = executor or Engine(plan.settings)
    with tally.counting(()), closing(plan.process(worker, (), tally)) as results:
        for record, diagnostics in results:
            tally.add(record, diagnostics)
            yield record


@contextmanager
def _explaining_stop(
    output: Output, tally: RunTally[Record], write: partial[None]
) -> Iterator[None]:
    """Tell, with any error, what has been kept.

    An error that would only come again does not offer to resume.
    """
    try:
        yield
    except BaseException as error:
        if isinstance(error, InputChanged) and error.unnoticed:
            output.drop_frames()
        elif tally.frames and output.can_resume():
            if isinstance(error, Resumable) or not isinstance(error, GpumatchError):
                error.add_note(Message(f"The finished frames are kept in {output.folder}.", RESUME))
            else:
                with suppress(OSError, GpumatchError):
                    place = output.export_earlier_frames(write)
                    error.add_note(f"{tally.frames} finished frames can be read from {place}.")
        raise


def protect_input(output: Path, read: Iterable[Path], source: Source | None = None) -> None:
    """Refuse an output that would replace an input, or a lab's own file in its experiment."""
    if not output.exists():
        return
    place = output.resolve()
    for path in filter(Path.exists, read):
        if output.samefile(path) or (output.is_dir() and place in path.resolve().parents):
            raise GpumatchError(f"{output} is the input, or holds it; choose another output")
    if source and source.experiment and source.experiment.root.resolve() in place.parents:
        is_empty_folder = output.is_dir() and not any(output.iterdir())
        if not (checksums.is_marked(output) or is_empty_folder):
            raise GpumatchError(
                f"{output} is part of the experiment, and gpumatch did not make it; choose a new "
                "name"
            )


def open_output(
    result: ResultKind,
    path: PathLike,
    format_name: str | None,
    resume: bool,
    overwrite: bool,
    *inputs: object,
) -> Output:
    """Check an output before any work is done. It may replace none of the ``inputs``' paths."""
    path = Path(path)
    chosen = output_format(result, path, format_name)
    protect_input(path, (file for each in inputs if names_files(each) for file in as_paths(each)))
    return Output(path, chosen, resume=resume, overwrite=overwrite)
