"""Self-calibration keeps the lab's frame, and ends in a correction or a clear error."""

from contextlib import suppress
from unittest import mock

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError
from gpumatch.calibration import sampled_frames
from gpumatch.calibration.sampled_frames import SampledFrames
from gpumatch.matching.settings import Speed
from gpumatch.runs import image_recording

from .test_awkward_rigs import CLOUD, film

pytestmark = pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")


def cloud_error(rays, correction):
    found = gpumatch.match(correction.apply(rays), [[-35, 35]] * 3, 0.05, min_cameras=4)
    assert len(found) > 950
    return np.median(np.linalg.norm(found.points - CLOUD[found.ids[:, 0]], axis=1))


def test_a_knocked_camera_is_corrected_alone():
    rays = film([CLOUD, CLOUD, CLOUD + np.array([0.5, -0.4, 0]), CLOUD])
    correction = gpumatch.calibrate(rays)
    assert correction.moved[2] > 0.5 and np.delete(correction.moved, 2).max() < 0.005
    assert cloud_error(rays, correction) < 0.02


def test_fixed_cameras_hold_the_frame():
    rays = film([CLOUD, CLOUD + 0.3, CLOUD + np.array([0.4, 0.2, 0]), CLOUD])
    assert cloud_error(rays, gpumatch.calibrate(rays)) > 0.1
    correction = gpumatch.calibrate(rays, fixed=[0, 3])
    assert not correction.moved[[0, 3]].any()
    assert cloud_error(rays, correction) < 0.02
    with pytest.raises(ValueError, match="fixed names camera 4"):
        gpumatch.calibrate(rays, fixed=[4])


def test_frames_beyond_the_searched_ones_are_known_too(monkeypatch):
    monkeypatch.setattr(sampled_frames, "within_budget", lambda frames: frames[:1])
    frames = [film([CLOUD[: 100 + frame]] * 4, frame=frame) for frame in range(3)]
    sample = SampledFrames(frames, None, None, Speed("cpu", 1))
    assert [len(sample.seen_by(frame, 1)) for frame in range(3)] == [100, 101, 102]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 8))]
)
def test_sparse_and_cluttered_recordings_end_in_a_correction_or_an_error(seed):
    random = np.random.default_rng(seed)
    particles, clutter = random.integers(1, 40), random.integers(0, 300)
    errors = random.normal(0, 0.15, (4, 1, 3))
    frames = []
    for frame in range(random.integers(2, 30)):
        shared = random.uniform(-30, 30, (1, particles, 3)) + errors
        frames.append(
            film(np.hstack([shared, random.uniform(-30, 30, (4, clutter, 3))]), frame=frame)
        )
    with suppress(GpumatchError):
        correction = gpumatch.calibrate(frames)
        assert np.nanmax(correction.moved) < 2


def test_sparse_images_are_sampled_within_a_budget_of_pixels(monkeypatch):
    scene = gpumatch.synthetic.moving_scene(20, 40, zoom=0.1)
    monkeypatch.setattr(image_recording, "SAMPLED_PIXELS", 9 * 4 * scene.frames[0][0].size)
    detections = image_recording.ImageRecording.detections
    with mock.patch.object(
        image_recording.ImageRecording, "detections", autospec=True, side_effect=detections
    ) as searched:
        tracks = gpumatch.track(scene.frames, scene.cameras, scene.volume, calibrate=True)
    assert 9 <= searched.call_count <= 9 + 3  # the first five frames need not be among those
    assert len(tracks) > 700
