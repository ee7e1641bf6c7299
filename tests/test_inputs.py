"""What Rays and Matcher accept, and how they refuse the rest."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gpumatch
from gpumatch import Cylinder, Matcher, Rays, SharedVoxel

from .helpers import CUBE

GOOD = {"origins": np.zeros((3, 3)), "directions": np.eye(3), "cameras": [0, 1, 1]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"origins": np.zeros((3, 2))}, r"origins must have shape \(n, 3\), not \(3, 2\)"),
        ({"origins": [[0, 0, 0], [0, 0], [0, 0, 0]]}, "origins must be a rectangular"),
        ({"directions": np.ones((2, 3))}, "directions has 2 rows"),
        ({"cameras": [0, 1]}, r"cameras must have shape \(3,\)"),
        ({"origins": [[0, 0, 0], [0, np.nan, 0], [0, 0, 0]]}, "row 1: origins must be finite"),
        (
            {"directions": [[1, 0, 0], [1, 0, 0], [np.inf, 0, 0]]},
            "row 2: directions must be finite",
        ),
        ({"directions": [[1, 0, 0], [0, 0, 0], [1, 0, 0]]}, "row 1: direction is zero"),
        ({"cameras": [0, 1.5, 2]}, "row 1: cameras must be whole"),
        ({"cameras": ["a", "b", "c"]}, "cameras must hold real numbers"),
        ({"ids": [4, 4, 4]}, "row 2: ids are repeated: camera 1 already has a ray 4"),
        ({"ids": [0, -1, 2]}, "row 1: ray ids must be from 0"),
        ({"rig": [0, 2]}, "row 1: camera 1 is not in rig"),
        ({"rig": range(33)}, "33 different labels; at most 32"),
        ({"frame": 1.5}, "frame must be a whole number"),
        ({"origins": np.ma.masked_equal(np.eye(3), 1)}, "masked"),
        ({"origins": np.broadcast_to(0.0, (2**27, 3))}, "a frame holds at most"),
    ],
)
def test_bad_rays(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Rays(**GOOD | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"volume": [[0, 1], [1, 0], [0, 1]]}, "volume is reversed in y"),
        ({"volume": [[0, 1], [0, 1], [1, 1]]}, "volume is empty in z"),
        ({"volume": [[0, 0, 0], [1, 1, 1]]}, "volume must be"),
        ({"volume": [[0, np.inf]] * 3}, "volume must be finite"),
        *(
            ({"tolerance": value}, "tolerance must be")
            for value in (0, -1, np.nan, np.inf, "1", True)
        ),
        ({"tolerance": None}, "either tolerance or rule"),
        ({"rule": SharedVoxel(1, 1)}, "not both"),
        ({"rule": "paper", "tolerance": None}, "rule must be"),
        (
            {"rule": SharedVoxel(1, 1), "tolerance": None, "divisions": 3},
            "divisions goes with tolerance",
        ),
        *(({"min_cameras": value}, "min_cameras must be") for value in (1, 33, 2.5)),
        *(({"divisions": value}, "divisions must be") for value in (0, (1, 2), 10**6, 1.5)),
        ({"max_matches_per_ray": 0}, "max_matches_per_ray must be at least 1"),
        ({"min_separation": -1}, "min_separation must be at least 0"),
        ({"max_size_ratio": 0.5}, "max_size_ratio must be at least 1"),
        ({"memory_limit": 0}, "memory_limit must be"),
        ({"threads": 0}, "threads must be"),
        ({"select": "best"}, "select must be one of"),
        ({"select": "joint", "max_matches_per_ray": 2}, "max_matches_per_ray=1"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"backend": "cpu", "device": 0}, "device picks a GPU"),
    ],
)
def test_bad_options(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Matcher(**{"volume": CUBE, "tolerance": 0.1} | change)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SharedVoxel(0, 10), "max_error must be positive"),
        (lambda: SharedVoxel(1, 10, 7), "neighbours must be 0, 6, 18, 26"),
        (lambda: SharedVoxel(1, 10, [(0, 0, 99)]), "offset in neighbours must be at most"),
        (lambda: Cylinder([0, 0, 0], [0, 0, 0], 1), "must differ"),
        (lambda: Cylinder([0, 0, 0], [0, 0, 1], 1, 1), "smaller than radius"),
        (
            lambda: Rays.from_cameras([(np.zeros((2, 3)), np.eye(3))]),
            "camera 0 has 2 origins but 3",
        ),
        (
            lambda: Rays.from_pinhole([[[0, 0]]], np.eye(3), [np.ones((3, 3))], [[0, 0, 1]]),
            "not a rotation",
        ),
        (
            lambda: Rays.from_pinhole([[[0, 0]]] * 2, np.eye(3), [np.eye(3)], [[0, 0, 1]]),
            "R has 1 entries",
        ),
        (lambda: gpumatch.match(GOOD, CUBE, 1, backend="cpu"), "rays must be a gpumatch.Rays"),
        (
            lambda: gpumatch.match(Rays(**GOOD, sizes=[1, 1, 0]), CUBE, 1, max_size_ratio=2),
            "row 2: sizes must be pos",
        ),
        (
            lambda: gpumatch.match(Rays(**GOOD), CUBE, 1, max_size_ratio=2, backend="cpu"),
            "needs the rays' sizes",
        ),
    ],
)
def test_other_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_rays_are_private_copies():
    origins = np.zeros((3, 3))
    rays = Rays(origins, np.eye(3, dtype=np.float32)[::-1], np.array([7.0, -2.0, 7.0]))
    origins[0] = np.nan
    assert not rays.origins.any()
    assert not rays.origins.flags.writeable
    assert (rays.rig.tolist(), rays.ids.tolist()) == ([-2, 7], [0, 0, 1])


@pytest.mark.parametrize("as_vectors", [False, True])
def test_pinhole_rays_meet_where_the_pixels_came_from(as_vectors):
    random = np.random.default_rng(0)
    points = random.uniform(-0.5, 0.5, (25, 3))
    turns = Rotation.from_rotvec(random.normal(size=(3, 3)))
    K = [np.array([[900 + 50 * c, 0.5, 640], [0, 950, 512], [0, 0, 1]]) for c in range(3)]
    t = random.normal(size=(3, 3, 1)) + np.array([[0], [0], [6]])
    images = [K[c] @ (turns[c].as_matrix() @ points.T + t[c]) for c in range(3)]
    R = turns.as_rotvec() if as_vectors else turns.as_matrix()
    matches = gpumatch.match(
        Rays.from_pinhole([(i[:2] / i[2]).T for i in images], K, R, t), CUBE, 1e-8, backend="cpu"
    )
    np.testing.assert_allclose(matches.points[matches.ids[:, 0].argsort()], points, atol=1e-10)


def test_pickles_of_the_first_release_load_and_work():
    old = pickle.loads((Path(__file__).parent / "data/version_1/objects.pickle").read_bytes())
    assert isinstance(old["cylinder"], gpumatch.Cylinder)
    assert isinstance(old["rule"], gpumatch.SharedVoxel)
    for matcher, matches in zip(old["matchers"], old["matches"], strict=True):
        assert len(matches)
        assert matches.brightness is None
        assert matches.stats.backend
        np.testing.assert_array_equal(matcher.match(old["rays"]).points, matches.points)
