"""The smoother against SciPy's Savitzky–Golay filters, and its errors against the true ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import savgol_filter

import gpumatch
from gpumatch.cli import main
from gpumatch.synthetic.flows import named_flow
from gpumatch.synthetic.moving import true_tracks
from gpumatch.tracks import by_track, rows_of_tracks

PIXEL = 1 / 720
FRAMES = 30
SIGMAS = {
    "points": "point_sigmas",
    "velocities": "velocity_sigmas",
    "accelerations": "acceleration_sigmas",
}


def true_and_noisy(step, flow="turbulence"):
    random = np.random.default_rng(1)
    motion = named_flow(flow, step * PIXEL, np.zeros(3), random)
    true = by_track([true_tracks(motion, random.uniform(-0.5, 0.5, (500, 3)), FRAMES)])
    true = rows_of_tracks(true, np.flatnonzero(np.bincount(true.ids)[true.ids] == FRAMES))
    dimness = random.lognormal(0, 0.4, true.ids.max() + 1)[true.ids, None]
    raw = random.normal(true.points, dimness * [0.04, 0.04, 0.12] * PIXEL)
    return true, replace(true, raw_points=raw)


@pytest.mark.parametrize(
    ("flow", "step"),
    [("turbulence", 0.5), ("turbulence", 2), ("turbulence", 10), ("vortex", 4), ("jet", 4)],
)
def test_it_is_as_good_as_the_best_filter_and_knows_its_errors(flow, step):
    true, noisy = true_and_noisy(step, flow)
    tracks = noisy.smoothed()
    is_inner = (true.frames >= 12) & (true.frames < 18)
    paths = noisy.raw_points.reshape(-1, FRAMES, 3)
    filtered = (
        savgol_filter(paths, window, order, deriv=2, axis=1).reshape(-1, 3)
        for window in range(3, 26, 2)
        for order in range(2, min(window, 7), 2)
    )
    best = min(np.std((each - true.accelerations)[is_inner]) for each in filtered)
    assert np.std((tracks.accelerations - true.accelerations)[is_inner]) < 1.1 * best
    for name, sigmas in SIGMAS.items():
        is_within = abs(getattr(tracks, name) - getattr(true, name)) < getattr(tracks, sigmas)
        for rows in slice(None), true.frames % (FRAMES - 1) == 0:
            assert 0.6 < is_within[rows].mean() < 0.77, name


def test_a_track_that_jitters_does_not_fatten_the_tails():
    _, noisy = true_and_noisy(2)
    jitters = noisy.ids == noisy.ids[0]
    noisy.raw_points[jitters] += np.random.default_rng(0).normal(0, 2 * PIXEL, (FRAMES, 3))
    tracks = noisy.smoothed()
    assert np.abs(tracks.accelerations[jitters]).max() < PIXEL  # its differences have 5 px RMS
    assert np.median(tracks.point_sigmas[jitters]) > 10 * np.median(tracks.point_sigmas)


def test_a_point_before_a_gap_has_an_acceleration_on_a_rough_path():
    _, noisy = true_and_noisy(20)
    tracks = replace(noisy, bridged=np.isin(noisy.frames, [1, 2, 4, 5])).smoothed()
    assert np.isfinite(tracks.accelerations).all()


def test_stored_tracks_are_smoothed_again_and_get_a_unit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, noisy = true_and_noisy(2)
    noisy.save("tracks.h5")
    moved = []
    for strength in "0", "1", "4":
        flags = ["--smoothing", strength, "--unit", "mm"]
        assert main(["convert", "tracks.h5", "-o", f"{strength}.csv", *flags]) == 0
        tracks = gpumatch.read_tracks(f"{strength}.csv")
        assert tracks.unit == "mm"
        np.testing.assert_array_equal(tracks.points, noisy.smoothed(float(strength)).points)
        moved.append(np.std(tracks.points - noisy.raw_points) / PIXEL)
    assert moved[0] < 0.01 < moved[1] < moved[2]
    assert main(["plot", "1.csv", "-o", "1.svg"]) == 0
    assert "x (mm)" in (tmp_path / "1.svg").read_text()
