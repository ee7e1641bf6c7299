"""Experiments as labs leave them, tables of pixels, and the way back into OpenPTV's tracker."""

import shutil

import numpy as np
import pytest
import yaml

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, synthetic
from gpumatch.cli import main
from gpumatch.io.labs.myptv import BLOBS
from gpumatch.io.labs.pixel_tables import open_pixels

from ...helpers import assert_same_frames, run_python
from ...labs import BOX, MM, make_openptv, write

NUMBERS = [*BOX, "--tolerance", "0.15", "--backend", "cpu"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("labs") / "run"
    return root, make_openptv(root, frames=5)


@pytest.fixture
def lab(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "run")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def as_yaml(lab, name="parameters_Run1.yaml", last=10005):
    ptv = {
        "img_cal": [f"cal/cam{n}.tif" for n in (1, 2, 3, 4)],
        "imx": 320,
        "imy": 320,
        "pix_x": "1e-2",
        "pix_y": 0.01,
    }
    ptv |= {"chfield": 0, "mmp_n1": 1, "mmp_n2": 1, "mmp_n3": 1, "mmp_d": 2}
    sequence = {"base_name": [f"img/cam{n}.%d" for n in (1, 2, 3, 4)], "first": 10001, "last": last}
    (lab / name).write_text(yaml.safe_dump({"num_cams": 4, "ptv": ptv, "sequence": sequence}))


def test_a_folder_gives_its_particles_and_says_what_was_taken(original, tmp_path, capsys):
    root, scenes = original
    assert main(["match", str(root), "-o", str(tmp_path / "m.h5"), *NUMBERS, "--workers", "2"]) == 0
    assert "parameters: parameters/ptv.par" in capsys.readouterr().out
    frames = list(gpumatch.read_matches(tmp_path / "m.h5"))
    assert [each.frame for each in frames] == list(range(10001, 10006))
    assert all(
        synthetic.score_positions(scene, m.points / MM).found > 0.95
        for scene, m in zip(scenes, frames)
    )
    rays = next(gpumatch.read_rays(root / "parameters/ptv.par"))
    targets = np.loadtxt(root / "img/cam2.10001_targets", skiprows=1)
    assert (rays.ids[rays.cameras == 1] == targets[:, 0]).all()
    assert (rays.sizes[rays.cameras == 1] == targets[:, 6]).all()


def foreign_paths(lab):
    edit(lab / "parameters/ptv.par", "cal/", "D:\\My Data\\Run\\CAL\\")
    edit(lab / "parameters/sequence.par", "img/cam", "/home/someone/run/Img/CAM")


def from_the_parent(lab):
    edit(lab / "parameters/ptv.par", "cal/", "run/cal/")
    (lab / "img").rename(lab.parent / "img")
    edit(lab / "parameters/sequence.par", "img/", "../img/")


def clutter(lab):
    for name in (
        "cam1.10001_targets.bak",
        "cam1.10002_targets~",
        "._cam1.10001_targets",
        "cam1.123456789_targets",
    ):
        (lab / "img" / name).write_text("junk")
    shutil.copytree(lab / "parameters", lab / "parametersRun2")
    edit(lab / "parametersRun2/ptv.par", "0.01", "0.02")


def windows(lab):
    for path, encoding in (
        ("parameters/ptv.par", "utf-16"),
        ("cal/cam1.tif.ori", "utf-8-sig"),
        ("img/cam3.10002_targets", "ascii"),
    ):
        (lab / path).write_bytes(
            (lab / path).read_text().replace("\n", " \r\n").rstrip().encode(encoding)
        )


def yaml_files(lab):
    as_yaml(lab)
    as_yaml(lab, "parameters_Run2.yaml")
    as_yaml(lab, "parameters_Run1 copy.yaml", last=10002)
    edit(lab / "parameters/ptv.par", "0.01", "0.02")
    (lab / "cal/cam1.tif.addpar").unlink()


@pytest.mark.parametrize("untidy", [foreign_paths, from_the_parent, clutter, windows, yaml_files])
def test_untidy_folders_give_the_same_rays(original, lab, untidy):
    untidy(lab)
    assert_same_frames(gpumatch.read_rays(lab), gpumatch.read_rays(original[0]))


def test_cameras_named_1_2_and_4_with_a_missing_and_an_empty_file(tmp_path):
    make_openptv(tmp_path, 20, names=(1, 2, 4))
    (tmp_path / "img/cam4.10002_targets").unlink()
    (tmp_path / "img/cam1.10003_targets").write_text("")
    with pytest.warns(GpumatchWarning, match="cam4 has no file for frame 10002"):
        frames = list(gpumatch.read_rays(tmp_path))
    assert [sorted(set(each.cameras.tolist())) for each in frames] == [[0, 1, 2], [0, 1], [1, 2]]
    shutil.rmtree(tmp_path / "img")
    assert [camera.name for camera in gpumatch.read_cameras(tmp_path)] == ["cam1", "cam2", "cam4"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda lab: edit(lab / "img/cam2.10003_targets", " 9 3 3 ", " 9 x 3 "),
            r"10003_targets, line 2: 'x' is not",
        ),
        (
            lambda lab: write(lab / "img/cam2.10003_targets", 2, "0 1 1 9 3 3 5 -1"),
            "the count is 2, but 1 targets",
        ),
        (
            lambda lab: write(lab / "cal/cam3.tif.ori", "1 2 3", "0 0"),
            "cam3.tif.ori, line 2: the file ends before",
        ),
        (
            lambda lab: (lab / "cal/cam3.tif.ori").unlink(),
            "ptv.par names 'cal/cam3.tif.ori', which is not in",
        ),
        (
            lambda lab: (as_yaml(lab), as_yaml(lab, "parameters_B.yaml", 10002)),
            "several parameter sets, and they differ",
        ),
        (
            lambda lab: write(lab / "parameters.yaml", "ptv: !!python/object/apply:os.getcwd []"),
            "line 1: this is no valid",
        ),
        (lambda lab: shutil.rmtree(lab / "parameters"), "is a folder, but no experiment"),
    ],
)
def test_faults_name_the_file_and_the_cause(lab, damage, message):
    damage(lab)
    with pytest.raises(GpumatchError, match=message):
        list(gpumatch.read_rays(lab))


