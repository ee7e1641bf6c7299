"""Rigs on which careless advice loses particles or gives ghosts."""

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, Rays
from gpumatch.cli import main

from ..helpers import write_table

CENTRES = np.array([(150, 200, 400), (-150, 200, 400), (150, -100, 400), (-200, -150, 380)], float)
RANDOM = np.random.default_rng(0)
CLOUD = RANDOM.uniform(-30, 30, (1000, 3))


def film(
    clouds,
    centres=CENTRES,
    noise=0.01,
    seen=lambda camera, points: np.ones(len(points), bool),
    frame=0,
):
    """A ray's id is its particle."""
    random = np.random.default_rng(frame)
    parts = []
    for camera, (points, centre, spread) in enumerate(
        zip(clouds, centres, np.broadcast_to(noise, len(centres)))
    ):
        ids = np.flatnonzero(seen(camera, points))
        directions = points[ids] + random.normal(0, spread, (len(ids), 3)) - centre
        parts.append((np.tile(centre, (len(ids), 1)), directions, np.full(len(ids), camera), ids))
    return Rays(*map(np.concatenate, zip(*parts)), frame=frame)


def assert_good(rays, advice, particles, **options):
    ids = gpumatch.match(rays, advice.volume, advice.tolerances, **options).ids
    right = ((ids == ids.max(axis=1, keepdims=True)) | (ids < 0)).all(axis=1)
    assert right.sum() > 0.95 * particles
    assert right.mean() > 0.97


@pytest.mark.filterwarnings("ignore:camera . takes almost no part")
@pytest.mark.parametrize(
    ("moved", "fault"),
    [
        (CLOUD + 0.4, "bumped"),
        (CLOUD + 0.5 * np.sin(np.roll(CLOUD, 1, axis=1) / 8), "step|none of"),
    ],
)
def test_a_bumped_or_late_camera_is_named(moved, fault):
    rays = film([CLOUD, moved, CLOUD, CLOUD])
    with pytest.warns(GpumatchWarning, match=f"camera 1 .*({fault})"):
        advice = gpumatch.inspect(rays)
    assert advice.tolerance < 0.08
    assert advice.noise == pytest.approx(0.01, rel=0.2)
    assert_good(rays, advice, 1000)


@pytest.mark.filterwarnings("ignore:particles are reported twice")
@pytest.mark.parametrize("group", [2, 3])
def test_groups_of_cameras_that_film_different_parts(group):
    points = CLOUD[: 1000 if group == 3 else 60] * [3, 0.6, 0.6]
    centres = np.vstack([CENTRES[:group] + np.array([side, 0, 0]) for side in (-60, 60)])
    rays = film(
        [points] * 2 * group,
        centres,
        seen=lambda camera, at: at[:, 0] * (1 if camera < group else -1) < 5,
    )
    if group == 2:
        with pytest.raises(GpumatchError, match="min_cameras"):
            gpumatch.inspect(rays)
    assert_good(rays, gpumatch.inspect(rays, min_cameras=group), len(points), min_cameras=group)


def test_a_drifting_cloud_stays_inside_the_volume():
    frames = (film([CLOUD[:300] / 2 + [0, 0, n / 10]] * 4, frame=n) for n in range(400))
    low, high = gpumatch.inspect(frames).volume[2]
    assert -20 < low < -15
    assert 54.9 < high < 62


def test_a_narrow_stereo_pair_gets_its_depths():
    clouds = np.random.default_rng(1).uniform([-0.8, -0.6, 2], [0.8, 0.6, 4], (5, 60, 3))
    frames = [
        film([cloud] * 2, np.array([[0, 0, 0], [0.3, 0, 0]]), 0.0004, frame=n)
        for n, cloud in enumerate(clouds)
    ]
    advice = gpumatch.inspect(frames)
    assert 1.4 < advice.volume[2, 0] < 2.05
    assert 3.95 < advice.volume[2, 1] < 5
    assert not advice.notes
    assert_good(frames[0], advice, 60)


def test_a_coarse_camera_gets_its_own_tolerance_and_spoils_no_position(
    tmp_path, monkeypatch, capsys
):
    rays = film([CLOUD] * 4, noise=[0.01, 0.01, 0.1, 0.01])
    advice = gpumatch.inspect(rays)
    three = film([CLOUD] * 4, seen=lambda camera, at: np.full(len(at), camera != 2))
    assert 6 < advice.tolerances[2] / advice.tolerance < 13
    assert advice.tolerances[0] == advice.tolerance
    monkeypatch.chdir(tmp_path)
    assert main(["inspect", str(write_table(tmp_path / "rays.csv", [rays]))]) == 0
    assert main(capsys.readouterr().out.splitlines()[-1].split()[1:]) == 0
    results = (
        next(gpumatch.read_matches("matches.csv")),
        gpumatch.match(three, advice.volume, advice.tolerance),
    )
    with_it, without = (
        np.median(np.linalg.norm(m.points - CLOUD[m.ids[:, 0]], axis=1)) for m in results
    )
    assert with_it < 1.05 * without
    assert (results[0].ids[:, 2] >= 0).mean() > 0.9


@pytest.mark.slow
def test_a_calibration_that_gives_only_ghosts_is_refused_with_the_cure():
    scene = gpumatch.synthetic.imaged_scene(4000, zoom=0.4)
    with pytest.raises(GpumatchError, match="mostly ghosts.*--calibrate"):
        gpumatch.inspect(scene.rays(gpumatch.synthetic.miscalibrated(scene, 1.5)))
