"""``gpumatch track``, and its outputs in the readers of the programs that they are for."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpumatch
from gpumatch import cli
from gpumatch.batch.output import Output
from gpumatch.io.results import hdf5_matches
from gpumatch.io.results.columns import OutputLayout
from gpumatch.tracking import jobs
from gpumatch.tracking.segments import SegmentParameters

from ..labs import BOX, MM, make_openptv
from .test_link import flowing, measured
from .test_track import assert_same_tracks

FIXTURES = Path(__file__).parents[1] / "data" / "tracks_1"


def run(*words):
    return cli.main(["track", *map(str, words), "--quiet"])


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    root = tmp_path_factory.mktemp("labs") / "lab"
    return root, make_openptv(root, 300, frames=7)


@pytest.fixture
def points(tmp_path, monkeypatch):
    """A file of matches in the working directory, and its tracks."""
    monkeypatch.chdir(tmp_path)
    frames = measured(flowing(60, 170), missed=0.05)
    hdf5_matches.write(Path("points.h5"), frames, OutputLayout([0], None, {}))
    return gpumatch.link(frames, fps=10)


@pytest.mark.parametrize(
    "flags", [[], ["--detections", "--tolerance", "0.15"]], ids=["images", "detections"]
)
def test_a_lab_s_folder_gives_its_rotation(lab, tmp_path, capsys, flags):
    output = tmp_path / "tracks.h5"
    assert cli.main(["track", str(lab[0]), "-o", str(output), "--fps", "100", *BOX, *flags]) == 0
    tracks = gpumatch.read_tracks(output)
    assert f"points: {len(tracks)}," in capsys.readouterr().out
    assert len(tracks) > 0.9 * 7 * 300
    x, y, _ = (tracks.points - 0.004 * MM * (tracks.frames[:, None] - 10001)).T
    true = 100 * (0.02 * np.column_stack([-y, x, 0 * x]) + 0.004 * MM)
    assert np.median(np.linalg.norm(tracks.velocities - true, axis=1)) < 0.06 * np.abs(true).max()
    assert cli.main(["plot", str(output), "-o", str(tmp_path / "tracks.png")]) == 0


def test_workers_read_the_images_and_change_no_byte(lab, tmp_path):
    for workers in 1, 2:
        assert (
            run(
                lab[0],
                "-o",
                tmp_path / f"{workers}.csv",
                *BOX,
                "--frames",
                "10002:",
                "--workers",
                workers,
            )
            == 0
        )
    assert (tmp_path / "1.csv").read_bytes() == (tmp_path / "2.csv").read_bytes()
    assert gpumatch.read_tracks(tmp_path / "1.csv").frames.min() == 10002


@pytest.mark.parametrize(("name", "workers"), [("tracks.h5", 1), ("tracks.csv", 2)])
def test_files_hold_what_link_gives(points, name, workers):
    assert run("points.h5", "-o", name, "--fps", 10, "--workers", workers) == 0
    assert_same_tracks(gpumatch.read_tracks(name), points)
    some = gpumatch.read_tracks(name, start=98, stop=103)
    assert (some.points == points.points[(points.frames >= 98) & (points.frames < 103)]).all()


@pytest.mark.parametrize("stop", [100, 130])
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_bytes(points, monkeypatch, capsys, stop):
    assert run("points.h5", "-o", "whole.csv") == 0
    append = Output.append

    def stopping(self, entry):
        if int.from_bytes(entry[:8], "little") == stop:
            raise KeyboardInterrupt
        append(self, entry)

    with monkeypatch.context() as patch:
        patch.setattr(Output, "append", stopping)
        assert run("points.h5", "-o", "tracks.csv") == 130
    assert not Path("tracks.csv").exists()
    assert run("points.h5", "-o", "tracks.csv", "--resume", "--min-length", 5) == 1
    assert "min_length changed" in capsys.readouterr().err

    tracked = []
    link = jobs.link_segment
    monkeypatch.setattr(
        jobs, "link_segment", lambda task, step: tracked.append(task.frame) or link(task, step)
    )
    for _ in range(2):
        assert run("points.h5", "-o", "tracks.csv", "--resume") == 0
    assert tracked == [SegmentParameters.length]
    assert Path("tracks.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_trackpy_takes_the_csv(points):
    trackpy = pytest.importorskip("trackpy")
    pandas = pytest.importorskip("pandas")
    assert run("points.h5", "-o", "tracks.csv") == 0
    long = trackpy.filter_stubs(pandas.read_csv("tracks.csv"), 50)
    assert long["particle"].nunique() == (np.bincount(points.ids) >= 50).sum()


def test_vtk_reads_a_line_for_each_track(points):
    vtk = pytest.importorskip("vtk")
    from vtk.util.numpy_support import vtk_to_numpy

    assert run("points.h5", "-o", "tracks.vtp", "--fps", 10) == 0
    reader = vtk.vtkXMLPolyDataReader()
    reader.SetFileName("tracks.vtp")
    reader.Update()
    lines = reader.GetOutput()
    assert (
        np.diff(vtk_to_numpy(lines.GetLines().GetOffsetsArray())) == np.bincount(points.ids)
    ).all()
    assert (vtk_to_numpy(lines.GetPoints().GetData()) == points.points).all()
    assert (vtk_to_numpy(lines.GetPointData().GetArray("velocity")) == points.velocities).all()


def test_flowtracks_reads_openptv_s_links(points):
    reader = pytest.importorskip("flowtracks.io")
    assert run("points.h5", "-o", "res", "--format", "openptv") == 0
    theirs = reader.trajectories("res/ptv_is.%d", first=0, last=169, frate=1, traj_min_len=2)
    assert sorted(map(len, theirs)) == sorted(np.bincount(points.ids))
    millimetres = 1000 * np.vstack([each.pos() for each in theirs])
    assert np.sort(millimetres, axis=0) == pytest.approx(np.sort(points.points, axis=0))


def test_myptv_s_table_counts_time_in_frames(points):
    assert run("points.h5", "-o", "tracks.myptv", "--fps", 10) == 0
    vectors = points.points, points.velocities / 10, points.accelerations / 100
    expected = np.column_stack([points.ids, *vectors, points.frames])
    assert np.loadtxt("tracks.myptv", delimiter="\t") == pytest.approx(expected)


@pytest.mark.parametrize("name", ["tracks.h5", "tracks.csv"])
def test_files_of_version_1_open(name):
    tracks = gpumatch.read_tracks(FIXTURES / name)
    assert tracks.ids.tolist() == [0] * 6 + [1] * 6
    assert tracks.frames.tolist() == list(range(10, 16)) * 2
    assert tracks.bridged.tolist() == [False] * 10 + [True, False]
    assert tracks.points[:6, 0] == pytest.approx(np.arange(6))
    assert tracks.velocities[6:] == pytest.approx(np.tile([0, 4, 0], (6, 1)), abs=1e-9)


def test_a_newer_or_damaged_file_is_refused(tmp_path):
    path = shutil.copy(FIXTURES / "tracks.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file["tracks/vx"].resize((5,))
    with pytest.raises(gpumatch.GpumatchError, match="damaged"):
        gpumatch.read_tracks(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(gpumatch.GpumatchError, match="update gpumatch"):
        gpumatch.read_tracks(path)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["points.h5", "-o", "tracks.pvd"], "use one of the extensions"),
        (["points.h5", "-o", "points.h5", "--overwrite"], "is the input"),
        (["points.h5", "-o", "tracks.h5", "--calibrate"], "does not apply to a file of matches"),
        ([FIXTURES / "tracks.csv", "-o", "tracks.h5"], "already holds tracks"),
        (["absent", "-o", "tracks.h5"], "No such file"),
    ],
)
def test_refusals(points, capsys, words, message):
    assert run(*words) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["points.h5"]
