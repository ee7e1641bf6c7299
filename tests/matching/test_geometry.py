"""Geometry that breaks matchers."""

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchWarning, Rays, synthetic

from .. import brute_force as brute
from ..helpers import CUBE, altered

AXES = np.eye(3)


def check(backend, rays, volume, tolerance, count, scale=1.0, min_cameras=3, **options):
    expected = brute.select(
        brute.tolerance_candidates(rays, brute.in_box(volume), tolerance, min_cameras)
    )
    matches = gpumatch.match(
        rays, volume, tolerance, min_cameras=min_cameras, backend=backend, **options
    )
    brute.assert_same(matches, expected, scale, in_order=False)
    assert len(matches) >= count


def through(points, directions, back=0.0):
    points = np.asarray(points, float)
    return Rays.from_cameras(
        [(points - back * np.array(d), np.tile(d, (len(points), 1))) for d in directions]
    )


@pytest.mark.parametrize("divisions", [None, 1, 4, 8])
@pytest.mark.parametrize("back", [0, 0.25, 1e6])
def test_rays_along_axes_faces_and_edges(backend, divisions, back):
    points = [
        [0, 0, 0],
        [0.25, 0.5, 0.75],
        [0.5, 0.25, 0.3],
        [0.75, 0.6, 0.4],
        [1, 1, 1],
        [0.1, 0.75, 0.5],
    ]
    check(backend, through(points, AXES, back), [[0, 1]] * 3, 1e-3, 6, divisions=divisions)


def test_rays_through_voxel_corners(backend):
    points = np.array([[1, 1, 2], [2, 5, 3], [6, 3, 7], [7, 7, 1]]) / 8
    rays = through(points, [[1, 1, 1], [1, -1, 0], [0, 1, -1], [-1, 1, 1]], 2)
    check(backend, rays, [[0, 1]] * 3, 1e-6, 4, min_cameras=4, divisions=8)


def test_parallel_and_opposed_rays(backend):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3))
    along = np.array([0.3, 0.1, 1])
    assert not len(
        gpumatch.match(through(points, [along, -along, along]), CUBE, 0.01, backend=backend)
    )
    check(backend, through(points, [along, -along, [1, 0, 0]]), CUBE, 1e-4, 20)
    check(backend, through(points, [along, -along, along, [1, 0, 0]]), CUBE, 1e-4, 20)


@pytest.mark.filterwarnings("ignore:.*depth means nothing")
def test_nearly_parallel_rays(backend):
    points = np.random.default_rng(0).uniform(-0.4, 0.4, (20, 3))
    check(
        backend,
        through(points, [[0, 0, 1], [1e-3, 0, 1], [0, 1e-3, -1]]),
        CUBE,
        1e-4,
        20,
        divisions=12,
    )


@pytest.mark.filterwarnings("ignore:some rays are repeated")
def test_a_ray_listed_twice(backend):
    scene = synthetic.scene(30, 0.01)
    rays = scene.rays
    rows = np.append(np.arange(120), [0, 50])
    doubled = Rays(rays.origins[rows], rays.directions[rows], rays.cameras[rows])
    plain, matches = (
        gpumatch.match(r, scene.volume, scene.tolerance, backend=backend) for r in (rays, doubled)
    )
    np.testing.assert_allclose(matches.points, plain.points, atol=1e-12)


@pytest.mark.parametrize("memory_limit", [None, 1])
def test_hundreds_of_rays_per_camera_in_one_voxel(backend, memory_limit):
    scene = synthetic.scene(np.random.default_rng(0).uniform(0.1, 0.11, (300, 3)), 0.05)
    check(
        backend,
        scene.rays,
        CUBE,
        scene.tolerance,
        295,
        min_cameras=4,
        divisions=2,
        memory_limit=memory_limit,
    )


def test_one_ray_with_more_tuples_than_the_buffers_hold(backend):
    random = np.random.default_rng(0)
    views = [
        (random.normal(0, 1e-4, (n, 3)), np.tile(d, (n, 1))) for n, d in zip((40, 40, 40), AXES)
    ]
    check(backend, Rays.from_cameras(views), CUBE, 0.01, 40, memory_limit=1)


def test_a_camera_inside_the_volume(backend):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (1500, 3))
    centres = np.array([[0, 0, 0], [4, 0, 1], [0, 4, 1]])
    rays = Rays.from_cameras([(centre, points - centre) for centre in centres])
    matches = gpumatch.match(rays, CUBE, 1e-6, backend=backend, memory_limit=2**18)
    np.testing.assert_allclose(matches.points[matches.ids[:, 0].argsort()], points, atol=1e-9)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7), (1e-3, -500), (1e-30, 0), (1e30, 0)]
)
def test_units_and_far_volumes(backend, scale, shift):
    scene = synthetic.scene(40, 0.1, missed=0.1)
    rays = altered(scene.rays, origins=scene.rays.origins * scale + shift)
    check(backend, rays, scene.volume * scale + shift, scene.tolerance * scale, 30, scale)


@pytest.mark.parametrize("length", [1e-300, 1e300])
def test_directions_of_any_length(backend, length):
    scene = synthetic.scene(20, 0.05)
    check(
        backend,
        altered(scene.rays, directions=scene.rays.directions * length),
        scene.volume,
        scene.tolerance,
        20,
    )


@pytest.mark.parametrize("thickness", [1e-2, 1e-9])
@pytest.mark.parametrize("divisions", [None, 30])
def test_a_thin_sheet(backend, thickness, divisions):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (60, 3)) * [1, 1, thickness]
    volume = [[-0.5, 0.5], [-0.5, 0.5], [-thickness, thickness]]
    check(backend, synthetic.scene(points, 0).rays, volume, 1e-3, 60, divisions=divisions)


def test_a_volume_that_is_far_too_large_or_smaller_than_the_tolerance(backend):
    scene = synthetic.scene(30, 0.05)
    check(backend, scene.rays, [[-1e3, 1e3]] * 3, scene.tolerance, 30)
    check(backend, through([[0, 0, 0]], AXES), [[-1e-9, 1e-9]] * 3, 1.0, 1)


def test_an_empty_camera_keeps_its_column(backend):
    point = np.array([[0.1, 0.2, 0.3]])
    views = {5: (point, AXES[:1]), 2: ([], []), 9: (point, AXES[1:2]), 1: (point, AXES[2:])}
    matches = gpumatch.match(Rays.from_cameras(views), CUBE, 0.01, backend=backend)
    assert (matches.cameras.tolist(), matches.rays.tolist()) == ([1, 2, 5, 9], [[2, -1, 0, 1]])
    del views[1]
    with pytest.warns(GpumatchWarning, match=r"fewer cameras \(2\) than min_cameras=3"):
        assert not len(gpumatch.match(Rays.from_cameras(views), CUBE, 0.01, backend=backend))
    del views[2]
    assert len(gpumatch.match(Rays.from_cameras(views), CUBE, 0.01, backend=backend)) == 1


@pytest.mark.parametrize("select", ["best_first", "vote", "joint"])
def test_frames_without_matches(backend, select):
    matcher = gpumatch.Matcher(CUBE, 0.01, select=select, backend=backend)
    empty = matcher.match(Rays([], [], []))
    assert (empty.points.shape, empty.errors.shape, empty.rays.shape) == ((0, 3), (0,), (0, 0))
    assert matcher.match(Rays([], [], [], rig=[1, 2, 3])).rays.shape == (0, 3)
    with pytest.warns(GpumatchWarning, match="no ray meets the volume"):
        assert matcher.match(through([[5, 6, 7]], AXES)).rays.shape == (0, 3)
