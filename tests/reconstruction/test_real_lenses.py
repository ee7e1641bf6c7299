"""Scenes that do not share the method's assumptions: lenses, backgrounds, shaking and bubbles."""

import warnings

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import gpumatch
from gpumatch import GpumatchWarning, synthetic
from gpumatch.matching.engine import Engine
from gpumatch.reconstruction.images.options import OpticsOptions
from gpumatch.reconstruction.job import ImageFrame, ReconstructionJob, settings_for
from gpumatch.reconstruction.optics.otf import SHAPE, principal_widths

from ..helpers import at_full_speed
from .test_reconstruct import SCENE, imaged, score

REAL = imaged(2250, zoom=0.3, lens="real")


def job_for(scene, cameras=None, backend="cpu", **optics):
    cameras = cameras or scene.cameras
    settings = settings_for(len(cameras), scene.volume, None, backend=backend)
    options = [OpticsOptions(**optics)] * len(cameras)
    return ReconstructionJob(settings, cameras, None, options), Engine(settings)


def diagnosed(scene, cameras=None, backend="cpu"):
    job, engine = job_for(scene, cameras, backend)
    return job.run(engine, ImageFrame(0, scene.images))


@pytest.mark.parametrize(
    ("lens", "particles"), [("real", 2250), ("curved", 2250), ("airy", 2250), ("discs", 1100)]
)
@at_full_speed
def test_spots_that_change_through_the_volume(lens, particles, backend):
    result = score(imaged(particles, zoom=0.3, lens=lens), backend=backend)
    assert result.found > 0.98
    assert result.ghosts < 0.01


@at_full_speed
def test_the_learnt_spots_are_the_lens_s(backend):
    job, engine = job_for(REAL, backend=backend)
    otf = job.learnt_from(engine, [job.preprocess(REAL.images, 1)]).otf
    ahead = REAL.poses[0][1][2] / np.linalg.norm(REAL.volume[:, 1])
    depths = np.array([0, 0.25, 0.45])
    widths = principal_widths(otf.at(depths[:, None] * ahead)[0, :, SHAPE])
    cores = np.hypot(0.6, 1.6 * (depths[:, None] + [-0.25, 0.25]))
    assert widths == pytest.approx(1.07 * cores, rel=0.1)  # the halo widens them a little


@at_full_speed
def test_a_given_spot_stays_round_and_the_same(backend):
    job, engine = job_for(SCENE, spot=0.7, backend=backend)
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
@at_full_speed
def test_backgrounds_are_taken_off(spoil, backend):
    random = np.random.default_rng(0)
    result = score(SCENE, [spoil(image, random) for image in SCENE.images], backend=backend)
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
@at_full_speed
def test_a_knocked_camera_is_followed_and_the_cloud_stays(scene, backend):
    shifts = np.array([[0, 0], [0, 0], [2.5, -1.5], [0, 0]])
    matches, diagnostics = diagnosed(scene, with_shifts(scene, shifts), backend=backend)
    assert diagnostics.shifts == pytest.approx(shifts, abs=0.15)
    assert synthetic.score_positions(scene, matches.points).found > 0.98


@pytest.mark.parametrize("cameras", [3, 4])
@at_full_speed
def test_steady_cameras_get_no_shift(cameras, backend):
    scene = synthetic.imaged_scene(500, synthetic.RIGS["one_sided"][:cameras], zoom=0.3)
    assert not diagnosed(scene, backend=backend)[1].shifts.any()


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
@at_full_speed
def test_large_particles_are_found_once(diameter, is_dark, backend):
    scene, images = discs(7, diameter, diameter + 4)
    result = score(scene, [255 - image for image in images] if is_dark else images, backend=backend)
    assert (result.found, result.ghosts) == (1, 0)


def test_large_particles_that_overlap_are_reported():
    scene, images = discs(70, 30, 0)
    with pytest.warns(GpumatchWarning, match="overlap"):
        score(scene, images)


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        (lambda: imaged(3600, zoom=0.15), "too crowded"),
        (lambda: imaged(1100, zoom=0.3, lens="streaks"), "streaked"),
    ],
    ids=["crowded", "streaks"],
)
@at_full_speed
def test_many_ghosts_are_announced_with_their_cause(scene, cause, backend):
    with pytest.warns(GpumatchWarning, match=f"may be ghosts.*{cause}"):
        assert score(scene(), backend=backend).ghosts > 0.1


@at_full_speed
def test_few_ghosts_are_estimated_as_few(backend):
    with warnings.catch_warnings(action="error"):
        assert diagnosed(REAL, backend=backend)[1].ghosts < 0.02


@pytest.mark.parametrize("gain", [1, 3])
def test_a_recordings_optics_serve_the_frames_that_look_alike_and_no_others(gain):
    job, engine = job_for(SCENE)
    shared = job.with_optics_of(job.preprocess(SCENE.images, 1))
    images = [gain * image for image in SCENE.images]
    ipr = shared.reconstruct(engine, images)
    assert [own.levels is its.levels for own, its in zip(ipr.images, shared.optics)] == [
        gain == 1
    ] * 4
    matches, _ = shared.run(engine, ImageFrame(0, images))
    assert synthetic.score_positions(SCENE, matches.points).found > 0.995
