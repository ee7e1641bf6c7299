"""From a seed to the whole volume: match, fit, widen the box, and bring in the other cameras."""

import itertools
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..checks import Array
from ..errors import GpumatchError, TooManyCandidates
from .fit import Problem, Solution, Tuples, chances, learn_noise, order_for, robust
from .scene import Scene, aside_for
from .seed import Seed, box_about, find_shift, seeds
from .views import TERMS
from .volume import occupied

WIDTH = 4.5  # a tolerance, over the noise
GROWTH = 1.7
SLOW_GROWTH = 1.3
MOST_SEEDS = 4
CROWDED = 0.2  # a tolerance, over the spacing
SUSPECT = 1.3  # a camera's noise in a seed, over that of the next
MOST_SEARCHES = 7  # of one box
MOST_ROUNDS = 8  # of weighing and fitting, between two searches
MOST_ENTRIES = 45_000  # tuples times cameras, in a fit
CELLS = 12  # per radius, of the pattern that holds tuples out

NOT_FOUND = (
    "the cameras' rays meet no more often than by chance, even when each camera may be off by several pixels. Check "
    "that the cameras are in the right order, that pixels are column then row, that the frames of all cameras were "
    "taken at the same time, and the calibration"
)


class NothingFound(GpumatchError):
    """A search has given no tuple at all."""


