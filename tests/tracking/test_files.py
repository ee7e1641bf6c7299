"""Points from any table, and results from one format into another."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, synthetic
from gpumatch.cli import main

from ..helpers import CUBE, recording, run_python, write_table
from .test_command import FIXTURES, run
from .test_link import as_matches, flowing, measured
from .test_track import assert_same_tracks

CLOUDS = [each.points for each in measured(flowing(60, 10))]
ROWS = [(frame, *point) for frame, cloud in enumerate(CLOUDS) for point in cloud.tolist()]


@pytest.fixture(autouse=True)
def tracks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return gpumatch.link(CLOUDS)


def write_points(header="frame,x,y,z", line="{},{},{},{}", rows=ROWS, decimal="."):
    lines = (line.format(*row).replace(".", decimal) for row in rows)
    Path("points.csv").write_text("\n".join([header, *lines]))


@pytest.mark.parametrize(
    "dialect",
    [
        {},
        {"header": "Run 7\nFrame;X [mm];Y [mm];Z [mm]", "line": "{};{};{};{}", "decimal": ","},
        {"header": "# z_mm y_mm x_mm size frame_id", "line": "{3} {2} {1} 2 {0}.0"},
        {"header": "frame,z,y,x,mass,frame,particle", "line": "{0},{3},{2},{1},9,{0},-1"},
        {"header": ",frame,x,y,z,vx,particle", "line": "0,{},{},{},{},,3"},
    ],
    ids=["plain", "spreadsheet", "spaces", "trackpy", "pandas"],
)
def test_a_table_of_points_is_linked(tracks, dialect):
    write_points(**dialect)
    assert run("points.csv", "-o", "tracks.h5") == 0
    assert len(tracks) > 550
    assert_same_tracks(gpumatch.read_tracks("tracks.h5"), tracks)
    assert_same_tracks(gpumatch.link("points.csv"), tracks)


def test_arrays_dataframes_and_float_numbers_are_linked(tracks):
    table = pytest.importorskip("pandas").DataFrame(ROWS, columns=["frame", *"xyz"])
    floats = [as_matches(cloud, float(number)) for number, cloud in enumerate(CLOUDS)]
    for given in CLOUDS, np.array(CLOUDS), table.astype(float), table.set_index("frame"):
        assert_same_tracks(gpumatch.link(given), tracks)
    assert_same_tracks(gpumatch.link(floats), replace(tracks, views=1 - tracks.bridged))


def test_missing_points_are_refused_or_skipped_and_counted(tracks, capsys):
    write_points(rows=[*ROWS[:70], (1, "nan", 0, 0), (1, 0, "", ""), *ROWS[70:]])
    assert run("points.csv", "-o", "tracks.h5") == 1
    assert "line 72: a point is missing" in capsys.readouterr().err
    assert main(["track", "points.csv", "-o", "tracks.h5", "--skip-missing"]) == 0
    assert "missing points skipped: 2" in capsys.readouterr().out
    assert_same_tracks(gpumatch.read_tracks("tracks.h5"), tracks)
    padded = [np.vstack([cloud, [np.nan] * 3]) for cloud in CLOUDS]
    assert_same_tracks(gpumatch.link(padded, skip_missing=True), tracks)


def test_what_pandas_saves_of_tracks_is_read(tracks):
    tracks.accelerations[3] = np.nan
    tracks.bridged[5] = True
    tracks.to_dataframe().to_csv("tracks.csv")
    assert_same_tracks(gpumatch.read_tracks("tracks.csv"), tracks)


def contents(path):
    return [each.read_bytes() for each in sorted(Path(path).glob("*")) or [Path(path)]]


@pytest.mark.parametrize("name", ["out.csv", "out.vtp", "out.myptv", "out"])
def test_converting_and_saving_write_what_tracking_does(tracks, name):
    write_points()
    kind = None if "." in name else "openptv"
    gpumatch.track("points.csv", output=name, format=kind)
    tracks.save(f"saved_{name}", kind)
    assert contents(f"saved_{name}") == contents(name)
    for stored in "stored.h5", "stored.csv":
        tracks.save(stored)
        flags = ["--overwrite", *(["--format", kind] if kind else [])]
        assert main(["convert", stored, "-o", f"converted_{name}", *flags]) == 0
        assert contents(f"converted_{name}") == contents(name)


def test_myptv_gets_velocities_per_frame_from_a_table_that_does_not_tell_its_rate():
    gpumatch.convert(FIXTURES / "tracks.csv", "tracks.myptv")
    assert np.loadtxt("tracks.myptv")[:6, 4] == pytest.approx(1)


@pytest.mark.parametrize("name", ["out.csv", "out.myptv", "out.pvd"])
def test_matches_are_converted(name):
    rays = write_table(Path("rays.csv"), recording(range(3)))
    for output in "stored.h5", f"direct/{name}":
        gpumatch.match_recording(rays, None, CUBE, tolerance=0.006, select="joint", output=output)
    gpumatch.convert("stored.h5", name)
    assert contents(name) == contents(f"direct/{name}")


def test_convert_loses_nothing(tracks):
    tracks.save("tracks.csv")
    tracks.save("tracks.vtp")
    with pytest.raises(GpumatchError, match="is the input"):
        gpumatch.convert("tracks.csv", "tracks.csv", overwrite=True)
    with pytest.raises(GpumatchError, match="exists"):
        gpumatch.convert("tracks.csv", "tracks.vtp")
    with pytest.raises(GpumatchError, match="hold all columns"):
        gpumatch.convert("tracks.vtp", "back.h5")


@pytest.mark.parametrize("words", ["convert t.h5 -o out.vtp", "plot t.h5 -o out.png"])
def test_a_failed_write_names_its_file(tracks, words):
    tracks.save("t.h5")
    code = (
        "import resource, sys, gpumatch.cli, matplotlib.pyplot\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))\n"
        "sys.exit(gpumatch.cli.main(sys.argv[1:]))"
    )
    assert f"{words.split()[-1]}: File too large" in run_python(code, *words.split()).stderr
    assert not list(Path().glob("*out*"))


@pytest.mark.parametrize("shift", [-1, 10**12])
def test_any_ids_are_plotted_and_sorted(tracks, shift):
    replace(tracks, ids=tracks.ids + shift).save("tracks.h5")
    assert main(["plot", "tracks.h5", "-o", "tracks.png"]) == 0
    gpumatch.convert("tracks.h5", "tracks.myptv")
    assert (np.loadtxt("tracks.myptv")[:, 0] == tracks.ids + shift).all()


@pytest.mark.parametrize(("first", "stride"), [(-6, 1), (20, 10), (-30, 10)])
def test_negative_and_spaced_frames_reach_flowtracks(first, stride):
    reader = pytest.importorskip("flowtracks.io")
    frames = [as_matches(cloud, first + stride * place) for place, cloud in enumerate(CLOUDS)]
    tracks = gpumatch.link(frames, fps=100)
    with pytest.warns(GpumatchWarning, match=f"frame {first} is ptv_is.0"):
        tracks.save("res", "openptv")
    theirs = reader.trajectories("res/ptv_is.%d", None, None, 100 / stride, traj_min_len=2)
    assert sum(map(len, theirs)) == len(tracks)
    speeds = 1000 * np.linalg.norm(np.vstack([each.velocity()[:-1] for each in theirs]), axis=1)
    assert speeds.mean() == pytest.approx(
        np.linalg.norm(tracks.velocities, axis=1).mean(), rel=0.03
    )


def test_a_releases_unfinished_tracks_are_resumed():
    shutil.copytree(FIXTURES, ".", dirs_exist_ok=True)
    summary = gpumatch.track("points.csv", output="unfinished.csv", resume=True)
    assert "(50 in" in summary["rate"]
    assert np.bincount(gpumatch.read_tracks("unfinished.csv").ids).tolist() == [160] * 6


def test_a_releases_pickles_of_tracking_load():
    old = pickle.loads((FIXTURES / "objects.pickle").read_bytes())
    assert all(getattr(gpumatch, name) is each for name, each in old["functions"].items())
    old["tracks"].save("tracks.csv")
    assert_same_tracks(*map(gpumatch.read_tracks, ("tracks.csv", FIXTURES / "tracks.csv")))
    assert len(old["reconstructor"].reconstruct(synthetic.imaged_scene(150, zoom=0.1).images)) > 145
