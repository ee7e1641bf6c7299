"""Works through a stream of frames in order, here or on an executor."""

import itertools
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from .. import checks
from ..engine.doubts import Doubts, Note
from ..engine.engine import Engine, Outcome
from ..errors import GpumatchError, GpumatchWarning, Resumable
from ..matcher import Matcher
from ..matches import Matches
from ..rays import Rays, with_notes
from ..settings import Settings, default_min_cameras
from . import workers
from .workers import Job, MatchJob

LOOK_AHEAD_FRAMES = 32
LOOK_AHEAD_RAYS = 100_000
RECOUNT_SECONDS = 0.05  # workers may join at any time, but asking a scheduler is not free


def match_frames(
    frames: Iterable[Rays], matcher: Matcher, executor: Executor | None = None, *, in_flight: int | None = None
) -> Iterator[Matches]:
    """Yield each frame's matches, in order. Each kind of warning is given once.

    Args:
        frames: any iterable, such as ``read_rays(path)``. It is read only as fast as results are taken.
        matcher: its options serve all frames. Each worker keeps one copy.
        executor: any ``concurrent.futures.Executor``. By default frames are matched here, one by one.
        in_flight: the most frames to submit ahead. By default two per worker.
    """
    if not isinstance(matcher, Matcher):
        raise TypeError(f"matcher must be a gpumatch.Matcher, not {type(matcher).__name__}")
    if in_flight is not None:
        in_flight = checks.whole("in_flight", in_flight, 1)
    return _warn_once(frames, matcher, executor, in_flight)


def _warn_once(
    frames: Iterable[Rays], matcher: Matcher, executor: Executor | None, in_flight: int | None
) -> Iterator[Matches]:
    stream, settings = _settle(_numbered(frames), matcher._settings)
    given: set[str] = set()
    for matches, notes in run_frames(stream, MatchJob(settings), executor or matcher._engine, in_flight):
        for kind, message in notes:
            if kind not in given:
                given.add(kind)
                warnings.warn(f"frame {matches.frame}: {message} (not reported again)", GpumatchWarning, stacklevel=2)
        yield matches


def run_frames(
    frames: Iterator[Any], job: Job, runner: Executor | Engine, in_flight: int | None = None
) -> Generator[tuple[Matches, list[Note]], None, None]:
    """Each frame's result, and all that is in doubt by then. A frame is whatever the job takes, with a ``frame``."""
    tasks: Generator[tuple[int, Callable[[], Outcome]], None, None]
    if isinstance(runner, Engine):
        tasks = ((each.frame, partial(job.run, runner, each)) for each in frames)
    else:
        tasks = _submit(frames, job, runner, in_flight)
    doubts = Doubts()
    with closing(tasks):
        for number, outcome in tasks:
            try:
                matches, signs = outcome()
            except Exception as error:
                kind = Resumable if isinstance(error, Resumable | BrokenExecutor | MemoryError) else GpumatchError
                raise kind(f"frame {number}: {str(error) or type(error).__name__}") from error
            yield matches, doubts.add(signs)


def _numbered(frames: Iterable[Rays]) -> Iterator[Rays]:
    for position, rays in enumerate(frames):
        if not isinstance(rays, Rays):
            raise TypeError(f"frames must hold gpumatch.Rays, but item {position} is a {type(rays).__name__}")
        yield with_notes(rays, frame=position) if rays.frame is None else rays


def _settle(frames: Iterator[Rays], settings: Settings) -> tuple[Iterator[Rays], Settings]:
    """Fix the default ``min_cameras`` from the first frames, so that an empty camera cannot lower it later."""
    if settings.min_cameras:
        return frames, settings
    seen: list[Rays] = []
    rig: set[int] = set()
    try:
        for rays in frames:
            seen.append(rays)
            rig.update(rays.rig.tolist())
            if len(rig) > 2 or len(seen) >= LOOK_AHEAD_FRAMES or sum(map(len, seen)) > LOOK_AHEAD_RAYS:
                break
    except Exception as error:
        frames = _fail(error)
    needed = default_min_cameras(max(len(rig), 2))  # a second camera may still come
    rest = _check_rig(frames, rig) if needed == 2 else frames
    return itertools.chain(iter(seen), rest), replace(settings, min_cameras=needed)


def _fail(error: Exception) -> Iterator[Rays]:
    yield from ()
    raise error


def _check_rig(frames: Iterator[Rays], rig: set[int]) -> Iterator[Rays]:
    for rays in frames:
        rig.update(rays.rig.tolist())
        if len(rig) > 2:
            raise GpumatchError(
                f"frame {rays.frame} brings a third camera, but the first frames had set min_cameras to 2: "
                "give min_cameras, or list all cameras in Rays(rig=...)"
            )
        yield rays


def _submit(
    frames: Iterator[Any], job: Job, executor: Executor, in_flight: int | None
) -> Generator[tuple[int, Callable[[], Outcome]], None, None]:
    pending: deque[tuple[int, Future[Outcome]]] = deque()
    count = workers.count(executor)
    counted = time.monotonic()
    neighbours = count if workers.is_local(executor) else None
    failure = None
    try:
        while True:
            if time.monotonic() > counted + RECOUNT_SECONDS:
                count = workers.count(executor)
                counted = time.monotonic()
            room = 0 if failure else max(0, (in_flight or 2 * count) - len(pending))
            try:
                for each in itertools.islice(frames, room):
                    pending.append((each.frame, executor.submit(workers.run_in_worker, job, each, neighbours)))
            except Exception as error:  # the frames before a broken one still count
                failure = error
            if not pending:
                break
            with suppress(Exception):  # a failed frame raises again when its result is taken
                pending[0][1].exception(timeout=10 * RECOUNT_SECONDS)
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
