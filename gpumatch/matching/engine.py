"""The steps of matching one frame, after Bourgoin & Huisman (Rev. Sci. Instrum. 91, 2020).

1. Order the rays, so that nothing depends on how they were given (``frame``).
2. Traverse them through voxels, group the visits, enumerate tuples and fit them. ``pipeline``
   does that with kernels, and ``reference`` in plain NumPy.
3. Select the matches among those candidates (``selection``).
4. Look for evidence that they are no particles (``diagnostics``).
"""

import threading
import time
from typing import Any

import numpy as np

from ..devices import host_library
from ..matches import Matches, Stats
from ..rays import Rays, check_sizes
from . import selection
from .backends import cpu_backend, open_backend
from .budget import Finder
from .diagnostics import FrameDiagnostics, diagnose
from .frame import Candidates, OrderedFrame, RayArrays, UnorderedFrame, publish
from .search import Search
from .selection.by_size import BySize
from .settings import Settings

Outcome = tuple[Matches, FrameDiagnostics]


class Engine:
    """An open back end. Threads that share it take turns."""

    def __init__(self, settings: Settings) -> None:
        self.threads = settings.threads or host_library.usable_cores()
        self.backend, self.fallback = open_backend(settings, self.threads)
        self._sampler = cpu_backend(1, None)
        self.lock = threading.RLock()
        self.kept: tuple[bytes, Any] | None = None  # what a job needs again, and for what

    def finder(self, rays: Rays | RayArrays, settings: Settings) -> Finder:
        """Order a frame's rays, ready for searches."""
        given = UnorderedFrame(rays, settings)
        return Finder(
            self.backend.order(given) if len(rays) else given.empty(),
            settings,
            self.backend,
            self._sampler,
        )

    def match(self, rays: Rays, settings: Settings) -> Outcome:
        """One frame's matches, and its diagnostics."""
        matches, finder = self.match_only(rays, settings)
        return matches, diagnose(rays, finder.frame, settings, matches)

    def match_only(self, rays: Rays, settings: Settings) -> tuple[Matches, Finder]:
        """One frame's matches, and the record of its searches."""
        if not isinstance(rays, Rays):
            raise TypeError(f"rays must be a gpumatch.Rays, not {type(rays).__name__}")
        if settings.max_size_ratio and len(rays):
            if rays.sizes is None:
                raise ValueError(
                    "max_size_ratio needs the rays' sizes: Rays(sizes=...), or a size column"
                )
            check_sizes(rays.sizes)
        with self.lock:
            began = time.perf_counter()
            finder = self.finder(rays, settings)
            ordered = time.perf_counter()
            chosen, confidence = selection.select(rays, finder)
            stats = self._stats(rays, finder, ordered - began, time.perf_counter() - began)
        return publish(rays, finder.frame, chosen, confidence, stats), finder

    def best_first(
        self, rays: RayArrays, settings: Settings
    ) -> tuple[OrderedFrame, Candidates, Stats]:
        """The matches by the numbers of their rays, which can stay on the device."""
        with self.lock:
            began = time.perf_counter()
            finder = self.finder(rays, settings)
            ordered = time.perf_counter()
            chosen = BySize(finder, settings.cameras_needed(len(rays.rig))).accept_in_turn()
            stats = self._stats(rays, finder, ordered - began, time.perf_counter() - began)
        return finder.frame, chosen, stats

    def _stats(
        self, rays: Rays | RayArrays, finder: Finder, ordering: float, total: float
    ) -> Stats:
        """What the work took. ``ordering`` and ``total`` are seconds."""
        frame = finder.frame
        searches = finder.searches
        seconds = {
            "order": ordering,
            "search": finder.seconds,
            "select": total - ordering - finder.seconds,
            "total": total,
        }
        for search in searches:
            for stage, spent in search.seconds.items():
                seconds[stage] = seconds.get(stage, 0.0) + spent
        per_camera = np.zeros(len(rays.rig), int)
        per_camera[frame.columns] = frame.starts[1:] - frame.starts[:-1]
        counts = {
            name: sum(search.tally.counts[name] for search in searches)
            for name in ("slabs", "visits", "voxels", "candidates")
        }
        return Stats(
            backend=self.backend.name,
            fallback=self.fallback,
            grid=_mean_grid(searches),
            rays_per_camera=tuple(per_camera.tolist()),
            rays_missing=frame.missing,
            seconds=seconds,
            **counts,
        )


def _mean_grid(searches: list[Search]) -> tuple[int, int, int]:
    """The divisions of the first search's slabs, weighted by their visits."""
    grids = next((search.grids for search in searches if search.grids), [(1, 1, 1, 1)])
    visits = sum(grid[0] for grid in grids)
    x, y, z = (round(sum(grid[0] * grid[axis] for grid in grids) / visits) for axis in (1, 2, 3))
    return x, y, z
