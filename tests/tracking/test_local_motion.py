"""Fast beside slow, minorities, and telling what is lost."""

import re
from dataclasses import replace

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchWarning, synthetic
from gpumatch.cli import main
from gpumatch.io.results.reading import found_in
from gpumatch.synthetic.flows import named_flow
from gpumatch.synthetic.moving import linked_by_band, true_tracks
from gpumatch.tracks import rows_of_tracks

from .test_link import PIXEL, measured


def in_flow(name, particles=3000, frames=14, step=4, seed=0):
    random = np.random.default_rng(seed)
    flow = named_flow(name, step * PIXEL, np.zeros(3), random)
    truth = true_tracks(flow, random.uniform(-0.5, 0.5, (particles, 3)), frames)
    return synthetic.MovingScene([], [], None, PIXEL, truth)


def trackable(scene):
    """Without the particles that pass through too quickly for the default min_length."""
    ids = scene.truth.ids
    return replace(
        scene, truth=rows_of_tracks(scene.truth, np.flatnonzero(np.bincount(ids)[ids] > 3))
    )


def carried(points, steps):
    """(frames, n, 3) points in a cellular flow, with these steps."""
    frames = []
    for step in steps:
        angles = points * 2 * np.pi / 100
        points = points + step * (np.sin(angles[:, [2, 0, 1]]) + np.cos(angles[:, [1, 2, 0]])) / 2
        frames.append(points)
    return np.array(frames)


def cloud(count, seed=0):
    return np.random.default_rng(seed).uniform(-50, 50, (count, 3))


def noisy(paths, noise=0.02):
    return paths + np.random.default_rng(1).normal(0, noise, paths.shape)


def whole_paths(paths, tracks):
    """For each of (frames, n, 3) paths, whether one track has all of its points."""
    is_whole = np.bincount(tracks.ids)[tracks.ids] == len(paths)
    found = tracks.raw_points[is_whole].reshape(-1, len(paths), 3)
    return np.array(
        [(abs(found - path).max(axis=(1, 2)) == 0).any() for path in paths.swapaxes(0, 1)]
    )


@pytest.mark.parametrize("flow", ["jet", "wall", "vortex", "swing", "start"])
def test_every_band_of_steps_is_linked(flow):
    scene = in_flow(flow, frames=20)
    tracks = gpumatch.link(measured(scene, noise=(0.04, 0.04, 0.12)))
    assert min(linked_by_band(trackable(scene), tracks)) > 0.985
    assert synthetic.score_tracks(scene, tracks).wrong < 0.002


@pytest.mark.parametrize("flow", ["jet", "wall", "vortex"])
def test_every_band_of_steps_is_linked_from_images(flow):
    scene = synthetic.moving_scene(1200, 12, zoom=0.4, step=1.6, lens="real", flow=flow)
    tracks = gpumatch.track(scene.frames, scene.cameras, scene.volume, backend="cpu")
    assert min(linked_by_band(trackable(scene), tracks)) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 2])
def test_a_simulation_of_convection(outside_data, every):
    paths = np.load(outside_data / "convection/tracers.npz")["points"][::every].astype(float)
    frames, ids = np.indices(paths.shape[:2]).reshape(2, -1)
    points = paths.reshape(-1, 3)
    truth = gpumatch.Tracks(ids, frames, points, 0 * points, 0 * points, points, ids < 0)
    scene = synthetic.MovingScene([], [], None, PIXEL, truth)
    assert min(linked_by_band(scene, gpumatch.link(measured(scene)))) > 0.99


MINORITIES = {
    "bubbles": cloud(40, 1) + np.arange(-8, 8)[:, None, None] * [0, 0, 5],
    "dirt": np.tile(cloud(900, 1), (16, 1, 1)),
    "a stream against them": cloud(300, 1) + np.arange(-8, 8)[:, None, None] * [-3, 0, 0],
}


@pytest.mark.parametrize("others", MINORITIES)
def test_two_populations_in_one_place_both_keep_their_tracks(others):
    paths = noisy(np.hstack([carried(cloud(400), [1] * 16), MINORITIES[others]]))
    is_whole = whole_paths(paths, gpumatch.link(paths))
    assert min(is_whole[:400].mean(), is_whole[400:].mean()) > 0.97


