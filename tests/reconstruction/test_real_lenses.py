"""Scenes that do not share the method's assumptions: lenses, backgrounds, shaking and bubbles."""

import warnings

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import gpumatch
from gpumatch import GpumatchWarning, synthetic
from gpumatch.matching.engine import Engine
from gpumatch.reconstruction.job import ImageFrame, ReconstructionJob, settings_for
from gpumatch.reconstruction.options import OpticsOptions
from gpumatch.reconstruction.otf import SHAPE, principal_widths

from .test_reconstruct import SCENE, imaged, score

REAL = imaged(2250, zoom=0.3, lens="real")


def job_for(scene, cameras=None, **optics):
    cameras = cameras or scene.cameras
    settings = settings_for(len(cameras), scene.volume, None, backend="cpu")
    options = [OpticsOptions(**optics)] * len(cameras)
    return ReconstructionJob(settings, cameras, None, options), Engine(settings)


def diagnosed(scene, cameras=None):
    job, engine = job_for(scene, cameras)
    return job.run(engine, ImageFrame(0, scene.images))


@pytest.mark.parametrize(
    ("lens", "particles"), [("real", 2250), ("curved", 2250), ("airy", 2250), ("discs", 1100)]
)
def test_spots_that_change_through_the_volume(lens, particles):
    result = score(imaged(particles, zoom=0.3, lens=lens))
    assert result.found > 0.98
    assert result.ghosts < 0.01


def test_the_learnt_spots_are_the_lens_s():
    job, engine = job_for(REAL)
    otf = job.learn_otf(engine, [REAL.images])
    ahead = REAL.poses[0][1][2] / np.linalg.norm(REAL.volume[:, 1])
    depths = np.array([0, 0.25, 0.45])
    widths = principal_widths(otf.at(depths[:, None] * ahead)[0, :, SHAPE])
    cores = np.hypot(0.6, 1.6 * (depths[:, None] + [-0.25, 0.25]))
    assert widths == pytest.approx(1.07 * cores, rel=0.1)  # the halo widens them a little


def test_a_given_spot_stays_round_and_the_same():
    job, engine = job_for(SCENE, spot=0.7)
    otf = job.reconstruct(engine, SCENE.images).otf
    assert otf.width_range(np.full(3, 0.5)) == pytest.approx((0.7, 0.7))


def glow(image, random):
    rows, columns = np.indices(image.shape)
    return image + 900 * np.exp(-((rows - 150) ** 2 + (columns - 220) ** 2) / 2 / 50**2)


def hot_pixels(image, random):
    return np.where(random.random(image.shape) < 0.002, 2000, image)


def noisy_region(image, random):
    light = 600 * (np.arange(len(image)) / len(image)) ** 4
    return image + random.poisson(np.broadcast_to(light, image.shape))


@pytest.mark.parametrize("spoil", [glow, hot_pixels, noisy_region])
def test_backgrounds_are_taken_off(spoil):
    random = np.random.default_rng(0)
    result = score(SCENE, [spoil(image, random) for image in SCENE.images])
    assert result.found > 0.97
    assert result.ghosts < 0.015


def with_shifts(scene, shifts):
    """Cameras that do not know that their images have moved so far."""
    cameras = []
    for (K, R, t), shift in zip(scene.poses, shifts):
        moved = K.copy()
        moved[:2, 2] -= shift
        cameras.append(gpumatch.Camera.pinhole(moved, R, t))
    return cameras


@pytest.mark.parametrize("scene", [SCENE, REAL], ids=["ideal", "real"])
def test_a_knocked_camera_is_followed_and_the_cloud_stays(scene):
    shifts = np.array([[0, 0], [0, 0], [2.5, -1.5], [0, 0]])
    matches, diagnostics = diagnosed(scene, with_shifts(scene, shifts))
    assert diagnostics.shifts == pytest.approx(shifts, abs=0.15)
    assert synthetic.score_positions(scene, matches.points).found > 0.98


@pytest.mark.parametrize("cameras", [3, 4])
def test_steady_cameras_get_no_shift(cameras):
    scene = synthetic.imaged_scene(500, synthetic.RIGS["one_sided"][:cameras], zoom=0.3)
    assert not diagnosed(scene)[1].shifts.any()


def discs(particles, diameter, least_gap):
    for seed in range(1000):
        scene = synthetic.imaged_scene(particles, "one_sided", zoom=0.5, seed=seed)
        centres = [camera.project(scene.points) for camera in scene.cameras]
        if min(pdist(each).min() for each in centres) > least_gap:
            break
    rows, columns = np.indices(scene.images[0].shape)
    images = []
    for own in centres:
        light = np.random.default_rng(0).normal(30, 3, rows.shape)
        edges = [(diameter / 2 - np.hypot(columns - u, rows - v)).clip(0, 1) for u, v in own]
        images.append(np.rint(light + 170 * np.max(edges, axis=0)).astype(np.uint8))
    return scene, images


@pytest.mark.parametrize(("diameter", "is_dark"), [(10, False), (24, True), (40, False)])
def test_large_particles_are_found_once(diameter, is_dark):
    scene, images = discs(7, diameter, diameter + 4)
    result = score(scene, [255 - image for image in images] if is_dark else images)
    assert (result.found, result.ghosts) == (1, 0)


def test_large_particles_that_overlap_are_reported():
    scene, images = discs(70, 30, 0)
    with pytest.warns(GpumatchWarning, match="overlap"):
        score(scene, images)


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        (lambda: imaged(3600, zoom=0.15), "too crowded"),
        (lambda: imaged(1100, zoom=0.3, lens="streaks"), "streaks"),
    ],
    ids=["crowded", "streaks"],
)
def test_many_ghosts_are_announced_with_their_cause(scene, cause):
    with pytest.warns(GpumatchWarning, match=f"may be ghosts.*{cause}"):
        assert score(scene()).ghosts > 0.1


def test_few_ghosts_are_estimated_as_few():
    with warnings.catch_warnings(action="error"):
        assert diagnosed(REAL)[1].ghosts < 0.02
