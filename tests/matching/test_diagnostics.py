"""Matches that are no particles get a warning, and good ones do not."""

import itertools
import warnings

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchWarning, Rays, synthetic

from .. import brute_force as brute
from ..helpers import random_scene

CAMERAS = np.array([(400, 150, 200), (400, -150, 200), (400, 150, -100), (380, -200, -150)], float)
RING = np.array([(450 * np.cos(a), 450 * np.sin(a), 200 * (-1) ** a) for a in range(6)])
VOLUME = [[-31, 31]] * 3


def cloud(count, seed=0):
    return np.random.default_rng(seed).uniform(-30, 30, (count, 3))


def see(clouds, cameras=CAMERAS, noise=0.009):
    random = np.random.default_rng(9)
    return Rays.from_cameras(
        [(c, p + random.normal(0, noise, p.shape) - c) for p, c in zip(clouds, cameras)]
    )


def behind():
    points = cloud(50) / 40 + [0, 0, 3]
    K = np.diag([1000, 1000, 1])
    shifts = np.array([[0, 0, 0], [-0.3, 0, 0]])
    pixels = [1000 * (points + t)[:, :2] / points[:, 2:] for t in shifts]
    return Rays.from_pinhole(pixels, K, [np.eye(3)] * 2, -shifts)


CASES = {
    "behind a camera": behind,
    "almost no rays are used": lambda: see([cloud(500, seed) for seed in range(4)]),
    "camera 2 takes almost no part": lambda: see([cloud(500, seed) for seed in (0, 0, 1, 0)]),
    "repeated within a camera": lambda: see(
        [np.vstack([cloud(50)] * 2), *[cloud(50)] * 3], noise=0
    ),
    "reported twice, by different groups": lambda: see(
        [cloud(80)] * 3 + [cloud(80) + 0.1] * 3, RING
    ),
    "depth means nothing.*min_angle": lambda: see(
        [np.array([[3, 0.2, 0.2]])] * 2, [[400, 0, 0], [-400, 0, 0]], 0
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_each_cause_is_named_once_a_run(message):
    rays = CASES[message]()
    matcher = gpumatch.Matcher(VOLUME, 0.001 if "behind" in message else 0.04)
    for run in (
        lambda: matcher.match(rays),
        lambda: list(gpumatch.match_frames([rays] * 3, matcher)),
    ):
        with pytest.warns(GpumatchWarning, match=message) as caught:
            run()
        assert len(caught) == 1


def test_tiny_frames_add_up():
    frames = [see([cloud(5, 4 * n + camera) for camera in range(4)]) for n in range(40)]
    with pytest.warns(GpumatchWarning, match="almost no rays"):
        list(gpumatch.match_frames(frames, gpumatch.Matcher(VOLUME, 0.04)))


@pytest.mark.parametrize("rig", [*synthetic.RIGS, 2, 6, 8])
def test_no_false_alarm(rig):
    directions = rig if isinstance(rig, str) else np.random.default_rng(rig).normal(size=(rig, 3))
    for count, missed, needed in itertools.product((12, 150, 2000), (0.05, 0.3), (None, 2)):
        scene = synthetic.scene(count, 0.1, directions, missed=missed, spurious=missed)
        with warnings.catch_warnings(action="error"):
            assert len(
                gpumatch.match(scene.rays, scene.volume, scene.tolerance, min_cameras=needed)
            )


@pytest.mark.parametrize("angle", [19, 54])
def test_min_angle_drops_candidates_before_the_selection(backend, angle):
    scene = random_scene(5)  # cameras in line, 20 degrees apart
    directions = brute.lines(scene.rays)[1]

    def allowed(rows, point):
        widest = np.degrees(
            np.arccos(np.abs(directions[list(rows)] @ directions[list(rows)].T).min())
        )
        return widest > angle and brute.in_box(scene.volume)(rows, point)

    expected = brute.select(brute.tolerance_candidates(scene.rays, allowed, scene.tolerance, 2))
    options = {"min_cameras": 2, "backend": backend}
    matches = gpumatch.match(scene.rays, scene.volume, scene.tolerance, min_angle=angle, **options)
    brute.assert_same(matches, expected)
