"""The paper's rule against brute force."""

import itertools
from functools import cache

import numpy as np
import pytest

import gpumatch
from gpumatch import SharedVoxel

from .. import brute_force as brute
from ..helpers import assert_identical, random_scene

NEIGHBOURS = [0, 6, 18, 26, [(2, 0, 0), (0, -1, 1)], 6]


def offsets_of(neighbours):
    if not isinstance(neighbours, int):
        return neighbours
    cube = sorted(itertools.product((-1, 0, 1), repeat=3), key=lambda offset: np.abs(offset).sum())
    return cube[1 : neighbours + 1]


@cache
def case(seed):
    scene = random_scene(seed, 2 + seed % 3)
    random = np.random.default_rng(seed)
    volume = scene.volume * random.uniform(0.7, 1.2, (3, 2))
    rule = SharedVoxel(scene.tolerance, random.integers(14, 26, 3), NEIGHBOURS[seed % 6])
    needed = int(random.integers(2, len(scene.rays.rig) + 1))
    tuples, visits = brute.shared_voxel_tuples(
        scene.rays, volume, rule.divisions, offsets_of(NEIGHBOURS[seed % 6]), needed
    )
    options = {
        "min_cameras": needed,
        "max_matches_per_ray": 1 + seed // 2 % 2,
        "min_separation": 0.05 * (seed % 4 == 3),
    }
    candidates = brute.fitted(scene.rays, tuples, max_error=rule.max_error)
    expected = brute.select(
        candidates, options["max_matches_per_ray"], options["min_separation"], meet_once=False
    )
    return scene.rays, volume, options | {"rule": rule}, expected, (visits, len(tuples))


@pytest.mark.parametrize("seed", range(14))
def test_equals_brute_force(backend, seed):
    rays, volume, options, expected, counts = case(seed)
    matches = gpumatch.match(
        rays, volume, backend=backend, memory_limit=[None, 2**20][seed % 5 == 1], **options
    )
    assert len(matches)
    assert (matches.stats.visits, matches.stats.candidates) == counts
    brute.assert_same(matches, expected)
    assert_identical(
        matches, gpumatch.match(rays, volume, backend="cpu", memory_limit=1, **options)
    )


def test_one_division_gives_every_tuple(backend):
    rays = gpumatch.synthetic.scene(7, 0.01).rays
    matches = gpumatch.match(
        rays, [[-1, 1]] * 3, rule=SharedVoxel(1, 1), backend=backend, memory_limit=1
    )
    assert (matches.stats.visits, matches.stats.candidates, len(matches)) == (28 * 7, 7**4, 7)


@pytest.mark.parametrize(
    ("origin", "direction", "voxels"),
    [
        ([1, 1, 0.5], [1, 0, 0], 4),  # in a grid plane, from an origin on two
        ([0, 4, 4], [-1, 0, 0], 4),  # along an edge of the box
        ([2, 2, 2], [1, 1, 1], 4),  # through corners, which are not crossings
        ([2, 0.6, 0.5], [1, 0.5, 0], 5),
    ],
)
def test_rays_on_grid_planes(backend, origin, direction, voxels):
    rays = gpumatch.Rays([origin] * 2, [direction] * 2, [0, 1])
    stats = gpumatch.match(rays, [[0, 4]] * 3, rule=SharedVoxel(1, 4, 0), backend=backend).stats
    assert (stats.visits, stats.voxels) == (2 * voxels, voxels)


def test_the_error_must_be_strictly_below_the_limit(backend):
    rays = gpumatch.Rays([[0, 0, 0.25], [0, 0, -0.25]], [[1, 0, 0], [0, 1, 0]], [0, 1])
    for limit, count in (0.25, 0), (np.nextafter(0.25, 1), 1):
        assert (
            len(gpumatch.match(rays, [[-1, 1]] * 3, rule=SharedVoxel(limit, 1), backend=backend))
            == count
        )