def test_xml_fetches_and_expands_nothing(tmp_path):
    write(
        tmp_path / "c.xml",
        '<?xml version="1.0"?>',
        '<!DOCTYPE a [<!ENTITY e SYSTEM "k.txt">]>',
        "<a><K>&e;</K></a>",
    )
    with pytest.raises(GpumatchError, match="no valid XML of plain data"):
        gpumatch.read_cameras([tmp_path / "c.xml"])


@pytest.mark.parametrize(("first", "message"), [("#DIV/0!", "v is '#DIV"), ("n/a", "v is 'n/a'")])
def test_a_bad_first_cell_in_a_table_without_a_header_is_named(tmp_path, first, message):
    cameras = synthetic.imaged_scene(1, zoom=0.1).cameras[:1]
    path = tmp_path / "blobs"
    write(path, "# made by a detector", "7\t5\t2\t2\t90\t0", "8\t6\t2\t2\t90\t0")
    assert open_pixels([path], cameras, BLOBS).numbers == [0]
    edit(path, "7", first)
    with pytest.raises(GpumatchError, match=f"line 2: .*{message}"):
        list(open_pixels([path], cameras, BLOBS).frames(lambda frame: True))


def test_tables_of_pixels_in_every_form(tmp_path):
    scene = synthetic.imaged_scene(30, zoom=0.2)
    files = [tmp_path / f"cam{9 + c}.npz" for c in range(4)]
    pixels = scene.detections()[0]
    for path, (K, R, t), own in zip(files, scene.poses, pixels):
        np.savez(path, mtx=K, rvec=R, tvec=t)
        np.savetxt(path.with_suffix(".csv"), own, "%.17g", ",")
    cameras = gpumatch.read_cameras(files)
    expected = [gpumatch.Rays.from_pixels(scene.cameras, pixels, frame=0)]
    assert_same_frames(
        gpumatch.read_rays([path.with_suffix(".csv") for path in files], cameras=cameras), expected
    )
    table = tmp_path / "table.csv"
    for labels in (
        range(4),
        range(1, 5),
        [path.stem for path in files],
        ["Cam\xa01", "cam2", "CAM_3", "Cam 4"],
    ):
        write(
            table,
            "frame,camera,u,v",
            *(f"0,{c},{u!r},{v!r}" for c, own in zip(labels, pixels) for u, v in own.tolist()),
        )
        np.testing.assert_array_equal(
            next(gpumatch.read_rays(table, cameras=cameras)).directions, expected[0].directions
        )
    flags = [
        "--cameras",
        *files,
        "-o",
        tmp_path / "m.csv",
        "--volume",
        *[-0.51, 0.51] * 3,
        "--tolerance",
        0.004,
    ]
    assert main(["match", *map(str, [table, *flags])]) == 0
    assert len(next(gpumatch.read_matches(tmp_path / "m.csv"))) == 30
    write(table, "camera,u,v", "1,5,5", "2,5,5")
    with pytest.raises(GpumatchError, match=r"cameras \[1, 2\], which cannot be paired with the 4"):
        gpumatch.read_rays(table, cameras=cameras)


