"""Joint selection, confidence, votes, a user's ranking, and sizes."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import gpumatch
from gpumatch import SharedVoxel, synthetic

from .. import brute_force as brute
from ..helpers import altered, assert_identical, random_scene

TETRAHEDRON = synthetic.RIGS["tetrahedral"]


def run(scene, **options):
    return gpumatch.match(
        scene.rays, scene.volume, **{"tolerance": scene.tolerance, "backend": "cpu"} | options
    )


def gaussian(deviations):
    """Rays moved by each camera's Gaussian noise, in units of the spacing."""
    scene = synthetic.scene(3000, 0)
    spread = scene.spacing * np.array(deviations)[scene.rays.cameras, None]
    noise = spread * np.random.default_rng(1).normal(size=(len(scene.rays), 3))
    return replace(
        scene,
        rays=altered(scene.rays, origins=scene.rays.origins + noise),
        tolerance=3 * spread.max(),
    )


def clustered():
    random = np.random.default_rng(0)
    centres = random.uniform(-0.4, 0.4, (20, 3))
    return synthetic.scene(
        np.clip(np.repeat(centres, 150, axis=0) + random.normal(0, 0.03, (3000, 3)), -0.5, 0.5)
    )


def too_tolerant():
    scene = synthetic.scene(2000, 0.12)
    return replace(scene, tolerance=2 * scene.tolerance)


SCENES = {
    "gaussian": lambda: gaussian([0.07] * 4),
    "one noisy camera": lambda: gaussian([0.04, 0.04, 0.04, 0.12]),
    "clustered": clustered,
    "2 cameras": lambda: synthetic.scene(1500, 0.01, TETRAHEDRON[:2]),
    "3 cameras": lambda: synthetic.scene(3000, 0.1, TETRAHEDRON[:3]),
    "8 cameras": lambda: synthetic.scene(
        1000, 0.18, np.vstack([TETRAHEDRON, np.eye(3), [[1, 1, 0]]]), missed=0.1
    ),
    "no noise": lambda: replace(synthetic.scene(3000, 0), tolerance=0.002),
    "tolerance twice too large": too_tolerant,
    "missed and spurious": lambda: synthetic.scene(3000, missed=0.1, spurious=0.2),
}


@pytest.mark.parametrize("name", SCENES)
def test_joint_does_no_worse_than_best_first(name):
    scene = SCENES[name]()
    best, joint = (
        synthetic.score(scene, run(scene, select=select)) for select in ("best_first", "joint")
    )
    assert joint.found >= best.found
    assert joint.wrong <= best.wrong


def test_joint_is_far_better_when_crowded():
    scene = synthetic.scene(4000, 0.3)
    best, joint = (
        synthetic.score(scene, run(scene, select=s, min_cameras=4)) for s in ("best_first", "joint")
    )
    assert best.found < 0.75
    assert joint.found > 0.86


def test_confidence_is_calibrated():
    scene = synthetic.scene(20_000)
    matches = run(scene, select="joint", min_cameras=4)
    right = synthetic.right_particles(scene, matches.rays) >= 0
    confidence = matches.confidence
    for low, high in (0, 0.6), (0.6, 0.8), (0.8, 0.9), (0.9, 1):
        chosen = (low < confidence) & (confidence <= high)
        assert abs(confidence[chosen].mean() - right[chosen].mean()) < 0.05
    assert (confidence >= 0.9).mean() > 0.85
    assert right[confidence >= 0.9].mean() > 0.99
    assert run(synthetic.scene(10)).confidence is None


def test_two_particles_on_one_line_of_sight_are_a_toss_up():
    scene = synthetic.scene(200, 0.02)
    points = np.vstack(
        [scene.points, scene.points[0] + 0.02 * (scene.rays.origins[0] - scene.points[0])]
    )
    rays = synthetic.scene(points, 0).rays
    noise = np.random.default_rng(0).normal(0, 1e-4, (len(rays), 3)) * (rays.cameras != 0)[:, None]
    matches = gpumatch.match(
        altered(rays, origins=rays.origins + noise), [[-1, 1]] * 3, 1e-3, select="joint"
    )
    assert np.sort(matches.confidence)[:3] == pytest.approx([0.5, 0.5, 1], abs=0.01)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shared_voxel", [False, True])
