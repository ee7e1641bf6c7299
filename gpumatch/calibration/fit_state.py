"""A self-calibration as far as it has come, and its one step: match with it, and fit it again."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..advice import CROP_ORIGIN, WRONG_IMAGES, Message
from ..checks import Array
from ..errors import GpumatchError
from ..matching.chance import control_displacement
from ..progress import report
from .adjustment import Adjustment, RayTuples, Triangulation, richest_model
from .sampled_frames import Found, SampledFrames
from .views import TERMS
from .weights import learn_noise, particle_probabilities, robust_weights


@dataclass(frozen=True)
class FitParameters:
    """How the tolerance is set, and how often the fit is repeated between two searches."""

    width: float = 4.5  # a tolerance over the noise, which keeps nearly all particles
    least_width: float = 2.5  # the same in a crowd, where keeping most must do
    most_width: float = 1000  # for rays with no noise at all
    crowd_tolerance: float = 0.35  # of the rays' spacing; a wider one gives mostly ghosts
    # Of the spacing; it lets in few ghosts, so it is always granted.
    harmless_tolerance: float = 0.12
    harmless_of_view: float = 0.01  # of the view's radius: the most that is granted so
    harmless_for_pairs: float = 4  # times narrower, as pairs meet by chance far more often
    crowded: float = 0.2  # a tolerance over the spacing, from which most triples are ghosts
    shared_by_all: float = 0.3  # of the region; if four cameras see so much, a crowd needs all four
    usual_size_quantile: float = 0.4  # of the particles' numbers of rays, so that most reach it
    trusted: float = 0.5  # of the highest probability
    most_entries: int = 45_000  # tuples times cameras; more cost time, and add no accuracy
    most_fits: int = 8  # between two searches
    steady_noise: float = 0.03  # the change in its logarithm at which the fits stop
    least_noise: float = 1e-7  # of the view's radius; rays from float32 are no better
    most_searches: int = 7  # of one box
    falling_noise: float = 0.93  # the ratio below which another search is worth it
    moving_quantile: float = 0.8  # of the disparities' changes, which leaves out the ghosts'
    cells: int = 12  # per radius, of the pattern that holds tuples out; far finer than a cubic
    cell_offset: float = 0.31  # so that no cell's face lies in a plane of the scene's own
    held_out_parts: int = 4  # one in so many cells is held out


FIT = FitParameters()

NOT_FOUND = Message(
    "the cameras' rays meet no more often than by chance, even when each camera may be off by "
    f"several pixels. Check the calibration, and look for {WRONG_IMAGES}.",
    CROP_ORIGIN,
)


class NothingFound(GpumatchError):
    """A search has given no tuple that could be a particle."""


class CalibrationFit:
    """What is known so far. A part of space is held out of every fit, for cross-validation."""

    # These four are of the last search.
    tuples: RayTuples
    adjustment: Adjustment
    triangulation: Triangulation
    probabilities: Array  # per tuple, of being a particle

    def __init__(self, sample: SampledFrames) -> None:
        self.sample = sample
        self.box = sample.region.box  # (3, 2), in which the fit holds
        self.coefficients = np.zeros((len(sample.rig), 2, TERMS))
        self.noise = np.ones(len(sample.rig))  # per camera and axis
        # The cameras that are known to see the same particles as others.
        self.columns: list[int] = []
        self.brightest: list[Array] | None = None  # each frame's rows, while only those are matched
        self.size = 3  # of the smallest tuples

    def copy(self) -> "CalibrationFit":
        """A fit that can be changed, and dropped if the change proves false."""
        other = copy.copy(self)
        other.coefficients = self.coefficients.copy()
        other.noise = self.noise.copy()
        other.columns = list(self.columns)
        return other

    @property
    def unseen_cameras(self) -> list[int]:
        """The cameras that have rays, but share no particles with the others so far."""
        return [column for column in self.sample.filled if column not in self.columns]

    @property
    def tolerances(self) -> Array:
        """(cameras,): wider than the noise needs, where that lets in few ghosts."""
        spacing = self.sample.spacing[self.columns]
        noise = self.noise[self.columns]
        harmless = min(
            FIT.harmless_tolerance * float(spacing.min()), FIT.harmless_of_view * self.sample.radius
        )
        harmless_width = harmless / noise.min()
        if self.size == 2:
            harmless_width /= FIT.harmless_for_pairs
        crowd_width = FIT.crowd_tolerance * float((spacing / noise).min())
        needed_width = min(FIT.width, max(crowd_width, FIT.least_width))
        width = max(needed_width, min(harmless_width, FIT.most_width))
        return self.noise.clip(noise.min(), noise.max()) * width

    @property
    def strict_tolerances(self) -> Array:
        """(cameras,): no wider than the noise needs."""
        return np.minimum(self.tolerances, FIT.width * self.noise)

    @property
    def crowded(self) -> bool:
        """Whether most triples within the tolerances are ghosts."""
        return bool((self.tolerances / self.sample.spacing)[self.columns].min() > FIT.crowded)

    @property
    def trusted(self) -> Array:
        """(tuples,): which are probably particles."""
        return self.probabilities > FIT.trusted * self.probabilities.max()

    @property
    def rays_of_particles(self) -> Array:
        """(tuples, cameras): which rays belong to the trusted tuples."""
        return self.adjustment.present & self.trusted[:, None]

    @property
    def usual_size(self) -> int:
        """How many cameras see most particles, up to the four that leave few ghosts."""
        sizes = self.adjustment.present.sum(axis=1)[self.trusted]
        return min(int(np.quantile(sizes, FIT.usual_size_quantile)), 4)

    def is_held_out(self, points: Array) -> Array:
        """(n,): which of (n, 3) points lie in the cells that no fit uses."""
        places = (points - self.sample.views[0].origin) * (FIT.cells / self.sample.radius)
        cells = np.floor(places + FIT.cell_offset).astype(np.int64)
        return cells @ [1, 2, 3] % FIT.held_out_parts == 0

    def _search(
        self, box: Array, tolerances: Array, size: int, displacement: float = 0
    ) -> Iterator[Found]:
        """Each frame's tuples.

        With few cameras these are all candidates, since choosing among them would favour the
        present fit.
        """
        settings = self.sample.settings(box, tolerances, size)
        return self.sample.search_frames(
            self.columns,
            settings,
            every=len(self.columns) == size,
            chosen=self.brightest,
            coefficients=self.coefficients,
            displacement=displacement,
        )

    def points_and_control(self) -> tuple[list[Array], list[Array]]:
        """Each frame's points under strict demands, and those that chance alone gives."""
        tolerances = self.strict_tolerances
        size = self.usual_size
        real = self._search(self.box, tolerances, size)
        chance = self._search(
            self.box, tolerances, size, control_displacement(size) * tolerances.max()
        )
        return [each.points for each in real], [each.points for each in chance]

    def _size_to_search(self) -> int:
        """The fewest rays that a tuple needs.

        In a crowd, most triples are ghosts.

        Four cameras that share a view are then all required.
        """
        if self.crowded and len(self.columns) == 4:
            seen_by_all = self.sample.region.seen[:, self.columns].all(axis=1)
            if seen_by_all.mean() > FIT.shared_by_all:
                return 4
        return self.size

    def match_and_fit(self, box: Array, *, is_final: bool = False) -> None:
        """Match the corrected rays in a box, then weigh the tuples and fit them in turns.

        The final tuples are drawn from all frames. Until then, the first that have enough will do.
        """
        covered = np.prod(np.diff(box) / np.diff(self.sample.region.box))
        report(
            f"fitting {len(self.columns)} cameras to the particles in {covered:.0%} of the region"
        )
        tolerances = self.tolerances
        most = FIT.most_entries // len(self.noise)
        rows = []
        for found in self._search(box, tolerances, self._size_to_search()):
            rows.append(found.rows)
            if sum(map(len, rows)) >= most and not is_final:
                break
        tuples = self.sample.tuples(rows)
        if not len(tuples):
            raise NothingFound(NOT_FOUND)
        self.tuples = tuples.take(np.sort(np.random.default_rng(0).permutation(len(tuples))[:most]))
        self.adjustment = Adjustment(self.tuples, self.sample.views)
        self._weigh(tolerances)
        for done in range(FIT.most_fits):
            before = self.noise
            self._fit()
            self._weigh(tolerances)
            if done and np.abs(np.log(self.noise / before)).max() < FIT.steady_noise:
                break

    def _weigh(self, tolerances: Array) -> None:
        """Triangulate the tuples, and tell the particles from the ghosts."""
        self.triangulation = self.adjustment.triangulate(self.coefficients, self.noise)
        width = float(np.median((tolerances / self.noise)[self.columns]))
        self.probabilities = particle_probabilities(self.triangulation, width)
        if not self.probabilities.max() > 0:
            raise NothingFound(NOT_FOUND)

    def _fit(self) -> None:
        """Fit the coefficients and the noise to the weighted tuples."""
        points = self.triangulation.points
        weights = robust_weights(self.triangulation, self.probabilities)
        model = richest_model(self.probabilities.sum())
        self.coefficients = self.adjustment.fit(
            points, weights * ~self.is_held_out(points), self.noise, model
        )
        least = FIT.least_noise * self.sample.radius
        self.noise = learn_noise(self.triangulation, weights, self.noise, least, model)

    def converge(self, box: Array, steady: float, *, is_final: bool = False) -> None:
        """Match and fit until the noise stops falling, and disparities change by under ``steady``
        times it.

        The rays themselves never come to rest, since a warp of space fits equally well.
        """
        for _ in range(FIT.most_searches):
            noise_before = self.noise
            coefficients_before = self.coefficients
            self.match_and_fit(box, is_final=is_final)
            before = self.adjustment.triangulate(coefficients_before, self.noise)
            changes = (
                np.linalg.norm(self.triangulation.disparities - before.disparities, axis=2)
                / self.noise
            )
            noise_is_steady = (self.noise / noise_before)[self.columns].min() > FIT.falling_noise
            if noise_is_steady and np.quantile(changes.max(axis=1), FIT.moving_quantile) < steady:
                break