@pytest.mark.parametrize("untidy", [foreign_paths, from_the_parent, yaml_files])
def test_the_trackers_folder_is_whole_and_the_source_is_untouched(lab, tmp_path, untidy):
    path = lab / "img/cam1.10001_targets"
    count, *rows = path.read_text().splitlines()
    write(path, count, *rows[::-1])  # not sorted by row
    untidy(lab)
    before = contents(lab)
    out = tmp_path / "out"
    assert (
        main(
            [
                "match",
                str(lab),
                "-o",
                str(out),
                "--format",
                "openptv",
                *NUMBERS,
                "--frames",
                ":10004",
            ]
        )
        == 0
    )
    assert contents(lab) == before
    assert [each.frame for each in gpumatch.read_rays(out)] == [10001, 10002, 10003]
    matches = np.loadtxt(out / "res/rt_is.10001", skiprows=1)
    for c, camera in enumerate(gpumatch.read_cameras(out)):
        targets = np.loadtxt(out / f"img/cam{c + 1}.10001_targets", skiprows=1)
        used = np.flatnonzero(matches[:, 4 + c] >= 0)
        own = targets[matches[used, 4 + c].astype(int)]
        assert (np.diff(targets[:, 2]) >= 0).all()
        assert (targets[:, 0] == range(len(targets))).all()
        assert (own[:, 7] == used).all()
        assert (targets[:, 7] >= 0).sum() == len(used) > 130
        assert np.abs(camera.project(matches[used, 1:4]) - own[:, 1:3]).max() < 1


def test_what_the_tracker_cannot_hold_and_outputs_in_the_source_are_refused(lab, tmp_path, capsys):
    write(lab / "res/particles.csv", "the lab's own")
    for flags, message in [
        (
            ["-o", tmp_path / "out", "--format", "openptv", "--max-matches-per-ray", 2],
            "serve one match",
        ),
        (["-o", lab, "--format", "openptv", "--overwrite"], "is the input, or holds it"),
        (["-o", lab / "res", "--format", "openptv", "--overwrite"], "gpumatch did not make it"),
        (["-o", lab / "res/particles.csv", "--overwrite"], "gpumatch did not make it"),
    ]:
        before = contents(tmp_path)
        assert main(["match", *map(str, [lab, *flags]), *NUMBERS]) == 1
        assert message in capsys.readouterr().err
        assert contents(tmp_path) == before
    write(lab / "img/cam1.10002_targets", 20_001, *["0 1.000 1.000 9 3 3 5 -1"] * 20_001)
    assert (
        main(["match", str(lab), "-o", str(tmp_path / "out"), "--format", "openptv", *NUMBERS]) == 1
    )
    assert "holds 20000" in capsys.readouterr().err


TRACK = """
from optv.calibration import Calibration
from optv.parameters import ControlParams, SequenceParams, TrackingParams, VolumeParams
from optv.tracker import Tracker, default_naming
control, volume, track = ControlParams(4), VolumeParams(), TrackingParams()
sequence = SequenceParams(num_cams=4)
control.read_control_par("parameters/ptv.par")
volume.read_volume_par("parameters/criteria.par")
track.read_track_par("parameters/track.par")
sequence.read_sequence_par("parameters/sequence.par", 4)
cameras = [Calibration() for _ in range(4)]
for n, camera in enumerate(cameras, 1):
    camera.from_file(b"cal/cam%d.tif.ori" % n, b"cal/cam%d.tif.addpar" % n)
Tracker(control, volume, track, sequence, cameras, default_naming).full_forward()
"""


def test_openptvs_tracker_links_the_output(lab, tmp_path):
    pytest.importorskip("optv")
    assert (
        main(
            ["match", str(lab), "-o", str(out := tmp_path / "out"), "--format", "openptv", *NUMBERS]
        )
        == 0
    )
    assert (tracker := run_python(TRACK, cwd=out)).returncode == 0, tracker.stderr
    links, following = (
        np.loadtxt(out / f"res/ptv_is.{frame}", skiprows=1) for frame in (10002, 10003)
    )
    linked = links[links[:, 1] >= 0]
    steps = following[linked[:, 1].astype(int), 2:] - linked[:, 2:]
    assert len(linked) > 120
    assert np.median(steps[:, 2]) == pytest.approx(0.004 * MM, abs=0.02)
