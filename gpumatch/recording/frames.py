"""Matches a stream of frames in order, here or on an executor."""

import copy
import itertools
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing
from dataclasses import replace
from functools import partial

from .. import checks
from ..errors import GpumatchError, GpumatchWarning
from ..matcher import Engine, Matcher
from ..matches import Matches
from ..rays import Rays
from ..settings import Settings, default_min_cameras
from . import workers
from .workers import Outcome

LOOK_AHEAD_FRAMES, LOOK_AHEAD_RAYS = 32, 100_000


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
    given: set[str] = set()

    def warn_once(frame: int, kind: str, message: str) -> None:
        if kind not in given:
            given.add(kind)
            warnings.warn(f"frame {frame}: {message} (not reported again)", GpumatchWarning, stacklevel=3)

    return run_frames(frames, matcher._settings, executor or matcher._engine, warn_once, in_flight)


def run_frames(
    frames: Iterable[Rays],
    settings: Settings,
    runner: Executor | Engine,
    report: Callable[[int, str, str], None],
    in_flight: int | None = None,
) -> Iterator[Matches]:
    """``report`` receives the frame, the kind and the text of every warning."""
    stream, settings = _settle(_numbered(frames), settings)
    if isinstance(runner, Engine):
        jobs = ((rays, partial(workers.match_with, runner, settings, rays)) for rays in stream)
    else:
        jobs = _submit(stream, settings, runner, in_flight or 2 * workers.count(runner))  # type: ignore[assignment]
    with closing(jobs):
        for rays, outcome in jobs:
            try:
                matches, notes = outcome()
            except Exception as error:
                raise GpumatchError(f"frame {rays.frame}: {str(error) or type(error).__name__}") from error
            for kind, message in notes:
                report(matches.frame, kind, message)
            yield matches


def _numbered(frames: Iterable[Rays]) -> Iterator[Rays]:
    for position, rays in enumerate(frames):
        if not isinstance(rays, Rays):
            raise TypeError(f"frames must hold gpumatch.Rays, but item {position} is a {type(rays).__name__}")
        if rays.frame is None:
            rays = copy.copy(rays)
            object.__setattr__(rays, "frame", position)
        yield rays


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
    frames: Iterator[Rays], settings: Settings, executor: Executor, in_flight: int
) -> Generator[tuple[Rays, Callable[[], Outcome]], None, None]:
    pending: deque[tuple[Rays, Future[Outcome]]] = deque()
    neighbours = workers.count(executor) if workers.is_local(executor) else None
    failure = None
    try:
        while True:
            try:
                for rays in itertools.islice(frames, 0 if failure else in_flight - len(pending)):
                    pending.append((rays, executor.submit(workers.match_in_worker, settings, rays, neighbours)))
            except Exception as error:  # the frames before a broken one still count
                failure = error
            if not pending:
                break
            rays, future = pending.popleft()
            yield rays, future.result
    finally:
        for _, future in pending:
            future.cancel()
    if isinstance(failure, BrokenExecutor):
        raise GpumatchError(f"a worker died: {failure}") from failure
    if failure:
        raise failure
