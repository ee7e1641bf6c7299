"""The first true matches, when the cameras may be off by more than the particles' spacing.

Within a small box each camera is off by nearly one shift. So among all candidates at a wide tolerance, the true
ones have nearly the same residuals, while those of the ghosts are spread evenly.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..errors import TooManyCandidates
from .fit import Problem, Solution, Tuples
from .peaks import find_peak, is_ridge
from .scene import Scene

REACHES = (0.012, 0.035, 0.1)  # of the views' radius; the first is about 4 px on a sensor of a megapixel
FIRST_PARTICLES = 80  # that the first box would hold, if the region were full
MOST_IN_A_BOX = 300_000
MOST_IN_ALL = 5_000_000  # candidates
COST_OF_A_SEARCH = 400  # in candidates
BRIGHTEST = 10_000  # rays of a camera; from fewer, as many bright ones are taken as from this


@dataclass(frozen=True, eq=False)
class Seed:
    columns: Sequence[int]
    box: Array
    shifts: Array  # (len(columns), 2)
    noise: float
    chosen: list[Array] | None = None  # each frame's rows, if only the brightest took part


def seeds(scene: Scene, columns: Sequence[int]) -> Iterator[Seed]:
    """Among these cameras. Cheap and likely attempts come first, and the work is bounded."""
    spent = 0
    spacing = float(np.median(scene.spacing[list(columns)]))
    reaches = [share * scene.radius for share in REACHES]
    reaches = [0.4 * spacing] * (spacing < reaches[0]) + reaches
    starts = list(_starts(scene, columns))
    choices = [*_brightest(scene, 12), *_brightest(scene, 40), None]
    attempts = itertools.product(enumerate(reaches), enumerate(starts), choices)
    for (_, reach), (_, (centre, group)), chosen in sorted(attempts, key=lambda each: 2 * each[0][0] + each[1][0]):
        if chosen is not None and reach < REACHES[0] * scene.radius:
            continue
        rays = sum(map(len, scene.frames if chosen is None else chosen)) / len(scene.filled)
        half = max(scene.radius * (FIRST_PARTICLES / rays) ** (1 / 3), 2 * reach)
        while spent < MOST_IN_ALL:
            box = box_about(centre, half, scene.region.box)
            try:
                tuples = _candidates(scene, chosen, group, box, reach)
            except TooManyCandidates:
                spent += MOST_IN_A_BOX
                break
            spent += len(tuples) + COST_OF_A_SEARCH * len(scene.frames) + int(rays) // 4
            if seed := _seed_in(scene, tuples, group, box, reach):
                yield replace(seed, chosen=chosen)
                break
            if len(tuples) > MOST_IN_A_BOX / 4 or (box == scene.region.box).all():
                break
            half *= 1.6 if len(tuples) > 1000 else 2.5


def box_about(centre: Array, half: float, within: Array) -> Array:
    return np.clip(centre[:, None] + [-half, half], within[:, :1], within[:, 1:])


def _starts(scene: Scene, columns: Sequence[int]) -> Iterator[tuple[Array, tuple[int, ...]]]:
    """Places to look at, each with up to four cameras that see it. Triples get round one bad camera."""
    seen = scene.region.seen[:, list(columns)]
    least = min(scene.needed, 3)
    patterns, inverse, counts = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
    ranks = np.argsort(-counts * 3.0 ** patterns.sum(axis=1).clip(0, 5), kind="stable")
    later = []
    for rank, index in enumerate([each for each in ranks if patterns[each].sum() >= least][:3]):
        points = scene.region.points[inverse.ravel() == index]
        cameras = np.array(columns)[patterns[index]].tolist()
        centre = np.median(points, axis=0)
        group = tuple(cameras[:: max(1, len(cameras) // 4)][:4])
        yield centre, group
        if not rank:
            later += [(centre, tuple(cameras[-4:]))] * (len(cameras) > 4)
            later += [(centre, triple) for triple in itertools.combinations(group, 3) if len(group) == 4]
            later += [(centre, group[:2]), (centre, group[-2:])] * (least == 2 < len(group))
            axis = np.linalg.eigh(np.cov(points.T, ddof=0))[1][:, 2]
            later += [
                (np.median(points[sign * (points - centre) @ axis >= 0], axis=0), group)
                for sign in (1, -1)
                if len(points) > 20
            ]
            yield from later


def _brightest(scene: Scene, one_in: int) -> Iterator[list[Array]]:
    """Per frame, the rows of the brightest rays, where sizes tell and those are a small part."""
    chosen = []
    for rays in scene.all_frames:
        if rays.sizes is None or not np.nanstd(np.append(rays.sizes, rays.sizes[:1])) > 0:
            return
        own = [np.flatnonzero(rays._columns == column) for column in scene.filled]
        chosen.append(
            np.concatenate(
                [
                    rows[np.argsort(-rays.sizes[rows], kind="stable")[: max(BRIGHTEST, len(rows)) // one_in]]
                    for rows in own
                ]
            )
        )
    if sum(map(len, chosen)) < sum(map(len, scene.all_frames)) / 3:
        yield chosen


def _candidates(scene: Scene, chosen: list[Array] | None, group: Sequence[int], box: Array, reach: float) -> Tuples:
    found = []
    for rows, _ in scene.search_frames(
        chosen, None, group, scene.settings(box, reach, len(group), MOST_IN_A_BOX), every=True
    ):
        found.append(rows)
        if sum(map(len, found)) > MOST_IN_A_BOX:
            break
    return scene.tuples(found)


def _seed_in(scene: Scene, tuples: Tuples, group: Sequence[int], box: Array, reach: float) -> Seed | None:
    if len(tuples) < 4:
        return None
    columns = list(group)
    size = len(group)
    own = Tuples(tuples.frames, tuples.rows[:, columns], tuples.places[:, columns], tuples.slopes[:, columns])
    views = [scene.views[column] for column in columns]
    parts = [
        Problem(own.take(slice(first, first + 20_000)), views).triangulate(np.ones(size))
        for first in range(0, len(own), 20_000)
    ]
    points = np.vstack([each[0] for each in parts])
    residuals = np.vstack([each[1].reshape(-1, 2 * size) for each in parts])
    basis = np.linalg.eigh(residuals.T @ residuals)[1][:, 3:]  # fitting a point has removed three dimensions
    trials = np.random.default_rng(0).uniform(-1, 1, (20_000, 2 * size - 3)) * np.sqrt(size)
    admitted = (np.square(trials @ basis.T).reshape(-1, size, 2).sum(axis=2) <= 1).all(axis=1).mean()
    peak = find_peak(residuals @ basis, points, reach, admitted * (2 * np.sqrt(size) * reach) ** (2 * size - 3))
    # Cameras that agree make a ridge with the stray rays of one more, which runs along that camera's shifts.
    if not peak or (size > 2 and any(is_ridge(peak, residuals @ basis, own) for own in basis.reshape(size, 2, -1))):
        return None
    return Seed(group, box, -(basis @ peak.centre).reshape(size, 2), peak.spread)


def find_shift(
    scene: Scene, column: int, tuples: Tuples, solution: Solution, trusted: Array
) -> tuple[Array, float] | None:
    """The shift and the noise of one more camera, from where its rays pass the others' points."""
    view = scene.views[column]
    rows = np.flatnonzero(trusted)
    local = (solution.points[rows] - view.origin) @ view.axes.T
    reach = float(np.clip(7 * scene.spacing[column], 0.03 * view.radius, 0.12 * view.radius))
    sample = np.vstack([scene.seen_by(frame, column) for frame in range(len(scene.frames))])
    sample = sample[:: len(sample) // 500 + 1]
    places = sample[:, :2] + sample[:, 2:] * local[:: len(local) // 3000 + 1, None, 2:]
    rows, local = (each[:: len(local) // 3000 + 1] for each in (rows, local))
    gaps = np.square(places - local[:, None, :2]).sum(axis=2).min(axis=1, initial=np.inf)
    visible = np.flatnonzero(gaps < max(reach, 2 * view.radius / np.sqrt(len(sample) + 1)) ** 2)
    if len(visible) < 4:
        return None
    near = visible[np.linalg.norm(local[visible] - np.median(local[visible], axis=0), axis=1).argsort()[:300]]
    residuals = []
    points = []
    for frame in np.unique(tuples.frames[rows[near]]).tolist():
        rays = scene.seen_by(frame, column).T.copy()
        for point in local[near[tuples.frames[rows[near]] == frame]]:
            offsets = rays[:2] + rays[2:] * point[2] - point[:2, None]
            residuals.append(offsets[:, np.square(offsets).sum(axis=0) < reach**2].T)
            points.append(np.broadcast_to(point, (len(residuals[-1]), 3)))
    peak = find_peak(np.vstack(residuals), np.vstack(points), reach, np.pi * reach**2)
    return (-peak.centre, peak.spread) if peak and peak.excess > 0.1 * len(near) else None
