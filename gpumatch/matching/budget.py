"""Refuses a search that would explode, and says what to try instead.

A search that has found suspiciously many tuples is repeated on a random share p of its rays, which
leaves p^k of the candidates that have k rays. That predicts the total long before it is reached.
"""

import time
from dataclasses import dataclass, replace

import numpy as np

from ..checks import MOST_DIVISIONS, Array
from ..errors import TooManyCandidates
from ..vectors import sample_step
from .frame import Candidates, OrderedFrame
from .rules import SharedVoxel
from .search import Backend, Search, Tally
from .settings import Settings


@dataclass(frozen=True)
class BudgetParameters:
    """When a search is predicted, and when it is refused. Loads are in candidates."""

    suspicious: int = 200_000  # tuples, and two more per ray; a prediction costs little beside them
    tuples_per_candidate: int = 50  # fits that cost as much as keeping one candidate
    repeats_per_candidate: int = 4  # slabs that may each hold the same shared-voxel tuple
    longest_list: int = 2**20  # tuples that may begin with one ray
    lists_in_limit: int = 16  # or a raised limit over this, as several lists are held at once
    enough: int = 2000  # candidates in a sample, for a prediction within a factor of two
    fullest_sample: int = 200_000  # candidates, at which a sample is stopped
    unseen: int = 10  # candidates that a sample may lack by chance
    largest_share: float = 0.6  # of the rays; a larger sample costs as much as the search
    load_growth: float = 8  # from one sample to the next
    least_growth: float = 1.25  # of the share, so that tuples of many cameras take few samples
    advised_per_ray: int = 20  # candidates; a sound tolerance gives fewer
    advised_margin: float = 4  # advice aims so far below the limit, as the prediction is rough
    widest_advice: float = 3  # a tolerance is at most the rays' spacing over this
    finest_tolerance: float = 1e-5  # of the half diagonal; float32's margin swamps a smaller one
    resolved_spacing: float = 10  # so many of those margins must lie between neighbouring rays
    spacing_sample: int = 32  # rays, for a median that only advice needs


BUDGET = BudgetParameters()


class _SampleFull(Exception):
    """A sample has shown enough."""

    pass


def _load(tally: Tally) -> float:
    """What counts against the limit.

    Shared voxels' tuples are only known to be distinct at the end.
    """
    counts = tally.counts
    fitted = counts["tuples"] / BUDGET.tuples_per_candidate
    repeated = counts["repeats"] / BUDGET.repeats_per_candidate
    return max(counts["candidates"], fitted, repeated)


