"""The public entry points: order the rays, search, select."""

import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array
from .engine import native, selection
from .engine.backends import cpu_backend, open_backend
from .engine.budget import Budget
from .engine.frame import Candidates, Frame, order_frame
from .engine.search import Search
from .errors import GpumatchWarning
from .matches import Matches, Stats
from .rays import Rays
from .rules import SharedVoxel
from .settings import MAX_CANDIDATES, Ranker, Settings, choose_rule
from .volumes import Cylinder


class Matcher:
    """Matches frame after frame, keeping its kernels and buffers. It can be pickled, and shared by threads.

    Args:
        volume: ``[[x0, x1], [y0, y1], [z0, z1]]`` or a ``Cylinder``.
        tolerance: every ray of a match passes within this distance of its point.
        rule: a ``SharedVoxel``, instead of ``tolerance``.
        min_cameras: the fewest rays in a match. By default 3, or 2 for a rig of two cameras.
        max_matches_per_ray: more than 1 lets a hidden particle share a ray.
        min_separation: matches that share a ray lie at least this far apart.
        max_size_ratio: the largest of a match's ``Rays.sizes`` is at most this times the smallest.
        select: ``"best_first"``, ``"vote"``, ``"joint"``, or a function that takes all candidates as
            ``Matches`` and returns a sort key for each, lowest first.
        backend: ``"cuda"``, ``"cpu"``, ``"numpy"``, or ``"auto"`` for cuda where it works and else cpu.
        device: the GPU's number. By default CuPy's current one.
        threads: by default, all cores that the process may use.
        divisions: the grid of the tolerance rule, one number or three. Changes speed only.
        memory_limit: bytes for the search buffers. Changes speed only.
        max_candidates: a frame with more candidates is refused.
    """

    def __init__(
        self,
        volume: ArrayLike | Cylinder,
        tolerance: float | None = None,
        *,
        rule: SharedVoxel | None = None,
        min_cameras: int | None = None,
        max_matches_per_ray: int = 1,
        min_separation: float = 0,
        max_size_ratio: float | None = None,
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
        return self._engine.match(rays, self._settings, warn)

    def __getstate__(self) -> Settings:
        return self._settings

    def __setstate__(self, settings: Settings) -> None:
        self._settings, self._engine = settings, Engine(settings)


def match(
    rays: Rays,
    volume: ArrayLike | Cylinder,
    tolerance: float | None = None,
    *,
    rule: SharedVoxel | None = None,
    min_cameras: int | None = None,
    max_matches_per_ray: int = 1,
    min_separation: float = 0,
    max_size_ratio: float | None = None,
    select: str | Ranker = "best_first",
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    divisions: ArrayLike | None = None,
    memory_limit: int | None = None,
    max_candidates: int = MAX_CANDIDATES,
) -> Matches:
    """Match one frame. The options are those of ``Matcher``, which is quicker for many frames."""
    options: dict[str, Any] = dict(locals())
    del options["rays"]
    matcher = Matcher(**options)
    return matcher._engine.match(rays, matcher._settings, warn)


def warn(kind: str, message: str) -> None:
    warnings.warn(message, GpumatchWarning, stacklevel=4)


class Engine:
    """An open back end, and the steps around its search."""

    def __init__(self, settings: Settings) -> None:
        self.threads = settings.threads or native.usable_cores()
        self.backend, self.fallback = open_backend(settings, self.threads)
        self.sampler = cpu_backend(1, None)
        self._lock = threading.RLock()

    def match(self, rays: Rays, settings: Settings, report: Callable[[str, str], None]) -> Matches:
        """``report`` receives the kind and the text of each warning."""
        if not isinstance(rays, Rays):
            raise TypeError(f"rays must be a gpumatch.Rays, not {type(rays).__name__}")
        if settings.max_size_ratio and rays.sizes is None and len(rays):
            raise ValueError("max_size_ratio needs the rays' sizes: Rays(sizes=...), or a size column")
        began = time.perf_counter()
        frame = order_frame(rays, settings, self.threads)
        seconds = {"order": time.perf_counter() - began, "search": 0.0}
        needed = settings.cameras_needed(len(rays.rig))
        if 0 < frame.cameras < needed:
            report("cameras", f"the rays come from fewer cameras ({frame.cameras}) than min_cameras={needed}")
        elif 0 < frame.missing == len(rays):
            report("volume", "no ray meets the volume: check its bounds, and that it has the rays' units")

        budget = Budget(frame, settings, self.sampler)
        searches: list[Search] = []

        def find(size: int, chosen: Array, taken_by: Array | None = None, held: int = 0) -> Candidates:
            before = time.perf_counter()
            with self._lock:
                search, found = budget.run(self.backend, size, chosen, taken_by, held)
            searches.append(search)
            seconds["search"] += time.perf_counter() - before
            return found

        chosen, confidence = selection.select(frame, settings, needed, find, lambda found: _publish(rays, frame, found))
        matches = _publish(rays, frame, chosen, confidence)
        total = time.perf_counter() - began
        seconds.update(select=total - seconds["order"] - seconds["search"], total=total)
        object.__setattr__(matches, "stats", self._stats(rays, frame, searches, seconds))
        return matches

    def _stats(self, rays: Rays, frame: Frame, searches: list[Search], seconds: dict[str, float]) -> Stats:
        for search in searches:
            for stage, spent in search.seconds.items():
                seconds[stage] = seconds.get(stage, 0.0) + spent
        grids = next((search.grids for search in searches if search.grids), [(1, 1, 1, 1)])
        weight = sum(grid[0] for grid in grids)
        x, y, z = (round(sum(grid[0] * grid[axis] for grid in grids) / weight) for axis in (1, 2, 3))
        per_camera = np.zeros(len(rays.rig), int)
        per_camera[frame.columns] = frame.starts[1:] - frame.starts[:-1]
        slabs, visits, voxels, candidates = (
            sum(search.tally.counts[name] for search in searches)
            for name in ("slabs", "visits", "voxels", "candidates")
        )
        head = (self.backend.name, self.fallback, (x, y, z), tuple(per_camera.tolist()), frame.missing)
        return Stats(*head, slabs, visits, voxels, candidates, seconds)


def _publish(rays: Rays, frame: Frame, found: Candidates, confidence: Array | None = None) -> Matches:
    """Turn ray numbers back into the user's rows and cameras."""
    rows = np.full((len(found), len(rays.rig)), -1, np.int64)
    rows[:, frame.columns] = np.append(frame.rows, np.int32(-1)).take(found.rows)
    ids = np.append(rays.ids, -1).take(rows)
    return Matches(found.fits[:, :3].copy(), found.fits[:, 3].copy(), rows, rays.rig, ids, rays.frame or 0, confidence)
