"""Refuses a search that would explode, and says what to try instead.

A search that has found suspiciously many tuples is repeated on a random share p of its rays, which leaves p^k
of the candidates that have k rays. That predicts the total long before it is reached.
"""

import time
from dataclasses import replace

import numpy as np

from ..checks import MOST_DIVISIONS, Array
from ..errors import TooManyCandidates
from ..rules import SharedVoxel
from ..settings import Settings
from .frame import Candidates, Frame
from .search import Backend, Search, Tally

SUSPICIOUS = 200_000  # tuples, and two more per ray
TUPLES_PER_CANDIDATE = 50  # how many fits the limit allows
LONGEST_LIST = 2**20  # of tuples that begin with one ray
ENOUGH = 2000  # candidates in a sample, for a prediction within a factor of two


class _SampleFull(Exception):
    pass


def _load(tally: Tally) -> float:
    """What counts against the limit. Shared voxels' tuples are only known to be distinct at the end."""
    counts = tally.counts
    return max(counts["candidates"], counts["tuples"] / TUPLES_PER_CANDIDATE, counts["repeats"] / 4)


def _effort(tally: Tally) -> int:
    """Shared voxels' tuples count once they outweigh the traversal, since each sample walks the whole grid."""
    counts = tally.counts
    return max(counts["tuples"], counts["overflow"], counts["repeats"] - counts["visits"] // 2)


class Finder:
    """Runs the searches of one frame within ``max_candidates``, and keeps their record."""

    def __init__(self, frame: Frame, settings: Settings, backend: Backend, sampler: Backend) -> None:
        self.frame = frame
        self.settings = settings
        self.backend = backend
        self._sampler = sampler
        self.searches: list[Search] = []
        self.seconds = 0.0

    def find(self, size: int, chosen: Array, taken_by: Array | None = None, held: int = 0) -> Candidates:
        """Run a ``Search``, given that ``held`` candidates count against the limit already."""
        began = time.perf_counter()
        unguarded = Search(self.frame, self.settings, size, chosen, Tally(), taken_by)
        self.searches.append(replace(unguarded, tally=Tally(_Budget(unguarded, self._sampler, held))))
        found = self.backend.find(self.searches[-1])
        self.seconds += time.perf_counter() - began
        return found


class _SampleGuard:
    def check(self, tally: Tally) -> None:
        if _load(tally) > 100 * ENOUGH or tally.counts["overflow"] > LONGEST_LIST:
            raise _SampleFull


class _Budget:
    """Guards one search. ``sampler`` must be free while it runs."""

    def __init__(self, search: Search, sampler: Backend, held: int) -> None:
        self._search = search
        self._sampler = sampler
        self._held = held
        self._frame = search.frame
        self._settings = search.settings
        self._predicted = False

    def check(self, tally: Tally) -> None:
        limit = self._settings.max_candidates
        so_far = self._held + _load(tally)
        over = so_far > limit or tally.counts["overflow"] > max(LONGEST_LIST, limit // 16)
        if over or (not self._predicted and _effort(tally) > SUSPICIOUS + 2 * len(self._search.chosen)):
            self._predicted = True
            total = self._predict(self._search)
            if over or total > 2 * limit:
                raise TooManyCandidates(self._advice(self._search, max(total, so_far, limit)))

    def _predict(self, search: Search) -> float:
        """The load of the whole search, or 0 if it is well within the limit."""
        # Thinning turns a shared voxel's tuples into smaller ones, so only those of all cameras are counted.
        size = self._frame.cameras if isinstance(self._settings.rule, SharedVoxel) else search.size
        draws = np.random.default_rng(0).random(len(search.chosen))
        share = self._frame.cameras / len(draws)
        while share < 0.6:
            chosen = search.chosen[draws < share]
            tally = Tally(_SampleGuard())
            try:
                if len(chosen):
                    self._sampler.find(Search(self._frame, self._settings, size, chosen, tally, search.taken_by))
                load = _load(tally)
            except _SampleFull:
                load = 100 * ENOUGH
            if load >= ENOUGH:
                return load / share**size
            if (2 * load + 10) / share**size < self._settings.max_candidates:
                break
            share *= max(1.25, 8 ** (1 / size))
        return 0

    def _advice(self, search: Search, load: float) -> str:
        rule = self._settings.rule
        limit = self._settings.max_candidates
        raise_it = f"The limit, max_candidates={limit}, can be raised."
        # Chance candidates of k rays grow as the tolerance, or the voxel, to the power 2k - 3.
        power = 1 / (2 * search.size - 3)
        if isinstance(rule, SharedVoxel):
            finer = tuple(min(int(n * (4 * load / limit) ** power) + 1, MOST_DIVISIONS) for n in rule.divisions)
            return (
                f"divisions={rule.divisions} would give about {load:.0e} candidates or more; "
                f"try divisions={finer}. {raise_it}"
            )
        spacing = ray_spacing(self._frame)
        radius = np.linalg.norm(self._settings.box.half)
        if max(rule.tolerance, spacing / 10) < 1e-5 * radius:
            return (
                f"the volume is too large for rays that are {spacing:.2g} apart, which the search cannot tell "
                f"from each other at that scale: shrink it to where the particles are. {raise_it}"
            )
        wanted = min(limit, 20 * len(self._frame)) / 4
        smaller = min(rule.tolerance * (wanted / load) ** power, spacing / 3)
        return (
            f"tolerance={rule.tolerance:g} would give about {load:.0e} candidates of {search.size} rays; "
            f"rays are about {spacing:.2g} apart, so try tolerance={smaller:.2g}. {raise_it}"
        )


def ray_spacing(frame: Frame) -> float:
    """The median distance between neighbouring rays of the largest camera, near the volume's centre."""
    camera = np.diff(frame.starts).argmax()
    feet = frame.rays[frame.starts[camera] : frame.starts[camera + 1], :3]
    nearest = []
    for foot in feet[:: len(feet) // 32 + 1]:
        gaps = np.linalg.norm(feet - foot, axis=1)
        nearest.append(gaps[gaps > 0].min(initial=np.inf))
    return float(np.median(nearest))
