"""The steps of matching one frame: order the rays, search, select, and examine the result."""

import threading
import time

import numpy as np

from ..matches import Matches, Stats
from ..rays import Rays, check_sizes
from ..settings import Settings
from . import native, selection
from .backends import cpu_backend, open_backend
from .budget import Finder
from .doubts import Signs, examine
from .frame import Unordered, publish

Outcome = tuple[Matches, Signs]


class Engine:
    """An open back end. Threads that share it take turns."""

    def __init__(self, settings: Settings) -> None:
        self.threads = settings.threads or native.usable_cores()
        self.backend, self.fallback = open_backend(settings, self.threads)
        self._sampler = cpu_backend(1, None)
        self.lock = threading.RLock()

    def finder(self, rays: Rays, settings: Settings) -> Finder:
        given = Unordered(rays, settings)
        return Finder(self.backend.order(given) if len(rays) else given.empty(), settings, self.backend, self._sampler)

    def match(self, rays: Rays, settings: Settings) -> Outcome:
        matches, finder = self.match_only(rays, settings)
        return matches, examine(rays, finder.frame, settings, matches)

    def match_only(self, rays: Rays, settings: Settings) -> tuple[Matches, Finder]:
        if not isinstance(rays, Rays):
            raise TypeError(f"rays must be a gpumatch.Rays, not {type(rays).__name__}")
        if settings.max_size_ratio and len(rays):
            if rays.sizes is None:
                raise ValueError("max_size_ratio needs the rays' sizes: Rays(sizes=...), or a size column")
            check_sizes(rays.sizes)
        with self.lock:
            began = time.perf_counter()
            finder = self.finder(rays, settings)
            ordered = time.perf_counter()
            chosen, confidence = selection.select(rays, finder)
            stats = self._stats(rays, finder, ordered - began, time.perf_counter() - began)
        return publish(rays, finder.frame, chosen, confidence, stats), finder

    def _stats(self, rays: Rays, finder: Finder, ordering: float, total: float) -> Stats:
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
        grids = next((search.grids for search in searches if search.grids), [(1, 1, 1, 1)])
        weight = sum(grid[0] for grid in grids)
        x, y, z = (round(sum(grid[0] * grid[axis] for grid in grids) / weight) for axis in (1, 2, 3))
        per_camera = np.zeros(len(rays.rig), int)
        per_camera[frame.columns] = frame.starts[1:] - frame.starts[:-1]
        counts = {
            name: sum(search.tally.counts[name] for search in searches)
            for name in ("slabs", "visits", "voxels", "candidates")
        }
        return Stats(
            backend=self.backend.name,
            fallback=self.fallback,
            grid=(x, y, z),
            rays_per_camera=tuple(per_camera.tolist()),
            rays_missing=frame.missing,
            seconds=seconds,
            **counts,
        )
