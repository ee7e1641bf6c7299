"""Self-calibration on imaged scenes, its file, and matching with no numbers given."""

import json
import pickle
import shutil
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, synthetic
from gpumatch.batch.output import Output
from gpumatch.cli import main

from ..brute_force import fit, lines
from ..helpers import altered, assert_identical
from ..labs import make_openptv

RIGS = {
    "three": synthetic.RIGS["one_sided"][:3],
    "six": np.random.default_rng(0).normal(size=(6, 3)),
}
RIGS["two"] = synthetic.RIGS["tetrahedral"][:2]


@cache
def scenes(rig, particles=1500, frames=4):
    return [
        synthetic.imaged_scene(particles, RIGS.get(rig, rig), zoom=0.4, seed=seed)
        for seed in range(frames)
    ]


def score(scene, rays):
    points = gpumatch.match(rays, 1.03 * scene.volume, 0.5 * scene.pixel, select="joint").points
    return synthetic.score_positions(scene, points, align=True)


@pytest.mark.parametrize(
    ("rig", "bump", "sizes"),
    [("tetrahedral", 0, True), ("one_sided", 3, False), ("three", 0, False), ("six", 3, True)],
)
def test_it_is_as_good_as_a_perfect_calibration_on_a_new_frame(rig, bump, sizes):
    *seen, new = scenes(rig)
    cameras = synthetic.miscalibrated(new, 1.5, bump=bump)
    correction = gpumatch.calibrate(
        [
            scene.rays(cameras) if sizes else altered(scene.rays(cameras), sizes=None)
            for scene in seen
        ]
    )
    rays = new.rays(cameras)
    mended = score(new, corrected := correction.apply(rays))
    perfect = score(new, new.rays())
    assert mended.found > perfect.found - 0.01
    assert mended.ghosts < perfect.ghosts + 0.01
    assert (correction.after < 0.15 * new.pixel).all()
    assert correction.before.mean() > 0.7 * new.pixel
    assert_identical(corrected, rays, ("cameras", "ids", "sizes"))

    # The cloud stays where the uncorrected rays put it.

    rows = gpumatch.match(
        corrected, 1.03 * new.volume, 0.5 * new.pixel, min_cameras=len(rays.rig)
    ).rays
    before, after = (fit(*(part[rows] for part in lines(each)))[0] for each in (rays, corrected))
    assert after.std(axis=0) == pytest.approx(before.std(axis=0), rel=0.003)
    assert np.abs((after - before).mean(axis=0)).max() < 0.3 * new.pixel


SHEET = np.random.default_rng(2).uniform(-0.5, 0.5, (2000, 3)) * [1, 1, 0.15]


@pytest.mark.parametrize(
    ("rig", "clouds", "seed"),
    [
        ("tetrahedral", [SHEET + 0.002 * frame for frame in range(3)], 25),
        ("three", np.random.default_rng(1).uniform(-0.5, 0.5, (3, 2000, 3)), 145),
    ],
)
def test_a_camera_beyond_the_first_reach_is_not_joined_by_its_stray_rays(rig, clouds, seed):
    shots = [
        synthetic.imaged_scene(cloud, RIGS.get(rig, rig), zoom=0.4, seed=n)
        for n, cloud in enumerate(clouds)
    ]
    cameras = synthetic.miscalibrated(shots[0], 0.3, bump=4, seed=seed)
    correction = gpumatch.calibrate([altered(scene.rays(cameras), sizes=None) for scene in shots])
    assert (correction.after < 0.15 * shots[0].pixel).all()


def test_a_right_calibration_is_left_alone():
    frames = [scene.rays() for scene in scenes("tetrahedral")]
    correction = gpumatch.calibrate(frames)
    assert "gains nothing" in correction.notes[0]
    assert_identical(correction.apply(frames[0]), frames[0], ("origins", "directions"))


@pytest.mark.slow
def test_sparse_frames_give_the_same_on_every_back_end(backend):
    shots = scenes("one_sided", 12, 8)
    frames = [scene.rays(synthetic.miscalibrated(shots[0])) for scene in shots]
    ours, theirs = (
        gpumatch.calibrate(frames, shots[0].volume, backend=name) for name in (backend, "cpu")
    )
    assert ours._coefficients.tobytes() == theirs._coefficients.tobytes()
    assert (ours.after < ours.before / 4).all()


def test_two_cameras_are_mended_as_far_as_they_can_be():
    shots = scenes("two", 150)
    with pytest.warns(GpumatchWarning, match="two cameras show only"):
        correction = gpumatch.calibrate(
            [scene.rays(synthetic.miscalibrated(shots[0], 1.5)) for scene in shots]
        )
    assert (correction.after < 0.1 * shots[0].pixel).all()
    assert (correction.before > 0.3 * shots[0].pixel).all()


