"""inspect must find a good volume and tolerance unaided."""

import shlex

import numpy as np
import pytest

import gpumatch
from gpumatch import synthetic
from gpumatch.cli import main

from ..helpers import altered, write_table


@pytest.mark.parametrize(
    "options",
    [
        {"ratio": 0.18},
        {"ratio": 0.09, "rig": "in_line"},
        {"ratio": 0.12, "rig": "one_sided", "missed": 0.1, "spurious": 0.1},
    ],
)
def test_its_command_is_within_a_point_of_the_best_tolerance(
    tmp_path, monkeypatch, capsys, options
):
    scene = synthetic.scene(3000, seed=5, **options)
    monkeypatch.chdir(tmp_path)
    moved = altered(
        scene.rays,
        origins=1000 * scene.rays.origins + [7e3, 0, -2e4],
        ids=np.arange(len(scene.rays)),
        frame=0,
    )
    assert main(["inspect", str(write_table(tmp_path / "my rays; $x.csv", [moved]))]) == 0
    assert main(shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]) == 0
    by_hand = (
        gpumatch.match(scene.rays, scene.volume, f * scene.disturbance)
        for f in (0.9, 1, 1.15, 1.3, 1.6)
    )
    best = max(synthetic.score(scene, matches).found for matches in by_hand)
    assert synthetic.score(scene, next(gpumatch.read_matches("matches.csv"))).found >= best - 0.01


def test_noise_and_a_badly_calibrated_camera():
    scene = synthetic.scene(2000, 0.04)
    seen = gpumatch.inspect(scene.rays)
    assert seen.noise == pytest.approx(scene.disturbance / 5**0.5, rel=0.1)
    assert (seen.rays_per_camera == 2000).all()
    assert (np.abs(seen.region) > 0.5).all()
    assert np.abs(seen.mean_residuals).max() < 0.1 * seen.noise
    shift = 2 * scene.disturbance * np.array([1, 0, 1])  # across camera 2's view
    with pytest.warns(gpumatch.GpumatchWarning, match="camera 2 is off beside the others"):
        seen = gpumatch.inspect(
            [
                altered(
                    scene.rays,
                    origins=scene.rays.origins + np.outer(scene.rays.cameras == 2, shift),
                )
            ]
        )
    assert "--calibrate" in seen.notes[-1]
    assert seen.tolerance < 2 * scene.disturbance
    assert np.linalg.norm(seen.mean_residuals, axis=1).argmax() == 2
    assert seen.mean_residuals[2] @ shift > 0


def test_cameras_that_saw_different_frames():
    views = [synthetic.scene(300, seed=camera).rays for camera in range(4)]
    pairs = [(r.origins[r.cameras == c], r.directions[r.cameras == c]) for c, r in enumerate(views)]
    with pytest.raises(gpumatch.GpumatchError, match="no more often than by chance"):
        gpumatch.inspect(gpumatch.Rays.from_cameras(pairs))


@pytest.mark.filterwarnings("ignore:camera . is off")
@pytest.mark.parametrize(("name", "tolerance"), [("openptv_cavity", 0.3), ("myptv_example", 0.25)])
def test_real_recordings(outside_data, name, tolerance):
    seen = gpumatch.inspect(outside_data / f"{name}_rays.csv")
    theirs = np.loadtxt(outside_data / f"{name}_peer.csv", delimiter=",", skiprows=1)[:, 1:4]
    assert ((seen.volume[:, 0] <= theirs) & (theirs <= seen.volume[:, 1])).all(axis=1).mean() > 0.85
    assert np.diff(seen.volume).prod() < 8 * np.ptp(theirs, axis=0).prod()
    assert tolerance / 2.5 < seen.tolerance < 2.5 * tolerance
