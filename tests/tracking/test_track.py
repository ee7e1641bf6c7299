"""Shake-The-Box against the truth of moving scenes."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree

import gpumatch
from gpumatch import GpumatchWarning, synthetic
from gpumatch.synthetic.moving import true_rows_of
from gpumatch.tracking.active import Cloud
from gpumatch.tracking.soundness import hold_ghosts

from ..helpers import at_full_speed, beside_the_cpu

moving = cache(synthetic.moving_scene)
SCENE = moving(600, 9, zoom=0.25, step=1.5)


def track(scene, frames=None, **options):
    return gpumatch.track(frames or scene.frames, scene.cameras, scene.volume, **options)


def assert_same_tracks(one, other):
    for field in fields(one):
        np.testing.assert_array_equal(getattr(one, field.name), getattr(other, field.name))


def test_the_flow_has_its_step_and_its_derivatives():
    truth = moving(3000, 3, zoom=0.01, step=0.04).truth
    before, here, after = truth.points.reshape(3, -1, 3) * 720
    stays = np.equal(*truth.ids.reshape(3, -1)[::2])
    velocities, accelerations = (
        own.reshape(3, -1, 3)[1, stays] * 720 for own in (truth.velocities, truth.accelerations)
    )
    assert np.sqrt(np.square(velocities).sum(axis=1).mean()) == pytest.approx(4, rel=0.05)
    assert np.abs((after - before)[stays] / 2 - velocities).mean() < 0.02
    assert np.abs((before - 2 * here + after)[stays] - accelerations).mean() < 0.005


def test_the_score_counts_lost_points_and_swapped_tracks():
    truth = SCENE.truth
    assert synthetic.score_tracks(SCENE, truth) == synthetic.TrackScore(1, 0, 1, 0, 0, 0, 0)
    lost = synthetic.score_tracks(
        SCENE, replace(truth, points=truth.points + (truth.frames == 0)[:, None])
    )
    assert (lost.found, lost.ghosts) == pytest.approx((8 / 9, 1 / 9))
    swapped = np.where(truth.frames > 4, truth.ids ^ 1, truth.ids)
    assert synthetic.score_tracks(SCENE, replace(truth, ids=swapped)).wrong == pytest.approx(
        1 / 8, abs=0.01
    )


@pytest.mark.parametrize(
    ("arguments", "found"),
    [
        ({"particles": 1500, "lens": "real"}, 0.96),
        ({"particles": 600, "lens": "real", "rig": synthetic.RIGS["one_sided"][:3]}, 0.96),
        ({"particles": 500, "drift": (12, 4, 0)}, 0.85),  # the others leave before a fourth frame
    ],
    ids=["real lens", "three cameras", "drift"],
)
@at_full_speed
def test_other_lenses_rigs_and_flows(arguments, found, backend):

    scene = synthetic.moving_scene(frames=10, zoom=0.25, step=1.5, **arguments)
    score = synthetic.score_tracks(scene, track(scene, backend=backend))
    assert score.found > found
    assert score.ghosts < 0.003
    assert score.wrong < 0.005


@pytest.mark.slow
@at_full_speed
def test_tracks_resolve_a_crowd_that_single_frames_cannot_and_the_first_frames_too(backend):
    scene = moving(3600, 12, zoom=0.15, step=0.8)
    with pytest.warns(GpumatchWarning, match="too crowded"):
        alone = gpumatch.reconstruct(scene.frames[0], scene.cameras, scene.volume)
    tracks = track(scene, backend=backend)
    true_rows = true_rows_of(scene, tracks)
    gaps, _ = KDTree(alone.points).query(scene.truth.points[:3600])
    assert (true_rows[tracks.frames == 0] >= 0).sum() > 1.15 * (gaps < scene.pixel).sum()
    assert (true_rows < 0).mean() < 0.005


@at_full_speed
def test_two_dark_frames_are_bridged(backend):
    scene = moving(600, 14, zoom=0.25, step=1)
    dark = [np.random.default_rng(0).normal(20, 3, image.shape) for image in scene.frames[0]]
    tracks = track(
        scene,
        [dark if number in (8, 9) else own for number, own in enumerate(scene.frames)],
        backend=backend,
    )
    assert tracks.bridged[np.isin(tracks.frames, (8, 9))].all()
    assert synthetic.score_tracks(scene, tracks).linked > 0.93


@at_full_speed
def test_a_camera_that_is_knocked_midway_is_followed(backend):
    frames = [
        [np.roll(image, 2 * (label == 1 and number > 5), axis=1) for label, image in enumerate(own)]
        for number, own in enumerate(SCENE.frames)
    ]
    assert (
        synthetic.score_tracks(SCENE, track(SCENE, frames, min_cameras=4, backend=backend)).linked
        > 0.96
    )


def test_threads_change_no_bit():
    assert_same_tracks(track(SCENE, threads=1), track(SCENE, threads=3))


@beside_the_cpu
def test_every_back_end_gives_the_same_tracks(backend):
    scene = moving(40, 5, zoom=0.06, step=0.5)
    tracks = track(scene, backend=backend)
    assert len(tracks) > 180
    assert_same_tracks(tracks, track(scene, backend="cpu"))


@at_full_speed
def test_frames_that_have_nothing_in_common_give_a_warning_and_no_tracks(backend):
    frames = [synthetic.imaged_scene(600, zoom=0.25, seed=seed).images for seed in range(6)]
    with pytest.warns(GpumatchWarning, match="not consecutive in time"):
        assert len(track(SCENE, frames, backend=backend)) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frames": iter(SCENE.frames)}, "must be a sequence"),
        ({"frames": SCENE.frames[0]}, "one array for each of the 4 cameras"),
        ({"min_length": 1}, "min_length must be at least 2"),
        ({"fps": 0}, "fps must be positive"),
        ({"max_step": -1}, "max_step must be positive"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        track(SCENE, **options)


@pytest.mark.parametrize(
    ("tracked", "ghosts", "are_refused"),
    [(25, 0.9, True), (12, 0.9, False), (45, 0.5, False), (80, 0.9, False), (80, 1, True)],
    ids=["too many", "as many as are true", "half are true", "the tracks vouch", "no doubt"],
)
def test_tracks_are_refused_that_outnumber_the_true_particles(tracked, ghosts, are_refused):
    clouds = [Cloud.untracked(np.zeros((100, 3))) for _ in range(4)]
    for cloud in clouds:
        cloud.ids[:tracked] = np.arange(tracked)
    assert hold_ghosts(clouds, ghosts) == are_refused
