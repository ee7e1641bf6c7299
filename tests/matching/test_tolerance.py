"""Seeded properties of the tolerance rule."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

import gpumatch
from gpumatch import synthetic
from gpumatch.devices import cpu

from .. import brute_force as brute
from ..helpers import altered, assert_identical, random_scene


@cache
def case(seed):
    scene = random_scene(seed)
    random = np.random.default_rng(seed + 1000)
    options = {
        "min_cameras": int(random.integers(2, len(scene.rays.rig) + 1)),
        "max_matches_per_ray": int(random.choice([1, 1, 2, 3])),
        "min_separation": random.choice([0, 0.1]),
    }
    candidates = brute.tolerance_candidates(
        scene.rays, brute.in_box(scene.volume), scene.tolerance, options["min_cameras"]
    )
    speed = {
        "divisions": [None, 1, 2, 7, (3, 40, 11), 64][seed % 6],
        "memory_limit": [None, 1, 2**20, None, 2**22][seed % 5],
    }
    return scene, options, speed, candidates


@pytest.mark.parametrize("seed", range(36))
def test_equals_brute_force_and_the_reference_bit_for_bit(backend, seed):
    scene, options, speed, candidates = case(seed)
    matches = gpumatch.match(
        scene.rays, scene.volume, scene.tolerance, backend=backend, **options, **speed
    )
    assert len(matches)
    assert matches.stats.backend == backend
    brute.assert_same(
        matches, brute.select(candidates, options["max_matches_per_ray"], options["min_separation"])
    )
    assert_identical(
        matches,
        gpumatch.match(scene.rays, scene.volume, scene.tolerance, backend="numpy", **options),
    )


@pytest.mark.filterwarnings("ignore:particles are reported twice")
@pytest.mark.parametrize("seed", range(12))
def test_every_candidate_is_found_once(backend, seed):
    scene, options, speed, candidates = case(seed)
    seen = []

    def record(offered):
        seen.append(offered)
        return offered.errors

    needed = options["min_cameras"]
    gpumatch.match(
        scene.rays,
        scene.volume,
        scene.tolerance,
        backend=backend,
        min_cameras=needed,
        select=record,
        **speed,
    )
    brute.assert_same(seen[0], candidates, in_order=False)


@pytest.mark.parametrize(
    ("cameras", "needed", "missed"), [(8, 3, 0.2), (12, 8, 0.2), (32, 30, 0.02)]
)
def test_many_cameras(backend, cameras, needed, missed):
    scene = synthetic.scene(
        8, 0.03, np.random.default_rng(cameras).normal(size=(cameras, 3)), missed=missed
    )
    candidates = brute.tolerance_candidates(
        scene.rays, brute.in_box(scene.volume), scene.tolerance, needed
    )
    matches = gpumatch.match(
        scene.rays, scene.volume, scene.tolerance, min_cameras=needed, backend=backend
    )
    assert len(matches) >= 6
    brute.assert_same(matches, brute.select(candidates))


@pytest.mark.parametrize("quota", [1, 2])
def test_32_cameras_with_misses_do_not_try_every_subset(backend, quota):
    scene = synthetic.scene(20, 0.01, np.random.default_rng(0).normal(size=(32, 3)), missed=0.2)
    matches = gpumatch.match(
        scene.rays, scene.volume, scene.tolerance, max_matches_per_ray=quota, backend=backend
    )
    assert synthetic.score(scene, matches).found == 1
    assert matches.stats.candidates < 2000


@pytest.mark.parametrize("select", ["best_first", "vote", "joint"])
def test_order_names_and_signs_change_no_point(backend, select):
    scene = synthetic.scene(150, 0.2, missed=0.1, spurious=0.1)
    random = np.random.default_rng(1)
    rays = scene.rays
    order = random.permutation(len(scene.rays))
    labels = np.array([2**40, -7, 300, 0])
    signs = random.choice([-1, 4], (len(rays), 1))
    other = gpumatch.Rays(
        rays.origins[order], (signs * rays.directions)[order], labels[rays.cameras[order]]
    )
    matcher = gpumatch.Matcher(scene.volume, scene.tolerance, select=select, backend=backend)
    a = matcher.match(rays)
    b = matcher.match(other)
    assert_identical(a, b, ("points", "errors", "confidence"))
    assert b.cameras.tolist() == [-7, 0, 300, 2**40]
    np.testing.assert_array_equal(
        np.where(b.rays < 0, -1, order[b.rays]), a.rays[:, labels.argsort()]
    )


@pytest.mark.parametrize("rig", synthetic.RIGS)
def test_threads_grids_and_instruction_sets_change_nothing(rig, monkeypatch):
    scene = synthetic.scene(2500, 0.15, rig, missed=0.05, spurious=0.05)

    def run(**options):
        return gpumatch.match(
            scene.rays, scene.volume, scene.tolerance, **{"backend": "cpu"} | options
        )

    expected = run(backend="numpy")
    for options in (
        {"threads": 1},
        {"threads": 5},
        {"divisions": 3},
        {"divisions": 200},
        {"memory_limit": 2**21},
    ):
        matches = run(**options)
        assert_identical(matches, expected)
        assert matches.stats.candidates == expected.stats.candidates
    for name in cpu.available():
        monkeypatch.setenv("GPUMATCH_ISA", name)
        assert_identical(run(), expected)


@pytest.mark.parametrize("tolerance", [1e-8, 1e-6, 1e-4, 2e-3])
def test_float32_pruning_keeps_rays_at_the_very_tolerance(backend, tolerance):
    """Opposite offsets of equal length put all four rays just inside, or just outside."""
    random = np.random.default_rng(3)
    count = 60
    points = random.uniform(-0.5, 0.5, (count, 3))
    inside = np.arange(count) % 2 == 0
    distance = tolerance * np.where(inside, 1 - 1e-5, 1 + 1e-5)[:, None]
    views = []
    for _ in range(2):
        offset = random.normal(size=(count, 3))
        offset *= distance / np.linalg.norm(offset, axis=1, keepdims=True)
        views += [
            (points + sign * offset, np.cross(offset, random.normal(size=(count, 3))))
            for sign in (1, -1)
        ]
    matches = gpumatch.match(
        gpumatch.Rays.from_cameras(views),
        [[-0.6, 0.6]] * 3,
        tolerance,
        min_cameras=4,
        divisions=23,
        backend=backend,
    )
    assert (
        sorted(ids[0] for ids in matches.ids.tolist() if len(set(ids)) == 1)
        == np.flatnonzero(inside).tolist()
    )


def test_a_matcher_is_reused_pickled_and_shared(backend):
    scenes = [synthetic.scene(count, 0.05, seed=count) for count in (80, 5, 200, 80)]
    matcher = gpumatch.Matcher(scenes[1].volume, 0.005, backend=backend)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(matcher.match, [scene.rays for scene in scenes]))
    for scene, matches in zip(scenes, results):
        assert_identical(matches, pickle.loads(pickle.dumps(matcher)).match(scene.rays))


def test_stats(backend):
    scene = synthetic.scene(100, 0.05)
    origins = scene.rays.origins.copy()
    origins[:7] += [30, 0, 0]
    stats = gpumatch.match(
        altered(scene.rays, origins=origins),
        scene.volume,
        scene.tolerance,
        divisions=9,
        backend=backend,
    ).stats
    assert (stats.grid, stats.rays_missing, stats.rays_per_camera) == ((9, 9, 9), 7, (100,) * 4)
    assert stats.visits > 393 * 3
    assert stats.candidates >= 100
    assert {"order", "traverse", "enumerate", "fit", "select", "total"} <= set(stats.seconds)


def test_rays_and_candidates_that_tie_in_great_numbers_are_still_ordered(backend):
    """In a huge volume all rays get one Morton code, and on a lattice all errors are zero."""
    points = np.array(np.meshgrid(range(15), range(14), [0.0])).reshape(3, -1).T.copy()
    points[:, 2] = np.arange(len(points))
    directions = np.repeat(np.eye(3)[:2], len(points), axis=0)
    rays = gpumatch.Rays(np.tile(points, (2, 1)), directions, np.repeat([0, 1], len(points)))
    volume = [[-(2.0**18), 2.0**18]] * 3
    matches = gpumatch.match(rays, volume, 0.1, backend=backend)
    assert len(matches) == len(points)
    assert not matches.errors.any()
    assert_identical(matches, gpumatch.match(rays, volume, 0.1, backend="numpy"))


@pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")
@pytest.mark.parametrize("seed", range(10))
def test_a_tolerance_for_each_camera_equals_brute_force(backend, seed):
    scene, options, speed, _ = case(seed)
    factors = np.random.default_rng(seed).choice([0.7, 1, 1.5, 4], len(scene.rays.rig))
    tolerances = dict(zip(scene.rays.rig.tolist(), factors * scene.tolerance))
    per_ray = np.array([tolerances[camera] for camera in scene.rays.cameras.tolist()])
    candidates = brute.tolerance_candidates(
        scene.rays, brute.in_box(scene.volume), per_ray, options["min_cameras"]
    )
    matches = gpumatch.match(
        scene.rays, scene.volume, tolerances, backend=backend, **options, **speed
    )
    brute.assert_same(
        matches, brute.select(candidates, options["max_matches_per_ray"], options["min_separation"])
    )
    assert_identical(
        matches, gpumatch.match(scene.rays, scene.volume, tolerances, backend="numpy", **options)
    )
    equal = gpumatch.match(
        scene.rays, scene.volume, dict.fromkeys(tolerances, scene.tolerance), backend=backend
    )
    assert_identical(
        equal, gpumatch.match(scene.rays, scene.volume, scene.tolerance, backend=backend)
    )


@pytest.mark.parametrize(
    ("tolerance", "message"),
    [
        ({0: 1, 1: 1}, "no distance for camera 2"),
        ({}, "empty"),
        ({0: -1}, "of camera 0"),
        ({"a": 1}, "camera label"),
    ],
)
def test_bad_mappings_are_refused(tolerance, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpumatch.match(synthetic.scene(5).rays, [[-1, 1]] * 3, tolerance)
