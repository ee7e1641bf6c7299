"""Works through a stream of frames in order, here or on an executor."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ..advice import Message
from ..errors import GpumatchError, Resumable
from ..matching.diagnostics import FrameDiagnostics, RunDiagnostics
from ..matching.engine import Engine
from . import workers
from .workers import Job, Result

RECOUNT_SECONDS = 0.05  # workers may join at any time, but asking a scheduler is not free

WAIT_SECONDS = 0.5  # for a result, before looking for new workers
FRAMES_PER_WORKER = 2  # in flight, so that none waits for its next one


def run_frames(
    frames: Iterator[Any], job: Job[Result], runner: Executor | Engine, in_flight: int | None = None
) -> Generator[tuple[Result, FrameDiagnostics], None, None]:
    """Each frame's result, and all warnings that apply by then.

    A frame is whatever the job takes, with a ``frame``. An error names that.
    """
    so_far = RunDiagnostics()
    with closing(_outcomes(frames, job, runner, in_flight)) as outcomes:
        for number, outcome in outcomes:
            try:
                matches, diagnostics = outcome()
            except Exception as error:
                raise _blaming(number, error) from error
            yield matches, replace(diagnostics, warnings=so_far.add(diagnostics))


def run_tasks(
    tasks: Iterator[Any], job: Job[Result], runner: Executor | Engine
) -> Generator[tuple[Result, FrameDiagnostics], None, None]:
    """The results of tasks of many frames, whose job names the frame of any error itself."""
    with closing(_outcomes(tasks, job, runner, None)) as outcomes:
        for _, outcome in outcomes:
            try:
                result = outcome()
            except BrokenExecutor as error:
                raise Resumable(f"a worker died: {error}") from error
            yield result


def _blaming(number: int, error: Exception) -> GpumatchError:
    may_pass = isinstance(error, Resumable | BrokenExecutor | MemoryError)
    message = Message(f"frame {number}: ", str(error) or type(error).__name__)
    return Resumable(message) if may_pass else GpumatchError(message)


def _outcomes(
    frames: Iterator[Any], job: Job[Result], runner: Executor | Engine, in_flight: int | None
) -> Generator[tuple[int, Callable[[], tuple[Result, FrameDiagnostics]]], None, None]:
    """Each frame's number, and a call for its result."""
    if isinstance(runner, Engine):
        return ((each.frame, partial(job.run, runner, each)) for each in frames)
    return _submit(frames, job, runner, in_flight)


def _submit(
    frames: Iterator[Any], job: Job[Result], executor: Executor, in_flight: int | None
) -> Generator[tuple[int, Callable[[], tuple[Result, FrameDiagnostics]]], None, None]:
    """Keep an executor busy, and yield each frame's number and a call for its result, in order."""
    pending: deque[tuple[int, Future[tuple[Result, FrameDiagnostics]]]] = deque()
    count = workers.count(executor)
    counted = time.monotonic()
    neighbours = count if workers.is_local(executor) else None
    failure = None
    try:
        while True:
            if time.monotonic() > counted + RECOUNT_SECONDS:
                count = workers.count(executor)
                counted = time.monotonic()
            room = 0 if failure else max(0, (in_flight or FRAMES_PER_WORKER * count) - len(pending))
            try:
                for each in itertools.islice(frames, room):
                    pending.append(
                        (each.frame, executor.submit(workers.run_in_worker, job, each, neighbours))
                    )
            except Exception as error:  # the frames before a broken one still count
                failure = error
            if not pending:
                break
            with suppress(Exception):  # a failed frame raises again when its result is taken
                pending[0][1].exception(timeout=WAIT_SECONDS)
            if pending[0][1].done():
                number, future = pending.popleft()
                yield number, future.result
    finally:
        for _, future in pending:
            future.cancel()
    if isinstance(failure, BrokenExecutor):
        raise Resumable(f"a worker died: {failure}") from failure
    if failure:
        raise failure
