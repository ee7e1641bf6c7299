"""Refuses a search that would explode, and says what to try instead.

A search that has run for a second is repeated on a random share p of its rays, which leaves p^k of the
candidates that have k rays. That predicts the total long before it is reached.
"""

import time
from dataclasses import replace

import numpy as np

from .errors import TooManyCandidates
from .frame import Candidates, Frame
from .rules import SharedVoxel
from .search import Backend, Search, Tally
from .settings import Settings

PATIENCE = 1.0  # seconds
LONG_LIST = 2**20  # tuples from one ray, which is reason enough not to wait
TUPLES_PER_CANDIDATE = 50  # how many fits the limit allows
ENOUGH = 2000  # candidates in a sample, for a prediction within a factor of two


class _SampleFull(Exception):
    pass


def _load(tally: Tally) -> float:
    return max(tally.counts["candidates"], tally.counts["tuples"] / TUPLES_PER_CANDIDATE)


class Budget:
    """Watches the searches of one frame. ``sampler`` must be free while they run."""

    def __init__(self, frame: Frame, settings: Settings, sampler: Backend) -> None:
        self._frame, self._settings, self._sampler = frame, settings, sampler

    def run(
        self, backend: Backend, size: int, chosen: np.ndarray, taken_by: np.ndarray | None, held: int
    ) -> tuple[Search, Candidates]:
        """Search, given that ``held`` candidates of this frame count against the limit already."""
        limit = self._settings.max_candidates
        deadline: float | None = time.monotonic() + PATIENCE

        def watch(tally: Tally) -> None:
            nonlocal deadline
            over = held + _load(tally) > limit or tally.counts["repeats"] > 4 * limit
            if over or (deadline and (time.monotonic() > deadline or tally.counts["list"] > LONG_LIST)):
                deadline = None
                load, from_fits = self._predict(search)
                if over or load > 2 * limit:
                    raise TooManyCandidates(
                        self._advice(search, max(load, held + _load(tally), limit), from_fits)
                    )

        search = Search(self._frame, self._settings, size, chosen, Tally(watch), taken_by)
        return search, backend.find(search)

    def _predict(self, search: Search) -> tuple[float, bool]:
        """The load of the whole search, or 0 if it is well within the limit; and whether failed fits make it."""

        def stop_early(tally: Tally) -> None:
            if (
                max(_load(tally), tally.counts["repeats"] / 50) > 100 * ENOUGH
                or tally.counts["list"] > LONG_LIST
            ):
                raise _SampleFull

        # Thinning turns a shared voxel's tuples into smaller ones, so only those of all cameras are counted.
        size = self._frame.cameras if isinstance(self._settings.rule, SharedVoxel) else search.size
        draws = np.random.default_rng(0).random(len(search.chosen))
        share = self._frame.cameras / max(len(draws), 1)
        while share < 0.6:
            tally = Tally(stop_early)
            sample = replace(search, size=size, chosen=search.chosen[draws < share], tally=tally)
            try:
                self._sampler.find(replace(sample, grids=[], seconds={}))
                load = _load(tally)
            except _SampleFull:
                load = 100 * ENOUGH
            if load >= ENOUGH:
                return load / share**size, 0 <= tally.counts["candidates"] < _load(tally) / 100
            if (2 * load + 10) / share**size < self._settings.max_candidates:
                break
            share *= max(1.25, 8 ** (1 / size))
        return 0, False

    def _advice(self, search: Search, load: float, from_fits: bool) -> str:
        rule, limit = self._settings.rule, self._settings.max_candidates
        raise_it = f"The limit, max_candidates={limit}, can be raised."
        if isinstance(rule, SharedVoxel):
            finer = (4 * load / limit) ** (1 / max(1, 2 * search.size - 3))
            return (
                f"divisions={rule.divisions} would give about {load:.0e} candidates or more; "
                f"try divisions={tuple(int(each * finer) + 1 for each in rule.divisions)}. {raise_it}"
            )
        spacing = ray_spacing(self._frame)
        if from_fits and rule.tolerance < 1e-5 * np.linalg.norm(self._settings.box.half):
            return (
                f"the volume is too large for rays this close together: about {load * TUPLES_PER_CANDIDATE:.0e} "
                f"tuples would be tried. Shrink it to where the particles are. {raise_it}"
            )
        # Chance candidates of k rays grow as the tolerance to the power 2k - 3.
        smaller = rule.tolerance * (min(limit, 20 * len(self._frame.rays)) / (4 * load)) ** (
            1 / (2 * search.size - 3)
        )
        return (
            f"tolerance={rule.tolerance:g} would give about {load:.0e} candidates of {search.size} rays; rays are "
            f"about {spacing:.2g} apart, so try tolerance={min(smaller, spacing / 3):.2g}. {raise_it}"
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