def _effort(tally: Tally) -> int:
    """Shared voxels' tuples count once they outweigh the traversal, since each sample walks the
    whole grid.
    """
    counts = tally.counts
    return max(counts["tuples"], counts["overflow"], counts["repeats"] - counts["visits"] // 2)


class Finder:
    """Runs the searches of one frame within ``max_candidates``, and keeps their record."""

    def __init__(
        self, frame: OrderedFrame, settings: Settings, backend: Backend, sampler: Backend
    ) -> None:
        self.frame = frame
        self.settings = settings
        self.backend = backend
        self._sampler = sampler
        self.searches: list[Search] = []
        self.seconds = 0.0

    def find(
        self, size: int, chosen: Array, taken_by: Array | None = None, held: int = 0
    ) -> Candidates:
        """Run a ``Search``, given that ``held`` candidates count against the limit already."""
        began = time.perf_counter()
        unguarded = Search(self.frame, self.settings, size, chosen, Tally(), taken_by)
        self.searches.append(
            replace(unguarded, tally=Tally(_Budget(unguarded, self._sampler, held)))
        )
        found = self.backend.find(self.searches[-1])
        self.seconds += time.perf_counter() - began
        return found

    def find_all(self, size: int) -> Candidates:
        """The candidates of a size among all of the frame's rays."""
        return self.find(size, np.arange(len(self.frame), dtype=np.int32))


class _SampleGuard:
    """Stops a sample that explodes itself."""

    def check(self, tally: Tally) -> None:
        if _load(tally) > BUDGET.fullest_sample or tally.counts["overflow"] > BUDGET.longest_list:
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
        longest_list = max(BUDGET.longest_list, limit // BUDGET.lists_in_limit)
        over = so_far > limit or tally.counts["overflow"] > longest_list
        suspicious = _effort(tally) > BUDGET.suspicious + 2 * len(self._search.chosen)
        if over or (suspicious and not self._predicted):
            self._predicted = True
            total = self._predict(self._search)
            if over or total > 2 * limit:
                raise TooManyCandidates(self._advice(self._search, max(total, so_far, limit)))

    def _predict(self, search: Search) -> float:
        """The load of the whole search, or 0 if it is well within the limit."""
        # Thinning turns a shared voxel's tuples into smaller ones, so only those of all cameras are
        # counted.
        size = self._frame.cameras if isinstance(self._settings.rule, SharedVoxel) else search.size
        draws = np.random.default_rng(0).random(len(search.chosen))
        share = self._frame.cameras / len(draws)
        while share < BUDGET.largest_share:
            chosen = search.chosen[draws < share]
            tally = Tally(_SampleGuard())
            try:
                if len(chosen):
                    self._sampler.find(
                        Search(self._frame, self._settings, size, chosen, tally, search.taken_by)
                    )
                load = _load(tally)
            except _SampleFull:
                load = BUDGET.fullest_sample
            if load >= BUDGET.enough:
                return load / share**size
            if (2 * load + BUDGET.unseen) / share**size < self._settings.max_candidates:
                break
            share *= max(BUDGET.least_growth, BUDGET.load_growth ** (1 / size))
        return 0

    def _advice(self, search: Search, load: float) -> str:
        """The refusal, with a tolerance or a grid that would do."""
        rule = self._settings.rule
        limit = self._settings.max_candidates
        raise_it = f"The limit, max_candidates={limit}, can be raised."
        # Chance candidates of k rays grow as the tolerance, or the voxel, to the power 2k - 3.
        power = 1 / (2 * search.size - 3)
        if isinstance(rule, SharedVoxel):
            factor = (BUDGET.advised_margin * load / limit) ** power
            finer = tuple(min(int(cells * factor) + 1, MOST_DIVISIONS) for cells in rule.divisions)
            return (
                f"divisions={rule.divisions} would give about {load:.0e} candidates or more; try "
                f"divisions={finer}. {raise_it}"
            )
        spacing = ray_spacing(self._frame)
        radius = np.linalg.norm(self._settings.box.half)
        if (
            max(rule.tolerance, spacing / BUDGET.resolved_spacing)
            < BUDGET.finest_tolerance * radius
        ):
            return (
                f"the volume is too large for rays that are {spacing:.2g} apart, which the search "
                "cannot tell from each other at that scale: shrink it to where the particles "
                f"are. {raise_it}"
            )
        wanted = min(limit, BUDGET.advised_per_ray * len(self._frame)) / BUDGET.advised_margin
        smaller = min(rule.tolerance * (wanted / load) ** power, spacing / BUDGET.widest_advice)
        return (
            f"tolerance={rule.tolerance:g} would give about {load:.0e} candidates of "
            f"{search.size} rays; rays are about {spacing:.2g} apart, so try "
            f"tolerance={smaller:.2g}. {raise_it}"
        )


def ray_spacing(frame: OrderedFrame) -> float:
    """The median distance between neighbouring rays of the largest camera, near the volume's
    centre.
    """
    camera = np.diff(frame.starts).argmax()
    feet = frame.rays[frame.starts[camera] : frame.starts[camera + 1], :3]
    nearest = []
    for foot in feet[:: sample_step(len(feet), BUDGET.spacing_sample)]:
        gaps = np.linalg.norm(feet - foot, axis=1)
        nearest.append(gaps[gaps > 0].min(initial=np.inf))
    return float(np.median(nearest))
