"""Cameras from photographs, against the cameras that took them, and on real targets."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, fit_cameras
from gpumatch.cli import main
from gpumatch.io.target_files import read_body, read_marks

from .plates import camera, meet, photograph, photographs

DATA = Path(__file__).parent.parent / "data"
TURNS = (0, 25, 0), (0, -25, 3), (22, 0, 0)
POINTS = np.random.default_rng(0).uniform(-1, 1, (300, 3)) * [35, 30, 10]


def assert_true(fitted, true, points=POINTS, within=0.03, meeting=0.04):
    found, miss = meet(fitted, [each.project(points) for each in true])
    assert miss < meeting
    assert np.abs(found - points).max() < within
    return found


def test_through_a_window_into_water():
    true = [camera(turn, water=True, distortion=-0.4) for turn in TURNS]
    depths = [-12, 0, 12]
    fitted = fit_cameras(photographs(true, depths), spacing=10, depths=depths)
    found = assert_true(fitted, true)
    stretch = np.linalg.lstsq(np.insert(POINTS, 3, 1, axis=1), found - POINTS, rcond=None)[0]
    assert np.abs(stretch[:3]).max() < 2e-4
    assert fitted[0].size == (480, 400)


@pytest.mark.parametrize(
    "plate",
    [
        {"dark": True, "radius": 3},
        {"radius": 0.6},
        {"mark": None, "dots": (4, 3)},
        {"step": 3, "radius": 1.3},
    ],
    ids=["dark", "tiny", "edges", "two levels"],
)
def test_kinds_of_plate(plate):
    true = [camera(turn) for turn in TURNS[:2]]
    given = photographs(true, [10, -10], **plate)
    fitted = fit_cameras(given, spacing=10, depths=[10, -10], step=plate.get("step", 0))
    assert_true(fitted, true)


def test_a_very_oblique_view_and_one_from_behind():
    true = [camera(turn) for turn in [(0, 10, 0), (38, 38, 0), (0, 165, 0)]]
    assert_true(
        fit_cameras(photographs(true, [-8, 8]), spacing=10, depths=[-8, 8]), true, POINTS / 2
    )


def test_two_levels_at_one_depth_from_both_faces():
    true = [camera(turn) for turn in [(0, 20, 0), (15, -15, 0), (0, 160, 0)]]
    given = photographs(true, [0], step=4, radius=1.2, mark="two")
    fitted = fit_cameras(given, spacing=10, depths=[0], step=4, thickness=4)
    assert_true(fitted, true, POINTS * [1, 1, 0.2] - [5, 0, 0], within=5.1, meeting=0.1)


def test_a_mirror_image_is_left_out():
    true = [camera(turn) for turn in TURNS[:2]]
    given = photographs(true, [-8, 8], dots=(4, 2))
    for image in (*given[0], *given[1]):
        image[310:] = 0.8 * image[310:220:-1]
    assert_true(fit_cameras(given, spacing=10, depths=[-8, 8]), true, POINTS / 2)


def test_an_ambiguous_plate_asks_for_marks_and_takes_them():
    true = [camera(turn) for turn in TURNS[:2]]
    given = photographs(true, [-8, 8], mark=None)
    with pytest.warns(GpumatchWarning, match="missing dot is its origin"):
        fit_cameras(given, spacing=10, depths=[-8, 8])
    halves = [[image[:, :230] for image in own] for own in given]
    with pytest.raises(GpumatchError, match="origin is ambiguous"):
        fit_cameras(halves, spacing=10, depths=[-8, 8])
    places = np.array([[-10, 20, -8], [0, 0, 8]])
    marks = [np.hstack([each.project(places).round(), places]) for each in true]
    assert_true(fit_cameras(given, spacing=10, depths=[-8, 8], marks=marks), true)


def test_a_wobbling_traverse_is_allowed_for():
    true = [camera(turn) for turn in TURNS[:2]]
    given = photographs(true, [-10, 0.6, 10])
    with pytest.warns(GpumatchWarning, match="the plate stood 0.[24]"):
        fitted = fit_cameras(given, spacing=10, depths=[-10, 0, 10])
    assert_true(fitted, true, within=0.3)


def test_bad_input_is_named():
    [given] = photographs([camera(TURNS[0])], [-10, 0, 10])
    for images, options, cause in [
        (given[:1], {"depths": [0]}, "lie in one plane"),
        (given, {"depths": [0, -10, 10]}, "check the order of the depths"),
        (given, {"depths": [0, 1]}, "has 3 photographs, not 2"),
        ([np.zeros((90, 90))] * 2, {"depths": [0, 1]}, r"photographs\[0\]\[0\]: no lattice"),
    ]:
        with pytest.raises(GpumatchError, match=cause):
            fit_cameras([images], spacing=10, **options)
    with pytest.warns(GpumatchWarning, match="miss their dots|far from upright") as caught:
        fit_cameras([given], spacing=10, depths=[-10, 0, 10], step=2)
    assert "miss their dots" in str(caught[-1].message)
    with pytest.raises(ValueError, match="the spacing and the depths"):
        fit_cameras([given], spacing=10)


def test_the_command_orders_files_by_their_depths_and_draws_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    true = [camera(turn) for turn in TURNS[:2]]
    for label, depth in np.ndindex(2, 3):
        Path(f"cal{label}").mkdir(exist_ok=True)
        image = photograph(true[label], 6 * depth - 12).clip(0, 255).astype(np.uint8)
        Image.fromarray(image).save(f"cal{label}/z{6 * depth - 12}mm.png")
    words = "cameras cal0 cal1 --spacing 10 --depths -12 -6 0 -o cameras.json".split()  # noqa: SIM905
    assert main(words) == 0
    assert "rays meet" in capsys.readouterr().out and Path("cameras.png").stat().st_size > 10_000
    assert_true(gpumatch.read_cameras("cameras.json"), true, POINTS / [1, 1, 2] - [0, 0, 6])
    assert main(words) == 1 and "--overwrite" in capsys.readouterr().err


def released_cameras():
    """One of each model that other programs' files give."""
    found = []
    stack = [pickle.loads((DATA / "version_2/objects.pickle").read_bytes())]
    while stack:
        item = stack.pop()
        if isinstance(item, gpumatch.Camera):
            found.append(item)
        elif isinstance(item, dict | list | tuple):
            stack += item.values() if isinstance(item, dict) else item
    return found


