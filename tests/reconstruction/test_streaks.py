"""Streaks of a continuous light."""

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchWarning, synthetic
from gpumatch.reconstruction.backends.residuals import MOVING, PARTICLE, ShakeSettings
from gpumatch.reconstruction.job import on_device
from gpumatch.reconstruction.optics.otf import Otf
from gpumatch.reconstruction.units import TYPICAL_PEAK
from gpumatch.tracking.streaks import measure_exposure

from .test_real_lenses import job_for


def first_frame(scene, backend="cpu"):
    """A reconstruction that has found nothing yet, and the true points and velocities."""
    job, engine = job_for(scene, backend=backend)
    with on_device(engine):
        ipr = job.begin(engine, job.preprocess(scene.frames[0], 1), Otf.uniform([(0.6, 0.6)] * 4))
    first = scene.truth.frames == 0
    return ipr, scene.truth.points[first], scene.truth.velocities[first]


@pytest.mark.parametrize(
    ("exposure", "lens", "drift"),
    [(0.9, "ideal", 0), (0.5, "real", 0), (0.6, "real", 9), (0, "real", 0), (0, "real", 9)],
)
def test_the_exposure_is_measured(exposure, lens, drift):
    scene = synthetic.moving_scene(
        200, 1, zoom=0.3, step=10 - drift, drift=(drift, 0, 0), lens=lens, exposure=exposure
    )
    ipr, points, velocities = first_frame(scene)
    measured = measure_exposure(ipr.images, ipr.rig, points, velocities)
    assert measured == pytest.approx(exposure, rel=0.1)


def fitted_streaks(backend, shakes):
    """The true streaks in pixels, and the records of particles that started far off."""
    scene = synthetic.moving_scene(25, 1, zoom=0.15, step=10, exposure=1)
    ipr, points, velocities = first_frame(scene, backend)
    random = np.random.default_rng(0)
    particles = np.zeros(len(points), PARTICLE)
    particles["position"] = random.normal(points, scene.pixel / 2) / ipr.rig.unit
    particles["brightness"] = 3 * TYPICAL_PEAK
    particles["state"] = MOVING
    particles["track"] = 1 + np.arange(len(points))
    ways = random.normal(0.8 * velocities, scene.pixel) / ipr.rig.unit
    ways[0] = 0
    with on_device(ipr.engine):
        intensities = np.tile(particles["brightness"][:, None], 4)
        ipr.residuals.add_tracked(particles, intensities, ways.astype(np.float32))
        for _ in range(shakes):
            ipr.residuals.shake(ShakeSettings(longest_step=1), 2)
            ipr.residuals.shake_streaks(2)
        ipr.streaks_at = np.zeros_like
        ipr.drop_duplicates(1)
        records = (*ipr.residuals.sample(100), ipr.residuals.residual())
    true = [
        camera.project(points + velocities / 2) - camera.project(points - velocities / 2)
        for camera in scene.cameras
    ]
    return np.stack(true, axis=1), records


def test_the_images_correct_a_streak():
    true, (particles, views, _, _) = fitted_streaks("cpu", 15)
    errors = np.linalg.norm(views["streak"] - true[particles["track"] - 1], axis=2)
    assert np.quantile(errors, 0.75) < 0.3


def test_the_back_ends_agree_on_streaks(backend):
    ours, theirs = (fitted_streaks(name, 2)[1] for name in (backend, "numpy"))
    assert [each.tobytes() for each in ours] == [each.tobytes() for each in theirs]


def test_streaks_of_8_px_are_tracked():
    scene = synthetic.moving_scene(600, 8, zoom=0.5, step=2, drift=(9, 4, 0), exposure=1)
    tracks = gpumatch.track(scene.frames, scene.cameras, scene.volume, min_length=3)
    score = synthetic.score_tracks(scene, tracks)
    assert score.found > 0.96
    assert score.ghosts < 0.005
    assert score.error < 0.12


def test_streaks_that_are_too_long_are_named():
    scene = synthetic.moving_scene(120, 6, zoom=0.6, step=1, drift=(30, 0, 0), exposure=1)
    brighter = [[20 + 8 * (image - 20.0) for image in images] for images in scene.frames]
    with pytest.warns(GpumatchWarning, match="streaks of over 24 px"):
        gpumatch.track(brighter, scene.cameras, scene.volume)
