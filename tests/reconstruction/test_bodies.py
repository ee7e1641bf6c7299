"""Bright things that move among the tracers."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import gpumatch
from gpumatch import GpumatchWarning, synthetic
from gpumatch.reconstruction.images.bodies import find_bodies, moving_bodies
from gpumatch.reconstruction.images.options import GivenOptics
from gpumatch.reconstruction.images.preprocessing import preprocess_frame
from gpumatch.runs.sources import Selection, open_image_input
from gpumatch.synthetic.moving import true_rows_of
from gpumatch.tracks import rows_of_tracks

SCENE = synthetic.moving_scene(1200, 7, zoom=0.35, step=2, lens="real")
ROWS, COLUMNS = np.indices(SCENE.frames[0][0].shape)


def bubbles(frame, camera):
    centres = np.random.default_rng(0).uniform(-0.4, 0.4, (10, 3)) + np.array([0, 0, 0.02 * frame])
    discs = (np.hypot(COLUMNS - u, ROWS - v) < 12 for u, v in camera.project(centres))
    return np.any(list(discs), axis=0)


def plate(frame, camera):
    ((u, v),) = camera.project([[0.2, 0, 0.02 * frame]])
    return (abs(COLUMNS - u) < 25) & (abs(ROWS - v) < 70)


def covered(image, is_body, seed):
    random = np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(random.normal(size=image.shape), 3)
    return np.where(is_body, random.normal(400 + 50 * texture / texture.std(), 12), image)


@pytest.mark.parametrize("body", [bubbles, plate])
def test_bodies_give_no_ghosts_and_cost_only_what_they_cover(body):
    frames = []
    seen_by = np.zeros(len(SCENE.truth), int)
    for frame, images in enumerate(SCENE.frames):
        masks = [body(frame, camera) for camera in SCENE.cameras]
        frames.append([covered(*pair, seed) for seed, pair in enumerate(zip(images, masks))])
        rows = np.flatnonzero(SCENE.truth.frames == frame)
        for camera, mask in zip(SCENE.cameras, masks):
            u, v = np.rint(camera.project(SCENE.truth.points[rows])).astype(int).clip(0, 447).T
            seen_by[rows] += ~ndimage.binary_dilation(mask, iterations=5)[v, u]
    rows = true_rows_of(SCENE, gpumatch.track(frames, SCENE.cameras, SCENE.volume))
    is_found = np.isin(np.arange(len(seen_by)), rows)
    assert np.mean(seen_by < 4) > 0.2
    assert is_found[seen_by >= 3].mean() > 0.95
    assert np.mean(rows < 0) < 0.003


def test_a_single_frame_with_bubbles():
    pairs = zip(SCENE.frames[0], SCENE.cameras)
    images = [covered(image, bubbles(0, camera), 0) for image, camera in pairs]
    assert 1050 < len(gpumatch.reconstruct(images, SCENE.cameras, SCENE.volume)) <= 1210


@pytest.mark.parametrize(
    "image",
    [
        synthetic.imaged_scene(9000, zoom=0.3, lens="real").images[0],
        20 * synthetic.imaged_scene(60, zoom=0.3, spot=4, noise=0.2).images[0],
        SCENE.frames[0][0] + 900 * np.exp(-((ROWS - 200) ** 2 + (COLUMNS - 150) ** 2) / 2 / 40**2),
    ],
    ids=["a crowd", "wide spots", "a glow"],
)
def test_what_is_no_body(image):
    assert find_bodies(image.astype(np.float32)) is None


def test_a_body_that_stands_still_is_left_to_the_background():
    frames = [covered(images[0], plate(0, SCENE.cameras[0]), 0) for images in SCENE.frames]
    assert find_bodies(frames[0]) is not None
    assert moving_bodies(frames) is None


BUBBLY = synthetic.moving_scene(800, 7, zoom=0.4, step=2, bubbles=8)


def test_bubbles_and_tracers_are_both_tracked_and_told_apart(tmp_path):
    given = BUBBLY.frames, BUBBLY.cameras, BUBBLY.volume
    summary = gpumatch.track(*given, bubbles=True, output=tmp_path / "tracks.csv")
    both = gpumatch.read_tracks(tmp_path / "tracks.csv")
    tracers, bubbles = (
        rows_of_tracks(both, np.flatnonzero((both.diameters > 0) == kind)) for kind in (0, 1)
    )
    assert summary["points of bubbles"] == str(len(bubbles))
    assert not set(tracers.ids) & set(bubbles.ids)
    alone = gpumatch.track(*given)
    assert np.array_equal(
        np.sort(tracers.raw_points[~tracers.bridged], axis=0),
        np.sort(alone.raw_points[~alone.bridged], axis=0),
    )
    scene = replace(BUBBLY, truth=BUBBLY.bubbles)
    score = synthetic.score_tracks(scene, bubbles)
    assert score.linked > 0.9
    assert score.ghosts < 0.05
    rows = true_rows_of(scene, bubbles)
    assert bubbles.diameters[rows >= 0] == pytest.approx(
        scene.truth.diameters[rows[rows >= 0]], rel=0.1
    )


def test_bubbles_that_are_asked_for_and_absent_are_named():
    with pytest.warns(GpumatchWarning, match="among the bubbles, none are found"):
        tracks = gpumatch.track(SCENE.frames[:4], SCENE.cameras, SCENE.volume, bubbles=True)
    assert not tracks.diameters.any()


def test_bubbles_in_a_frame_that_was_not_sampled_are_masked():
    frames = [list(images) for images in SCENE.frames * 3]
    pairs = zip(frames[1], SCENE.cameras)
    frames[1] = [covered(image, bubbles(0, camera), 0) for image, camera in pairs]
    recording = open_image_input(
        frames, SCENE.cameras, None, Selection(), None, GivenOptics(), 1
    ).recording
    assert not any(options.bodies_move for options in recording.options)
    earlier = preprocess_frame(frames[0], SCENE.cameras, recording.options)
    images = preprocess_frame(frames[1], SCENE.cameras, recording.options, 1, earlier)
    assert all(image.is_masked for image in images)


def glitter(frame, camera):
    """A body that is no solid light, and so is not found by itself."""
    is_body = plate(frame, camera)
    sparks = np.random.default_rng(frame).random(is_body.shape) < 0.1
    return is_body, 900 * ndimage.gaussian_filter(1.0 * (is_body & sparks), 0.7, truncate=2)


def test_a_mask_for_each_frame_from_files_and_from_arrays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, masks = [], []
    for frame, images in enumerate(SCENE.frames[:5]):
        bodies, lights = zip(*(glitter(frame, camera) for camera in SCENE.cameras))
        frames.append([(image + light).astype(np.uint16) for image, light in zip(images, lights)])
        masks.append([~ndimage.binary_dilation(body, iterations=3) for body in bodies])
    for label in range(4):
        for name, stack in ("cam", np.array(frames)), ("mask", np.array(masks, np.uint8)):
            tifffile.imwrite(f"{name}{label}.tif", stack[:, label], photometric="minisblack")
    stacks, mask_stacks = ([f"{name}{label}.tif" for label in range(4)] for name in ("cam", "mask"))
    given = SCENE.cameras, SCENE.volume
    tracks = gpumatch.track(frames, *given, frame_masks=masks)
    assert len(tracks) > 5000
    assert np.mean(true_rows_of(SCENE, tracks) < 0) < 0.005
    assert np.mean(tracks.views[~tracks.bridged] < 4) > 0.15
    from_files = gpumatch.track(stacks, *given, frame_masks=mask_stacks, workers=2)
    assert np.array_equal(from_files.points, tracks.points)
    with pytest.raises(ValueError, match="4 masks for 5 frames, and none with the numbers 4"):
        gpumatch.track(frames, *given, frame_masks=masks[:4])