class Survey:
    """What is known so far. A quarter of space is held out of every fit, to judge the result by."""

    tuples: Tuples
    problem: Problem
    solution: Solution
    chance: Array  # per tuple, of being a particle
    compared: tuple[list[Array], list[Array]]  # the last result of beside_chance

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.box = scene.region.box
        self.coefficients = np.zeros((len(scene.rig), 2, TERMS))
        self.noise = np.ones(len(scene.rig))
        self.columns: list[int] = []  # the cameras that are known to see the same particles as others
        self._chosen: list[Array] | None = None
        self.size = 3  # of the smallest tuples
        while len(left := [column for column in scene.filled if column not in self.columns]) >= min(scene.needed, 3):
            if not any(map(self._try, itertools.islice(seeds(scene, left), MOST_SEEDS))):
                break
        if not self.columns:
            if scene.region.endless:
                raise GpumatchError(
                    "the cameras' views overlap at every depth, and no particles were found in so deep a space: "
                    "give a volume (--volume)"
                )
            hint = ". If fewer cameras see each particle, lower min_cameras (--min-cameras)" * (
                len(scene.rig) > 2 < scene.needed
            )
            raise GpumatchError(NOT_FOUND + hint)
        self.box = occupied(*self.compared, self.box, float(self.tolerances.max()))
        self.refine(self.box)
        self._settle(self.box, calm=0.3)

    @property
    def tolerances(self) -> Array:
        """Wider than the noise needs, where that lets in few ghosts."""
        spacing = self.scene.spacing
        active = self.noise[self.columns]
        harmless = min(0.12 * float(spacing[self.columns].min()), 0.01 * self.scene.radius) / active.min()
        harmless /= 4 if self.size == 2 else 1
        crowded = 0.35 * float((spacing / self.noise)[self.columns].min())
        return self.noise.clip(active.min(), active.max()) * max(min(WIDTH, max(crowded, 2.5)), min(harmless, 1000))

    @property
    def crowded(self) -> bool:
        return bool((self.tolerances / self.scene.spacing)[self.columns].min() > CROWDED)

    def is_held_out(self, points: Array) -> Array:
        cells = np.floor((points - self.scene.views[0].origin) * (CELLS / self.scene.radius) + 0.31).astype(np.int64)
        return cells @ [1, 2, 3] % 4 == 0

    def _search(self, box: Array, tolerances: Array, size: int, aside: float = 0) -> list[tuple[Array, Array]]:
        """Each frame's rows and points.

        With few cameras these are all candidates, since choosing among them would favour the present fit.
        """
        settings = self.scene.settings(box, tolerances, size)
        every = len(self.columns) == size
        return list(self.scene.search_frames(self._chosen, self.coefficients, self.columns, settings, every, aside))

    def beside_chance(self, box: Array) -> tuple[list[Array], list[Array]]:
        """Each frame's points under strict demands, and those when the cameras are moved aside."""
        tolerances = np.minimum(self.tolerances, WIDTH * self.noise)
        size = self.usual_size
        real, chance = (self._search(box, tolerances, size, aside) for aside in (0, aside_for(size) * tolerances.max()))
        return [points for _, points in real], [points for _, points in chance]

    @property
    def trusted(self) -> Array:
        """Which tuples are probably particles."""
        return self.chance > 0.5 * self.chance.max()

    def refine(self, box: Array) -> None:
        tolerances = self.tolerances
        # In a crowd, most triples are ghosts. Four cameras that share a view are then all required.
        size = (
            4
            if self.crowded
            and len(self.columns) == 4
            and self.scene.region.seen[:, self.columns].all(axis=1).mean() > 0.3
            else self.size
        )
        tuples = self.scene.tuples([rows for rows, _ in self._search(box, tolerances, size)])
        if not len(tuples):
            raise NothingFound(NOT_FOUND)
        some = np.sort(np.random.default_rng(0).permutation(len(tuples))[: MOST_ENTRIES // len(self.noise)])
        self.tuples = tuples.take(some)
        self.problem = Problem(self.tuples, self.scene.views)
        settled = False
        for done in range(MOST_ROUNDS + 1):
            self.solution = self.problem.solve(self.coefficients, self.noise)
            self.chance = chances(self.solution, float(np.median((tolerances / self.noise)[self.columns])))
            if settled or done == MOST_ROUNDS:
                break
            weights = robust(self.solution, self.chance)
            before = self.noise
            fitted = weights * ~self.is_held_out(self.solution.points)
            self.coefficients = self.problem.coefficients(
                self.solution, fitted, self.noise, order := order_for(self.chance.sum())
            )
            self.noise = learn_noise(self.solution, weights, self.noise, 1e-7 * self.scene.radius, order)
            settled = done > 0 and np.abs(np.log(self.noise / before)).max() < 0.03

    @property
    def usual_size(self) -> int:
        """How many cameras see most particles, up to the four that leave few ghosts."""
        return min(int(np.quantile(self.problem.present.sum(axis=1)[self.trusted], 0.4)), 4)

    def _settle(self, box: Array, calm: float = 0.55) -> None:
        """Refine until the noise stops falling, and the residuals change by less than ``calm`` times it.

        The rays themselves never come to rest, since a warp of space fits equally well.
        """
        for _ in range(MOST_SEARCHES):
            noise = self.noise
            coefficients = self.coefficients
            self.refine(box)
            change = self.solution.residuals - self.problem.solve(coefficients, self.noise).residuals
            moves = np.linalg.norm(change, axis=2) / self.noise
            if (self.noise / noise)[self.columns].min() > 0.93 and np.quantile(moves.max(axis=1), 0.8) < calm:
                break

    def _try(self, seed: Seed) -> bool:
        """Grow a seed. If it proves false, all is as before."""
        before = vars(self) | {"coefficients": self.coefficients.copy(), "noise": self.noise.copy()}
        with suppress(NothingFound, TooManyCandidates):
            self._grow(seed)
            if self.beats_chance():
                return True
        vars(self).update(before)
        return False

    def beats_chance(self) -> bool:
        """Whether the places that were held out have clearly more matches than chance gives."""
        self.compared = self.beside_chance(self.box)
        real, chance = map(np.vstack, self.compared)
        held = self.is_held_out(real).sum()
        by_chance = len(chance) / 4
        return bool(held > 1.03 * by_chance + 3 * np.sqrt(by_chance) + 1 or len(real) >= 10 * len(chance) + 4)

    def _grow(self, seed: Seed) -> None:
        earlier = self.columns
        region = self.scene.region.box
        kept = self.coefficients.copy()
        self.columns = list(seed.columns)
        self.size = min(self.size, len(seed.columns))
        self.coefficients[self.columns, :, 0] = seed.shifts
        self.noise[self.columns] = seed.noise
        if not earlier:
            self.noise[:] = seed.noise
        box = seed.box
        centre = seed.box.mean(axis=1)
        half = np.diff(seed.box).max() / 2
        self._chosen = seed.chosen  # the brightest are sparse, so they bear a wide tolerance while the fit is poor
        self._settle(box)
        if self._drop_a_hanger_on():
            self._settle(box)
        while True:
            added = self._add_cameras(earlier)
            if not added and (box == region).all():
                break
            if not added:  # in a crowd, ghosts would hold on to a wrong guess beyond the box
                half *= 10 if half > 2 * self.scene.radius else SLOW_GROWTH if self.crowded else GROWTH
            try:
                self._settle(wider := box_about(centre, half, region))
            except TooManyCandidates:
                break
            box = wider
        self.box = box if not earlier else region
        if self._chosen:
            self._chosen = None
            self.refine(self.box)
            while self._add_cameras(earlier):
                self.refine(self.box)
        self.coefficients[earlier] = kept[earlier]
        self.columns = sorted(earlier + self.columns)

    def _drop_a_hanger_on(self) -> bool:
        """In a slow flow, one camera's stray rays can make a peak with three that agree. It then only looks noisy.

        Such a camera must find its way back through ``find_shift``.
        """
        *others, noisiest = sorted(self.columns, key=lambda column: self.noise[column])
        if len(others) < 3 or self.noise[noisiest] < SUSPECT * self.noise[others[-1]]:
            return False
        self.columns.remove(noisiest)
        self.coefficients[noisiest] = 0
        return True

    def _add_cameras(self, others: Sequence[int]) -> bool:
        before = len(self.columns)
        for column in sorted(set(self.scene.filled) - {*self.columns, *others}):
            if found := find_shift(self.scene, column, self.tuples, self.solution, self.trusted):
                self.coefficients[column, :, 0] = found[0]
                self.noise[column] = max(0.7 * found[1], self.noise[self.columns].min())
                self.columns.append(column)
        return len(self.columns) > before
