"""The tracker without images, on points whose tracks are known."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchWarning, Matches, synthetic
from gpumatch.synthetic.moving import true_rows_of, true_tracks
from gpumatch.synthetic.turbulence import Turbulence
from gpumatch.tracking.active import UNTRACKED, Cloud
from gpumatch.tracking.frame_times import FrameTimes
from gpumatch.tracking.neighbours import best_first
from gpumatch.tracking.segments import SEGMENTS, cut
from gpumatch.tracking.untangling import untangle

PIXEL = 1 / 720
SHUFFLED = np.random.default_rng(0).permutation(14)


@cache
def flowing(particles=2000, frames=14, step=4, drift=0):
    random = np.random.default_rng(0)
    flow = Turbulence(step * PIXEL, np.array([drift * PIXEL, 0, 0]), random)
    truth = true_tracks(flow, random.uniform(-0.5, 0.5, (particles, 3)), frames)
    return synthetic.MovingScene([], [], np.array([[-0.5, 0.5]] * 3), PIXEL, truth)


def as_matches(points, frame=0):
    ids = np.zeros((len(points), 1), int)
    return Matches(points, np.zeros(len(points)), ids, np.array([0]), ids, frame)


def measured(scene, noise=0.1, missed=0.0, ghosts=0.0):
    random = np.random.default_rng(1)
    frames = []
    for number in np.unique(scene.truth.frames).tolist():
        true = scene.truth.points[scene.truth.frames == number]
        seen = (true + random.normal(0, 1, true.shape) * noise * PIXEL)[
            random.random(len(true)) >= missed
        ]
        false = random.uniform(-0.5, 0.5, (int(ghosts * len(true)), 3))
        frames.append(as_matches(random.permutation(np.vstack([seen, false])), number))
    return frames


def test_competing_links_are_chosen_as_by_going_down_the_list():
    random = np.random.default_rng(0)
    scores = random.random(300)
    members = random.integers(0, 60, (3, 300))
    taken = set()
    expected = []
    for candidate in np.argsort(-scores):
        own = set(enumerate(members[:, candidate]))
        if not own & taken:
            taken |= own
            expected.append(candidate)
    assert best_first(scores, *members).tolist() == sorted(expected)


@pytest.mark.parametrize("way", [1, -1])
def test_a_track_s_stray_end_is_dropped(way):
    random = np.random.default_rng(0)
    paths = random.normal(random.random((50, 3)) + 0.01 * np.arange(8)[:, None, None], 1e-4)
    paths[2, 0] += 0.1
    clouds = list(map(Cloud.untracked, paths))
    for frame, cloud in enumerate(clouds):
        cloud.ids[:] = np.arange(50)
        cloud.ids[:2] = cloud.ids[:2] if frame >= 2 else UNTRACKED
        cloud.misses[:] = 4e-4
    untangle(clouds[::way], np.arange(8.0), np.inf)
    assert clouds[2].ids.tolist() == [UNTRACKED, *range(1, 50)]


def test_lost_points_are_bridged_and_ghosts_are_shed():
    scene = flowing()
    tracks = gpumatch.link(measured(scene, missed=0.1, ghosts=0.3))
    score = synthetic.score_tracks(scene, tracks)
    assert score.linked > 0.92  # a tenth of the first and last points are lost for good
    assert score.ghosts < 0.003
    assert 0.05 < tracks.bridged.mean() < 0.1


def test_steps_beyond_the_nearest_neighbours_are_found():
    scene = flowing(10_000, 8, drift=60)
    score = synthetic.score_tracks(scene, gpumatch.link(measured(scene), min_length=3))
    assert score.linked > 0.95
    assert score.wrong < 0.002


@pytest.mark.parametrize("noise", [0.03, (0.1, 0.1, 0.3)])
def test_the_fit_beats_finite_differences_and_keeps_the_tails(noise):
    scene = flowing(frames=30)
    tracks = gpumatch.link(measured(scene, noise))
    true_rows = true_rows_of(scene, tracks)
    rows = np.flatnonzero((tracks.ids[:-2] == tracks.ids[2:]) & (true_rows[1:-1] >= 0)) + 1
    before, here, after = (tracks.raw_points[rows + step] for step in (-1, 0, 1))
    plain = {
        "points": here,
        "velocities": (after - before) / 2,
        "accelerations": before - 2 * here + after,
    }
    for name, differences in plain.items():
        true = getattr(scene.truth, name)[true_rows[rows]]
        fit = getattr(tracks, name)[rows]
        assert np.square(fit - true).mean() < 0.85 * np.square(differences - true).mean()
    tails = [np.quantile(np.linalg.norm(own, axis=1), 0.999) for own in (fit, true)]
    assert tails[0] == pytest.approx(tails[1], rel=0.04)


@pytest.mark.parametrize("particles", [1, 2, 5])
def test_a_few_exact_parabolas_give_their_derivatives_per_second(particles):
    start, speed, gravity = np.random.default_rng(0).normal(size=(3, particles, 3)) * [
        [[100]],
        [[1]],
        [[0.01]],
    ]
    frames = [as_matches(start + speed * time + gravity * time**2 / 2) for time in range(8)]
    tracks = gpumatch.link(frames, fps=50)
    order = np.argsort(tracks.points[tracks.frames == 0, 0])
    assert tracks.frames.tolist() == list(range(8)) * particles
    assert tracks.velocities[::8][order] == pytest.approx(50 * speed[start[:, 0].argsort()])
    assert tracks.accelerations[::8][order] == pytest.approx(
        2500 * gravity[start[:, 0].argsort()], rel=1e-4
    )


def test_a_cloud_that_shakes_as_a_whole_keeps_its_tracks():
    frames = measured(flowing())
    jolts = np.random.default_rng(0).normal(0, 0.7 * PIXEL, (len(frames), 3))
    tracks = gpumatch.link([as_matches(own.points + jolt) for own, jolt in zip(frames, jolts)])
    steady = replace(tracks, points=tracks.raw_points - jolts[tracks.frames])
    assert synthetic.score_tracks(flowing(), steady).linked > 0.97


def test_particles_at_rest_in_a_plane_are_tracked():
    points = np.random.default_rng(0).random((300, 3)) * [1, 1, 0]
    tracks = gpumatch.link([as_matches(points)] * 5)
    assert len(tracks) == 1500
    assert np.abs(tracks.velocities).max() < 1e-9


def test_max_step_is_a_limit():
    tracks = gpumatch.link(measured(flowing()), max_step=4 * PIXEL)
    steps = np.linalg.norm(np.diff(tracks.raw_points, axis=0), axis=1)
    is_measured = (np.diff(tracks.ids) == 0) & ~tracks.bridged[1:] & ~tracks.bridged[:-1]
    assert 3.9 * PIXEL < steps[is_measured].max() <= 4 * PIXEL


@pytest.mark.parametrize("min_length", [2, 3, 9])
def test_no_track_is_shorter_than_asked(min_length):
    tracks = gpumatch.link(measured(flowing(), missed=0.1), min_length=min_length)
    assert np.bincount(tracks.ids, ~tracks.bridged).min() == min_length


def test_a_short_gap_in_the_numbers_is_bridged_and_a_long_one_is_not():
    frames = measured(flowing(500, 24, 2))
    tracks = gpumatch.link(frames[:7] + frames[9:14] + frames[17:])
    assert np.unique(tracks.frames).tolist() == [*range(14), *range(17, 24)]
    assert tracks.bridged[tracks.frames == 8].sum() > 470
    assert not np.intersect1d(tracks.ids[tracks.frames == 13], tracks.ids[tracks.frames == 17]).size


def test_numbers_that_rise_by_two_count_as_time():
    scene = flowing(500, 14, 2)
    tracks = gpumatch.link(measured(scene)[::2])
    assert np.unique(tracks.frames).tolist() == list(range(0, 14, 2))
    assert synthetic.score_tracks(scene, tracks).velocity_error < 0.06


def test_a_recording_may_begin_empty():
    frames = measured(flowing())
    frames[:6] = [as_matches(np.empty((0, 3)), number) for number in range(6)]
    assert np.count_nonzero(gpumatch.link(frames).frames == 6) > 1900


@pytest.mark.parametrize(
    ("step", "order"),
    [(4, range(0, 100, 12)), (4, SHUFFLED), (1, SHUFFLED)],
    ids=["far apart", "shuffled", "shuffled and slow"],
)
def test_frames_out_of_time_give_a_warning_and_no_tracks(step, order):
    frames = measured(flowing(3000, max(order) + 1, step))
    with pytest.warns(GpumatchWarning, match="not consecutive in time, or too far apart"):
        assert len(gpumatch.link([as_matches(frames[at].points) for at in order])) == 0


@pytest.mark.slow
def test_seams_break_hardly_any_tracks():
    scene = flowing(600, 2 * SEGMENTS.length + 60)
    numbers = range(2 * SEGMENTS.length + 60)
    assert len(cut(FrameTimes.of(numbers, np.array(numbers), None))) == 3
    tracks = gpumatch.link(measured(scene, missed=0.03))
    true_rows = true_rows_of(scene, tracks)
    for seam in SEGMENTS.length, 2 * SEGMENTS.length:
        before, after = (
            dict(zip(scene.truth.ids[true_rows[rows]], tracks.ids[rows]))
            for rows in (tracks.frames == seam - 2, tracks.frames == seam + 1)
        )
        crossing = before.keys() & after.keys()
        assert len(crossing) > 550
        assert sum(before[each] != after[each] for each in crossing) < 0.005 * len(crossing)
    assert synthetic.score_tracks(scene, tracks).wrong < 0.001
    assert (np.diff(tracks.frames)[np.diff(tracks.ids) == 0] == 1).all()


def test_too_little_and_bad_input():
    frames = measured(flowing())
    with warnings.catch_warnings(action="error"):
        assert gpumatch.link([]).to_dataframe().shape == (0, 28)
    with pytest.warns(GpumatchWarning, match="needs 3 frames"):
        assert len(gpumatch.link(frames[:2])) == 0
    with pytest.raises(ValueError, match="must rise, but 1 comes after 2"):
        gpumatch.link([frames[0], frames[2], frames[1]])
    with pytest.raises(TypeError, match="a Matches or an array for each frame"):
        gpumatch.link(frames[0])
    with pytest.raises(ValueError, match=r"frame 0 must have shape \(n, 3\)"):
        gpumatch.link(frames[0].points)
    with pytest.raises(ValueError, match="a frame's number must be a whole number, not 0.5"):
        gpumatch.link([as_matches(frames[0].points, 0.5)])