def test_no_correction_is_made_up():
    views = [
        (each.origins[each.cameras == c], each.directions[each.cameras == c])
        for c, each in enumerate(s.rays() for s in scenes("tetrahedral", 200))
    ]
    with pytest.raises(GpumatchError, match="no more often than by chance"):
        gpumatch.calibrate(gpumatch.Rays.from_cameras(views))
    rays = scenes("tetrahedral", 200)[0].rays()
    three = [
        (rays.origins[rays.cameras == c], rays.directions[rays.cameras == c]) for c in range(3)
    ]
    with pytest.warns(GpumatchWarning, match="camera 3 sees none of the others' particles"):
        assert (
            not gpumatch.calibrate(gpumatch.Rays.from_cameras([*three, views[3]]))
            ._coefficients[3]
            .any()
        )


def test_the_file_of_version_1_pickles_and_damage(tmp_path):
    data = Path(__file__).parents[1] / "data/version_2"
    correction = gpumatch.read_correction(data / "correction.json")
    rays = next(gpumatch.read_rays(data / "rays.csv"))
    correction.save(tmp_path / "c.json")
    assert (tmp_path / "c.json").read_text() == (data / "correction.json").read_text()
    settings = json.loads(h5py.File(data / "matches.h5").attrs["settings"])
    matches = gpumatch.match(
        pickle.loads(pickle.dumps(correction)).apply(rays),
        settings["volume"],
        settings["tolerance"],
    )
    np.testing.assert_allclose(
        matches.points, next(gpumatch.read_matches(data / "matches.h5")).points, atol=1e-9
    )
    with pytest.raises(ValueError, match="has none for 7"):
        correction.apply(altered(rays, cameras=rays.cameras + 7))
    text = (data / "correction.json").read_text()
    for damaged, message in (
        (text[:300], "damaged"),
        (text.replace('"radius"', '"r"'), "'radius' is missing"),
        (text.replace('"version": 1', '"version": 2'), "update gpumatch"),
    ):
        (tmp_path / "c.json").write_text(damaged)
        with pytest.raises(GpumatchError, match=message):
            gpumatch.read_correction(tmp_path / "c.json")


def test_the_commands_need_no_numbers_and_resume_keeps_what_they_found(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    make_openptv(tmp_path / "lab", 400, off=2)
    assert main(["calibrate", "lab", "-o", "c.json", "--plot"]) == 0
    assert " px)" in capsys.readouterr().out
    assert np.asarray(Image.open("c.png")).std() > 10
    assert main(["inspect", "lab", "--correction", "c.json"]) == 0
    assert "--correction c.json" in capsys.readouterr().out.splitlines()[-1]
    assert (
        main(["match", "lab", "-o", "two_steps.csv", "--correction", "c.json", "--select", "joint"])
        == 0
    )
    assert all(len(each) > 380 for each in gpumatch.read_matches("two_steps.csv"))

    command = ["match", "lab", "-o", "one.csv", "--calibrate", "--select", "joint", "--resume"]
    with monkeypatch.context() as patch:
        patch.setattr(
            Output, "publish", lambda _: (_ for _ in ()).throw(OSError("the disk is full"))
        )
        assert main(command) == 1
    found = [
        line for line in capsys.readouterr().out.splitlines() if line.startswith("found from")
    ][-1]
    assert main(command) == 0
    assert found in (said := capsys.readouterr().out)
    assert "self-calibration" not in said
    assert Path("one.csv").read_bytes() == Path("two_steps.csv").read_bytes()


def test_a_journal_of_version_2_resumes_with_what_it_had_found(tmp_path, capsys):
    data = Path(__file__).parents[1] / "data/version_2"
    output = tmp_path / "matches.h5"
    (tmp_path / "matches.h5.partial").mkdir()
    shutil.copyfile(data / "journal", tmp_path / "matches.h5.partial/journal")
    flags = [data / "rays.csv", "-o", output, "--correction", data / "correction.json", "--resume"]
    assert main(["match", *map(str, flags)]) == 0
    assert "--volume -22.1 22 -21.3 22.4 -22.3 23.2 --tolerance 0.132" in capsys.readouterr().out
    for ours, theirs in zip(
        *map(gpumatch.read_matches, (output, data / "matches.h5")), strict=True
    ):
        np.testing.assert_allclose(
            np.c_[ours.points, ours.ids], np.c_[theirs.points, theirs.ids], atol=1e-9
        )
