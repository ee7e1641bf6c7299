"""The matcher's public entry points."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace

from numpy.typing import ArrayLike

from . import checks
from .advice import Message
from .batch.dispatch import run_frames
from .batch.ray_streams import numbered, settle_min_cameras
from .batch.workers import MatchJob
from .errors import warn
from .matches import Matches
from .matching.diagnostics import RunDiagnostics
from .matching.engine import Engine
from .matching.rules import SharedVoxel
from .matching.settings import MAX_CANDIDATES, Ranker, Settings, choose_rule
from .rays import Rays
from .volumes import Cylinder


class Matcher:
    """Matches frame after frame, keeping its kernels and buffers.

    It can be pickled, and shared by threads.

    Args:
        volume: ``[[x0, x1], [y0, y1], [z0, z1]]`` or a ``Cylinder``.
        tolerance: every ray of a match passes within this distance of its point. A mapping from
            camera label to distance gives each camera its own, and weighs its rays in the fit by
            one over its square.
        rule: a ``SharedVoxel``, instead of ``tolerance``.
        min_cameras: the fewest rays in a match. By default 3, or 2 for a rig of two cameras.
        max_matches_per_ray: more than 1 lets a hidden particle share a ray.
        min_separation: matches that share a ray lie at least this far apart.
        max_size_ratio: the largest of a match's ``Rays.sizes`` is at most this times the smallest.
        min_angle: a candidate whose lines all lie within this many degrees of each other is
            dropped.
        select: ``"best_first"``, ``"vote"``, ``"joint"``, or a function that takes all candidates
            as ``Matches`` and returns a sort key for each, lowest first.
        backend: ``"cuda"``, ``"cpu"``, ``"numpy"``, or ``"auto"`` for cuda where it works and else
            cpu.
        device: the GPU's number. By default CuPy's current one.
        threads: by default, all cores that the process may use.
        divisions: the grid of the tolerance rule, one number or three. Changes speed only.
        memory_limit: bytes for the search buffers. Changes speed only.
        max_candidates: a frame with more candidates is refused.
    """

    def __init__(
        self,
        volume: ArrayLike | Cylinder,
        tolerance: float | Mapping[int, float] | None = None,
        *,
        rule: SharedVoxel | None = None,
        min_cameras: int | None = None,
        max_matches_per_ray: int = 1,
        min_separation: float = 0,
        max_size_ratio: float | None = None,
        min_angle: float = 0,
        select: str | Ranker = "best_first",
        backend: str = "auto",
        device: int | None = None,
        threads: int | None = None,
        divisions: ArrayLike | None = None,
        memory_limit: int | None = None,
        max_candidates: int = MAX_CANDIDATES,
    ) -> None:
        self._settings = Settings(
            volume,  # type: ignore[arg-type]
            choose_rule(tolerance, rule, divisions),
            min_cameras=min_cameras,
            max_matches_per_ray=max_matches_per_ray,
            min_separation=min_separation,
            max_size_ratio=max_size_ratio,
            min_angle=min_angle,
            select=select,
            backend=backend,
            device=device,
            threads=threads,
            memory_limit=memory_limit,
            max_candidates=max_candidates,
        )
        self._engine = Engine(self._settings)

    def match(self, rays: Rays) -> Matches:
        """Match one frame."""
        matches, diagnostics = self._engine.match(rays, self._settings)
        for _, message, _ in RunDiagnostics().add(diagnostics):
            warn(message)
        return matches

    def __getstate__(self) -> Settings:
        return self._settings

    def __setstate__(self, settings: Settings) -> None:
        self._settings = replace(settings)  # without what an older release had worked out from them
        self._engine = Engine(self._settings)


def match(
    rays: Rays,
    volume: ArrayLike | Cylinder,
    tolerance: float | Mapping[int, float] | None = None,
    *,
    rule: SharedVoxel | None = None,
    min_cameras: int | None = None,
    max_matches_per_ray: int = 1,
    min_separation: float = 0,
    max_size_ratio: float | None = None,
    min_angle: float = 0,
    select: str | Ranker = "best_first",
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    divisions: ArrayLike | None = None,
    memory_limit: int | None = None,
    max_candidates: int = MAX_CANDIDATES,
) -> Matches:
    """Match one frame. The options are those of ``Matcher``, which is quicker for many frames."""
    matcher = Matcher(
        volume,
        tolerance,
        rule=rule,
        min_cameras=min_cameras,
        max_matches_per_ray=max_matches_per_ray,
        min_separation=min_separation,
        max_size_ratio=max_size_ratio,
        min_angle=min_angle,
        select=select,
        backend=backend,
        device=device,
        threads=threads,
        divisions=divisions,
        memory_limit=memory_limit,
        max_candidates=max_candidates,
    )
    return matcher.match(rays)


def match_frames(
    frames: Iterable[Rays],
    matcher: Matcher,
    executor: Executor | None = None,
    *,
    in_flight: int | None = None,
) -> Iterator[Matches]:
    """Yield each frame's matches, in order. Each kind of warning is given once.

    Args:
        frames: any iterable, such as ``read_rays(path)``. It is read only as fast as results are
            taken.
        matcher: its options serve all frames. Each worker keeps one copy.
        executor: any ``concurrent.futures.Executor``. By default frames are matched here, one by
            one.
        in_flight: the most frames to submit ahead. By default two per worker.
    """
    if not isinstance(matcher, Matcher):
        raise TypeError(f"matcher must be a gpumatch.Matcher, not {type(matcher).__name__}")
    if in_flight is not None:
        in_flight = checks.whole("in_flight", in_flight, 1)
    return _match_stream(frames, matcher, executor, in_flight)


def _match_stream(
    frames: Iterable[Rays], matcher: Matcher, executor: Executor | None, in_flight: int | None
) -> Iterator[Matches]:
    """A generator of its own, so that ``match_frames`` checks its arguments at once."""
    stream, settings = settle_min_cameras(numbered(frames), matcher._settings)
    runner = executor or matcher._engine
    reported: set[str] = set()
    for matches, diagnostics in run_frames(stream, MatchJob(settings), runner, in_flight):
        for kind, message, _ in diagnostics.warnings:
            if kind not in reported:
                reported.add(kind)
                warn(Message(f"frame {matches.frame}: ", message, " (not reported again)"))
        yield matches