def test_joint_takes_only_candidates_and_agrees_on_every_back_end(backend, seed, shared_voxel):
    scene = random_scene(seed, 3 + seed % 3)
    rule = {"tolerance": None, "rule": SharedVoxel(scene.tolerance, 40)} if shared_voxel else {}
    options = {"select": "joint", "min_cameras": 2 + seed % 2, "min_separation": 0.1, **rule}
    matches = run(scene, backend=backend, **options)
    assert_identical(matches, run(scene, memory_limit=1, **options))
    tuples = [tuple(row for row in rows if row >= 0) for rows in matches.rays.tolist()]
    assert max(Counter(sum(tuples, ())).values()) == 1
    assert min(map(len, tuples)) >= options["min_cameras"]
    bound = {"max_error" if shared_voxel else "tolerance": scene.tolerance}
    brute.assert_same(
        matches, sorted(brute.fitted(scene.rays, tuples, **bound), key=brute.best_first)
    )


@pytest.mark.parametrize("seed", range(4))
def test_votes(backend, seed):
    scene = synthetic.scene(60, 0.45, missed=0.1, seed=seed)
    candidates = brute.tolerance_candidates(
        scene.rays, brute.in_box(scene.volume), scene.tolerance, 3
    )
    expected = []
    for size in 4, 3:
        used = {row for rows, _, _ in expected for row in rows}
        ranked = sorted(
            (c for c in candidates if len(c[0]) == size and used.isdisjoint(c[0])),
            key=brute.best_first,
        )
        votes = Counter({row: rows for rows, _, _ in reversed(ranked) for row in rows}.values())
        expected += brute.select(ranked, key=lambda c, votes=votes: (-votes[c[0]], c[2]))
    matches = run(scene, select="vote", backend=backend)
    brute.assert_same(matches, expected)
    assert not np.array_equal(matches.rays, run(scene).rays)


def test_a_function_ranks_and_vetoes(backend):
    scene = random_scene(2, 4)
    candidates = brute.tolerance_candidates(
        scene.rays, brute.in_box(scene.volume), scene.tolerance, 3
    )
    matches = run(
        scene,
        select=lambda c: np.where(c.points[:, 0] > 0, c.points[:, 2], np.inf),
        backend=backend,
    )
    brute.assert_same(
        matches, brute.select([c for c in candidates if c[1][0] > 0], key=lambda c: c[1][2])
    )


@pytest.mark.parametrize(
    ("keys", "message"), [(lambda c: [1], "one sort key per"), (lambda c: c.errors * np.nan, "NaN")]
)
def test_a_bad_ranking_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        run(synthetic.scene(20), select=keys)


def with_sizes(scene):
    random = np.random.default_rng(0)
    sizes = random.lognormal(0, 0.5, len(scene.points))[scene.particle] * random.uniform(
        0.95, 1.05, len(scene.rays)
    )
    return replace(scene, rays=altered(scene.rays, sizes=sizes))


def test_sizes_must_agree(backend):
    scene = with_sizes(synthetic.scene(50, 0.3))

    def allowed(rows, point):
        sizes = scene.rays.sizes[list(rows)]
        return brute.in_box(scene.volume)(rows, point) and sizes.max() <= 1.07 * sizes.min()

    expected = brute.select(brute.tolerance_candidates(scene.rays, allowed, scene.tolerance, 3))
    brute.assert_same(run(scene, max_size_ratio=1.07, backend=backend), expected)


def test_sizes_cut_wrong_matches():
    scene = with_sizes(synthetic.scene(5000))
    plain, sized = (
        synthetic.score(scene, run(scene, max_size_ratio=ratio)) for ratio in (None, 1.12)
    )
    assert sized.wrong < plain.wrong / 3
    assert sized.found > plain.found


@pytest.mark.parametrize(
    ("particles", "rig"), [(2000, "tetrahedral"), (4000, "tetrahedral"), (2000, "one_sided")]
)
def test_confidence_is_true_on_plain_detections(particles, rig):
    # As crowded as 12,500 and 25,000 at full size.
    scene = synthetic.imaged_scene(particles, rig, zoom=0.4, seed=3)
    matches = gpumatch.match(
        scene.rays(), scene.volume, 0.5 * scene.pixel, select="joint", backend="cpu"
    )
    right = synthetic.imaged.nearest_to_a_particle(scene, matches.points)[0]
    confidence = matches.confidence
    tenths = np.array_split(confidence.argsort(), 10)
    assert max(abs(confidence[each].mean() - right[each].mean()) for each in tenths) < 0.08
    assert (confidence[right] < 0.5).mean() < 0.03
    assert (~right[tenths[0]]).sum() >= (~right).sum() / 2
