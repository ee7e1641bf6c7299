"""Spots that only a matched filter lifts out of the noise."""

import numpy as np
import pytest

import gpumatch
from gpumatch import synthetic
from gpumatch.reconstruction.images.options import OpticsOptions
from gpumatch.reconstruction.images.preprocessing import preprocess_frame

DARK = 200  # so that the noise is not cut off at black


def with_noise(images, noise, seed=0):
    random = np.random.default_rng(seed)
    return [image + random.normal(DARK, noise, image.shape) for image in images]


def filter_widths(images, cameras, **given):
    options = [OpticsOptions(**given)] * len(cameras)
    return [image.filter_width for image in preprocess_frame(images, cameras, options)]


@pytest.mark.parametrize(("spot", "noise"), [(1.2, 30), (1.8, 36), (2.5, 45)])
def test_faint_wide_spots_are_tracked(spot, noise):
    scene = synthetic.moving_scene(150, 8, zoom=0.35, step=1, spot=spot, noise=0)
    frames = [with_noise(images, noise, seed) for seed, images in enumerate(scene.frames)]
    score = synthetic.score_tracks(scene, gpumatch.track(frames, scene.cameras, scene.volume))
    assert score.found > 0.9
    assert score.ghosts < 0.03  # nearly all are particles that the noise has moved by a pixel


def test_only_faint_spots_are_filtered_and_then_in_all_cameras():
    scene = synthetic.imaged_scene(200, zoom=0.35, spot=1.8, noise=0)
    clear, faint = with_noise(scene.images, 3), with_noise(scene.images, 36)
    assert filter_widths(clear, scene.cameras) == [0] * 4
    assert filter_widths(clear[:3] + faint[3:], scene.cameras) == [0] * 4
    (width,) = set(filter_widths(clear[:1] + faint[1:], scene.cameras))
    assert width > 0
    assert filter_widths(faint, scene.cameras, threshold=100) == [0] * 4
    assert filter_widths(with_noise([0 * each for each in clear], 9), scene.cameras) == [0] * 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")
def test_myptv_s_long_tracks_are_found(outside_data):
    folder = outside_data / "labs/myptv_tsai"
    ours = gpumatch.track(folder, calibrate=True)
    theirs = np.loadtxt(folder / "trajectories")
    are_found = []
    for number in np.unique(theirs[theirs[:, 0] >= 0, 0]):
        if len(rows := theirs[theirs[:, 0] == number]) >= 5:
            gaps = (ours.points[ours.frames == row[-1]] - row[1:4] for row in rows)
            are_found.append(np.median([np.linalg.norm(gap, axis=1).min() for gap in gaps]) < 0.5)
    assert len(are_found) > 30
    assert np.mean(are_found) >= 0.9
