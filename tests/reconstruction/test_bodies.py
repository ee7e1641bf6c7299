"""Bright things that move among the tracers."""

import numpy as np
import pytest
from scipy import ndimage

import gpumatch
from gpumatch import synthetic
from gpumatch.reconstruction.images.bodies import find_bodies, moving_bodies
from gpumatch.synthetic.moving import true_rows_of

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