@pytest.mark.parametrize(
    "paths",
    [
        cloud(40) + np.arange(10)[:, None, None] * [0.5, 0.25, 0],
        carried(cloud(200), [0.03] * 50).round(1),
        carried(cloud(200), [0] * 8 + [1] * 8),
        noisy(carried(cloud(300), np.clip(np.arange(-10, 30) / 15, 0, 1))),
        noisy(carried(cloud(300), 2 * np.sin(np.arange(40) * 2 * np.pi / 9))),
        noisy(carried(cloud(1), [1] * 30)),
    ],
    ids=["exact", "rounded", "a sudden start", "a gentle start", "a quick swing", "alone"],
)
def test_plain_motions_give_whole_tracks_and_their_speed(paths):
    tracks = gpumatch.link(paths)
    assert whole_paths(paths, tracks).mean() > 0.98
    way = np.linalg.norm(paths[4:] - paths[:-4], axis=2).mean() / 4
    assert np.linalg.norm(tracks.velocities, axis=1).mean() == pytest.approx(way, rel=0.45)


@pytest.mark.parametrize("max_step", [None, 3])
def test_one_object_among_false_points(max_step):
    path = noisy(carried(cloud(1), [1] * 60))
    tracks = gpumatch.link(np.hstack([path, cloud(60, 1)[:, None]]), max_step=max_step)
    assert whole_paths(path, tracks).all()
    assert len(tracks) == 60


def beads(step):
    places = np.arange(16) + np.random.default_rng(0).uniform(-0.12, 0.12, 16)
    angles = (places + step * np.arange(40)[:, None]) * 2 * np.pi / 16
    return noisy(20 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=2))


def test_a_ring_of_beads_is_tracked_or_called_ambiguous():
    assert whole_paths(beads(0.3), gpumatch.link(beads(0.3))).all()
    with pytest.warns(GpumatchWarning, match="ambiguous"):
        gpumatch.link(beads(0.7))


def test_a_region_without_tracks_is_named_and_mapped(tmp_path):
    paths = noisy(carried(cloud(2000), [0.5] * 16))
    is_lost = (paths[0, :, 0] > 20) & (paths[0, :, 1] < 0)
    random = np.random.default_rng(0)
    paths[:, is_lost] = random.uniform([20, -50, -50], [50, 0, 50], (16, is_lost.sum(), 3))
    rows = [(frame, *point) for frame, points in enumerate(paths) for point in points]
    np.savetxt(tmp_path / "points.csv", rows, header="frame x y z")
    with pytest.warns(GpumatchWarning, match="untracked in the region") as caught:
        gpumatch.track(tmp_path / "points.csv", output=tmp_path / "tracks.h5")
    bounds = re.search("x (.*) to (.*), y (.*?) to (.*?), z", str(caught[0].message)).groups()
    assert list(map(float, bounds)) == pytest.approx([20, 50, -50, 0], abs=6)
    gpumatch.convert(tmp_path / "tracks.h5", tmp_path / "copy.h5")
    found = found_in(tmp_path / "copy.h5")
    assert found["is_tracked"].mean() == pytest.approx(1 - is_lost.mean(), abs=0.01)
    assert main(["plot", str(tmp_path / "copy.h5"), "-o", str(tmp_path / "map.png")]) == 0


def test_frames_without_tracks_are_named():
    paths = noisy(carried(cloud(500), [1] * 30))
    paths[12:18] = cloud(3000, 2).reshape(6, 500, 3)
    with pytest.warns(GpumatchWarning, match="in frames 12 to 17, most particles stay untracked"):
        gpumatch.link(paths)


@pytest.mark.parametrize(
    ("frames", "options", "cause"),
    [
        (3, {}, "the longest has 3 points, and min_length"),
        (10, {"min_length": 11}, "the longest has 10 points"),
        (10, {"max_step": 0.01}, "max_step=0.01 .* rules out most steps"),
    ],
)
def test_no_tracks_always_have_a_cause(frames, options, cause):
    with pytest.warns(GpumatchWarning, match=cause):
        assert not len(gpumatch.link(noisy(carried(cloud(200), [1] * frames)), **options))
