"""Eight cameras around a Taylor–Couette gap."""

from functools import cache

import numpy as np
import pytest

import gpumatch
from gpumatch import Cylinder, Rays, SharedVoxel
from gpumatch.volumes import bounding_box

from .. import brute_force as brute
from ..helpers import altered

TOLERANCE = 0.012


class Gap:
    """Radii 0.5 and 1 and height 2, about a random axis or z.

    Works in the gap's own coordinates.
    """

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.turn = np.linalg.qr(random.normal(size=(3, 3)))[0] if seed else np.eye(3)
        self.start = random.normal(size=3)
        self.cylinder = Cylinder(self.start, self.start + 2 * self.turn[2], 1, 0.5)
        angles = random.uniform(0, 2 * np.pi, 30)
        radii = random.uniform(0.4, 1.1, 30)
        points = np.column_stack(
            [radii * np.cos(angles), radii * np.sin(angles), random.uniform(-0.1, 2.1, 30)]
        )
        views = []
        for angle in np.arange(8) * np.pi / 4:
            centre = np.array([5 * np.cos(angle), 5 * np.sin(angle), random.uniform(-2, 4)])
            # Hidden ones too: the matcher must refuse them.
            seen = points + random.normal(0, 0.003, points.shape)
            views.append((centre @ self.turn + self.start, (seen - centre) @ self.turn))
        self.rays = Rays.from_cameras(views)
        self.stops = np.array([self.march(*line) for line in zip(*brute.lines(self.rays))])

    def local(self, points):
        x, y, z = ((points - self.start) @ self.turn.T).T
        return np.hypot(x, y), z

    def march(self, origin, direction):
        """Where a ray enters the inner cylinder, found by ever smaller steps."""
        low = 0
        high = 12
        for _ in range(3):
            steps = np.linspace(low, high, 5000)
            radius, height = self.local(origin + steps[:, None] * direction)
            solid = (radius < 0.5) & (height > 0) & (height < 2)
            if not solid.any():
                return np.inf
            low = steps[solid.argmax() - 1]
            high = steps[solid.argmax()]
        return low

    def allows(self, rows, point):
        radius, height = self.local(point)
        origins, directions = (each[list(rows)] for each in brute.lines(self.rays))
        visible = (((point - origins) * directions).sum(axis=1) <= self.stops[list(rows)]).all()
        return 0.5 <= radius <= 1 and 0 <= height <= 2 and visible


@cache
def under_tolerance(seed):
    gap = Gap(seed)
    return gap, brute.select(brute.tolerance_candidates(gap.rays, gap.allows, TOLERANCE, 3))


@pytest.mark.parametrize("seed", range(3))
def test_tolerance_rule(backend, seed):
    gap, expected = under_tolerance(seed)
    matches = gpumatch.match(gap.rays, gap.cylinder, TOLERANCE, backend=backend)
    brute.assert_same(matches, expected)
    assert len(matches) > 12
    assert (matches.rays >= 0).sum(axis=1).mean() < 7


@pytest.mark.parametrize("seed", range(2))
def test_shared_voxel_rule(backend, seed):
    gap = under_tolerance(seed)[0]
    rule = SharedVoxel(TOLERANCE, 20, [(0, 0, 1)])
    box = bounding_box(gap.cylinder)
    volume = np.transpose([box.lower, box.upper])
    tuples, visits = brute.shared_voxel_tuples(
        gap.rays, volume, rule.divisions, [(0, 0, 1)], 3, gap.stops
    )
    candidates = [
        each
        for each in brute.fitted(gap.rays, tuples, max_error=TOLERANCE)
        if gap.allows(*each[:2])
    ]
    matches = gpumatch.match(gap.rays, gap.cylinder, rule=rule, backend=backend)
    assert len(matches) > 8
    assert (matches.stats.visits, matches.stats.candidates) == (visits, len(tuples))
    brute.assert_same(matches, brute.select(candidates, meet_once=False))


def test_direction_matters_only_with_an_inner_cylinder(backend):
    rays = Rays([[0.75, 0, 1]] * 3, [[-1, 0, 0], [0, 1, 0], [0, 0, 1]], [0, 1, 2])
    turned = altered(rays, directions=-rays.directions)
    for inner, counts in (0.5, [1, 0]), (0, [1, 1]):
        volume = Cylinder([0, 0, 0], [0, 0, 2], 1, inner)
        assert [
            len(gpumatch.match(each, volume, 0.01, backend=backend)) for each in (rays, turned)
        ] == counts


def test_rays_that_only_cross_the_corners_of_the_box_miss():
    rays = Rays([[0.9, 0.9, 0], [0, 0, 1], [0, 0, 3]], [[0, 0, 1], [1, 0, 0], [1, 0, 0]], [0, 1, 2])
    assert (
        gpumatch.match(
            rays, Cylinder([0, 0, 0], [0, 0, 2], 1), 0.01, backend="cpu"
        ).stats.rays_missing
        == 2
    )
