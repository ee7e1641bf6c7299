"""The first true matches, when the cameras may be off by more than the particles' spacing.

Within a small box each camera is off by nearly one shift. So among all candidates at a wide
tolerance, the true ones make a disparity peak, while the ghosts' disparities are spread evenly.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..errors import TooManyCandidates
from ..progress import report
from ..rays import rows_of_camera
from .adjustment import Adjustment, RayTuples
from .disparity_peaks import PEAKS, find_peak, is_ridge
from .sampled_frames import SampledFrames
from .views import View


@dataclass(frozen=True)
class SeedParameters:
    """Which searches are tried, and how much they may cost. Costs are in candidates."""

    # Tolerances, as shares of the views' radius. The first is about 4 px on a sensor of a
    # megapixel.
    reaches: tuple[float, ...] = (0.012, 0.035, 0.1)
    reach_in_a_crowd: float = 0.4  # of the spacing; tried first where even the first reach is wider
    reach_costs: int = 2  # starts, in the order of attempts: a wider reach is that much dearer
    first_particles: int = 80  # that the first box would hold, if the region were full
    most_in_a_box: int = 300_000
    most_in_all: int = 5_000_000  # a few seconds' worth
    cost_of_a_search: int = 400  # in one frame, however small
    rays_per_cost: int = 4  # of a camera, for ordering and culling them
    widening: float = 1.6  # of a box with no peak, which gives four times the candidates
    widening_if_empty: float = 2.5  # of one that has fewer than nearly_empty
    nearly_empty: int = 1000
    brightest_one_in: tuple[int, ...] = (12, 40)  # rays; the fewer, the wider a reach they bear
    brightest_of: int = 10_000  # rays of a camera; from fewer, as many bright ones are taken
    brightest_at_most: int = 3  # one in so many, or else they are no sparser than all
    groups: int = 3  # of cameras that share a view, which are tried
    camera_worth: float = 3  # times the shared points, in ranking the groups
    most_cameras_of_worth: int = 5
    points_to_halve: int = 20  # of the region, to try its two ends as well as its middle
    triangulated_at_once: int = 20_000  # tuples, to bound the memory
    volume_trials: int = 20_000  # random disparities, for the admitted volume within a few percent


SEEDS = SeedParameters()


@dataclass(frozen=True, eq=False)
class Seed:
    """Some cameras' shifts in a small box."""

    columns: Sequence[int]
    box: Array  # (3, 2)
    shifts: Array  # (len(columns), 2)
    noise: float
    brightest: list[Array] | None  # each frame's rows, if only those took part


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where and how a seed is sought."""

    centre: Array
    group: tuple[int, ...]  # of cameras
    reach: float
    brightest: list[Array] | None


def find_seeds(sample: SampledFrames, columns: Sequence[int]) -> Iterator[Seed]:
    """Among these cameras.

    Each attempt's box grows until it shows a peak, and the work is bounded.
    """
    spent = 0
    for attempt in _attempts(sample, columns):
        searched = sample.frames if attempt.brightest is None else attempt.brightest
        rays = sum(map(len, searched)) / len(sample.filled)
        half = max(sample.radius * (SEEDS.first_particles / rays) ** (1 / 3), 2 * attempt.reach)
        while spent < SEEDS.most_in_all:
            report(
                f"seeking a disparity peak: {spent / SEEDS.most_in_all:.0%} of the most that is "
                "tried"
            )
            box = box_about(attempt.centre, half, sample.region.box)
            try:
                tuples = _candidates(sample, attempt, box)
            except TooManyCandidates:
                spent += SEEDS.most_in_a_box
                break
            spent += (
                len(tuples)
                + SEEDS.cost_of_a_search * len(sample.frames)
                + int(rays) // SEEDS.rays_per_cost
            )
            if seed := _seed_in(sample, attempt, box, tuples):
                yield seed
                break
            next_would_be_too_full = len(tuples) > SEEDS.most_in_a_box / 4
            if next_would_be_too_full or (box == sample.region.box).all():
                break
            half *= SEEDS.widening if len(tuples) > SEEDS.nearly_empty else SEEDS.widening_if_empty


def box_about(centre: Array, half: float, within: Array) -> Array:
    """(3, 2): the part of a cube that lies within another box."""
    return np.clip(centre[:, None] + [-half, half], within[:, :1], within[:, 1:])


def _attempts(sample: SampledFrames, columns: Sequence[int]) -> list[Attempt]:
    """Cheap and likely ones first."""
    spacing = float(np.median(sample.spacing[list(columns)]))
    reaches = [share * sample.radius for share in SEEDS.reaches]
    first_reach = reaches[0]
    if spacing < first_reach:
        reaches.insert(0, SEEDS.reach_in_a_crowd * spacing)
    starts = list(_starts(sample, columns))
    subsets = [rows for one_in in SEEDS.brightest_one_in if (rows := _brightest(sample, one_in))]

    ranked = []
    for reach_rank, reach in enumerate(reaches):
        for start_rank, (centre, group) in enumerate(starts):
            for brightest in [*subsets, None] if reach >= first_reach else [None]:
                rank = SEEDS.reach_costs * reach_rank + start_rank
                ranked.append((rank, Attempt(centre, group, reach, brightest)))
    return [attempt for _, attempt in sorted(ranked, key=lambda pair: pair[0])]


def _starts(
    sample: SampledFrames, columns: Sequence[int]
) -> Iterator[tuple[Array, tuple[int, ...]]]:
    """Places to look at, each with up to four cameras that see it."""
    least = min(sample.needed, 3)
    seen = sample.region.seen[:, list(columns)]
    patterns, pattern_of_point, counts = np.unique(
        seen, axis=0, return_inverse=True, return_counts=True
    )
    sizes = patterns.sum(axis=1)
    worth = counts * float(SEEDS.camera_worth) ** sizes.clip(0, SEEDS.most_cameras_of_worth)
    best = [index for index in np.argsort(-worth, kind="stable") if sizes[index] >= least]
    for rank, index in enumerate(best[: SEEDS.groups]):
        points = sample.region.points[pattern_of_point.ravel() == index]
        cameras = np.array(columns)[patterns[index]].tolist()
        centre = np.median(points, axis=0)
        group = tuple(cameras[:: max(1, len(cameras) // 4)][:4])
        yield centre, group
        if rank == 0:
            yield from ((centre, other) for other in _other_groups(cameras, group, least))
            yield from ((end, group) for end in _ends_of(points, centre))


def _other_groups(
    cameras: list[int], group: tuple[int, ...], least: int
) -> Iterator[tuple[int, ...]]:
    """The groups of cameras that get round a bad one in the first group."""
    if len(cameras) > 4:
        yield tuple(cameras[-4:])
    if len(group) == 4:
        yield from itertools.combinations(group, 3)
    if least == 2 and len(group) > 2:
        yield group[:2]
        yield group[-2:]


def _ends_of(points: Array, centre: Array) -> Iterator[Array]:
    """The middles of both halves of a region, along its longest axis.

    Its own middle may be empty.
    """
    if len(points) > SEEDS.points_to_halve:
        axis = np.linalg.eigh(np.cov(points.T, ddof=0)).eigenvectors[:, 2]
        for sign in 1, -1:
            yield np.median(points[sign * (points - centre) @ axis >= 0], axis=0)


def _brightest(sample: SampledFrames, one_in: int) -> list[Array] | None:
    """Per frame, the rows of the brightest rays, where sizes tell and those are a small part."""
    chosen = []
    for rays in sample.all_frames:
        if rays.sizes is None or not np.nanstd(np.append(rays.sizes, rays.sizes[:1])) > 0:
            return None
        parts = []
        for column in sample.filled:
            rows = rows_of_camera(rays, column)
            count = max(SEEDS.brightest_of, len(rows)) // one_in
            parts.append(rows[np.argsort(-rays.sizes[rows], kind="stable")[:count]])
        chosen.append(np.concatenate(parts))
    if sum(map(len, chosen)) >= sum(map(len, sample.all_frames)) / SEEDS.brightest_at_most:
        return None
    return chosen


def _candidates(sample: SampledFrames, attempt: Attempt, box: Array) -> RayTuples:
    """All tuples of the attempt's cameras in a box, from as many frames as the limit allows."""
    settings = sample.settings(box, attempt.reach, len(attempt.group), SEEDS.most_in_a_box)
    rows = []
    for found in sample.search_frames(
        attempt.group, settings, every=True, chosen=attempt.brightest
    ):
        rows.append(found.rows)
        if sum(map(len, rows)) > SEEDS.most_in_a_box:
            break
    return sample.tuples(rows)