def test_every_model_is_saved_exactly(tmp_path):
    from gpumatch.cameras.camera import model_of, rays_or_nan

    cameras = [*released_cameras(), *gpumatch.read_cameras(DATA / "cameras_1/cameras.json")]
    assert len({type(model_of(each)) for each in cameras}) >= 5
    for each in cameras:
        gpumatch.write_cameras([each], tmp_path / "a.json", overwrite=True)
        [again] = gpumatch.read_cameras(tmp_path / "a.json")
        pixels = model_of(each).middle() + POINTS[:, :2]
        for ours, theirs in zip(rays_or_nan(again, pixels), rays_or_nan(each, pixels)):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)
        assert (again.name, again.size) == (each.name, each.size)
        assert np.all(model_of(again).first_pixel == model_of(each).first_pixel)


def test_version_1_opens_and_damage_is_named(tmp_path):
    true = [camera(turn, water=True, distortion=-0.4) for turn in TURNS]
    assert_true(gpumatch.read_cameras(DATA / "cameras_1/cameras.json"), true)
    text = (DATA / "cameras_1/cameras.json").read_text()
    (path := tmp_path / "a.json").write_text(text.replace("\n", "\r\n"), "utf-16")
    assert_true(gpumatch.read_cameras(path), true)
    for changed, cause in [
        (text[:-50], "damaged"),
        (text.replace('"centre"', '"center"'), "damaged"),
        (json.dumps(json.loads(text) | {"version": 2}), "newer gpumatch"),
    ]:
        path.write_text(changed)
        with pytest.raises(GpumatchError, match=cause):
            gpumatch.read_cameras(path)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 3\n4 5 6",
        "Z [mm],Y [mm],X [mm],state\n3,2,1.5,good\n6,5,4,worn",
        "x,y,z\r\n1.5,2,3\r\n\r\n4, 5, 6\r\n",
        "\ufeffid;x;y;z\n1;1,5;2;3\n2;4;5;6 # last",
    ],
)
def test_a_list_of_dots_as_users_save_it(tmp_path, text):
    (path := tmp_path / "body.txt").write_bytes(text.encode())
    assert read_body(path)[1].tolist() == [[1.5, 2, 3], [4, 5, 6]]
    with pytest.raises(GpumatchError, match="each line must hold camera"):
        read_marks([path], 2, None)
    path.write_text("1 2 3\n#VALUE! 5 6")
    with pytest.raises(GpumatchError, match="line 2"):
        read_body(path)


@pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")
@pytest.mark.slow
def test_a_real_body_leads_to_tracks(outside_data):
    folder = outside_data / "targets/stepped_myptv"
    body = {"photographs": sorted(folder.glob("*.tif")), "points": folder / "target_file"}
    with pytest.raises(GpumatchError, match="ambiguous. Give marks"):
        fit_cameras(**body)
    fitted = fit_cameras(**body, marks=sorted(folder.glob("cam*Points")))
    lab = gpumatch.open_images(outside_data / "labs/myptv_tsai")
    points = np.loadtxt(folder / "target_file")
    found, miss = meet(fitted, [each.project(points) for each in lab.cameras])
    assert miss < 0.5 and np.median(np.linalg.norm(found - points, axis=1)) < 0.1
    assert len(gpumatch.track(list(lab), fitted, calibrate=True)) > 50 * len(lab)


@pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")
@pytest.mark.slow
def test_a_plate_that_others_made_leads_to_tracks(outside_data):
    folder = outside_data / "targets/tomo_sample"
    fitted = fit_cameras(sorted(folder.glob("calibration/*")), spacing=3, depths=[-6, -3, 0, 3, 6])
    assert len(gpumatch.track(sorted(folder.glob("particle/*")), fitted)) > 1000