def _seed_in(sample: SampledFrames, attempt: Attempt, box: Array, tuples: RayTuples) -> Seed | None:
    """The shifts that the candidates' disparity peak shows, if they have one."""
    if len(tuples) < PEAKS.fewest:
        return None
    size = len(attempt.group)
    views = [sample.views[column] for column in attempt.group]
    points, disparities = _triangulate(tuples.of_cameras(list(attempt.group)), views)
    # Fitting a point has removed three dimensions.
    basis = np.linalg.eigh(disparities.T @ disparities).eigenvectors[:, 3:]
    reduced = disparities @ basis
    peak = find_peak(reduced, points, attempt.reach, _admitted_volume(basis, attempt.reach))
    if not peak:
        return None
    # Cameras that agree make a ridge with the stray rays of one more, which runs along that
    # camera's shifts.
    if size > 2 and any(is_ridge(peak, reduced, shifts) for shifts in basis.reshape(size, 2, -1)):
        return None
    return Seed(
        attempt.group, box, -(basis @ peak.centre).reshape(size, 2), peak.spread, attempt.brightest
    )


def _triangulate(tuples: RayTuples, views: Sequence[View]) -> tuple[Array, Array]:
    """The (n, 3) points and (n, 2 cameras) disparities."""
    points = []
    disparities = []
    for first in range(0, len(tuples), SEEDS.triangulated_at_once):
        part = tuples.take(slice(first, first + SEEDS.triangulated_at_once))
        own_points, own_disparities = Adjustment(part, views).uncorrected(np.ones(len(views)))
        points.append(own_points)
        disparities.append(own_disparities.reshape(len(part), -1))
    return np.vstack(points), np.vstack(disparities)


def _admitted_volume(basis: Array, reach: float) -> float:
    """The volume of the disparities, on a (2 cameras, d) basis, that keep all rays in reach.

    By Monte Carlo.
    """
    size = len(basis) // 2
    dimensions = basis.shape[1]
    trials = np.random.default_rng(0).uniform(-1, 1, (SEEDS.volume_trials, dimensions)) * np.sqrt(
        size
    )
    squares = np.square(trials @ basis.T).reshape(-1, size, 2).sum(axis=2)
    return (squares <= 1).all(axis=1).mean() * (2 * np.sqrt(size) * reach) ** dimensions
