"""Uneven times, bursts, and frames that were repeated, lost or taken out of step."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, synthetic
from gpumatch.batch.output import Output
from gpumatch.cli import main
from gpumatch.tracks import rows_of_tracks

from ..helpers import CUBE, write_table
from .test_link import as_matches, measured
from .test_local_motion import carried, cloud, in_flow, noisy, whole_paths
from .test_track import assert_same_tracks

pytestmark = pytest.mark.usefixtures("in_folder")
ANY_TIMES = 5 + 0.001 * np.random.default_rng(0).uniform(0.4, 2, 20).cumsum()
RATE = 100  # radians in a unit of time


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def turning(times, count=500):
    """(frames, count, 3) points that turn about the z axis."""
    x, y, z = cloud(count).T
    turned = (x + 1j * y) * np.exp(1j * RATE * np.array(times)[:, None])
    return noisy(np.stack([turned.real, turned.imag, z + 0 * turned.real], axis=2), 0.002)


def assert_turns(tracks, share=0.01):
    true = RATE * np.cross([0, 0, 1], tracks.points)
    assert np.abs(tracks.velocities - true).mean() < share * np.abs(true).mean()


def save_points(paths, numbers=None):
    rows = [
        (n, *point) for n, points in zip(numbers or range(len(paths)), paths) for point in points
    ]
    np.savetxt("points.csv", rows, header="frame x y z")


def test_uneven_times_give_the_true_derivatives():
    paths = turning(ANY_TIMES)
    tracks = gpumatch.link(paths, times=ANY_TIMES)
    assert whole_paths(paths, tracks).mean() > 0.99
    assert (tracks.times == ANY_TIMES[tracks.frames]).all()
    assert_turns(tracks)
    true = -(RATE**2) * tracks.points * [1, 1, 0]
    assert np.abs(tracks.accelerations - true).mean() < 0.05 * np.abs(true).mean()


@pytest.mark.parametrize(
    ("header", "line", "decimal"),
    [("", "{1}", "."), ("Zeit [s]\r\n", "{1}\r", ","), ("time (s);Frame\n", "{1};{0}", ",")],
)
def test_a_file_of_times(header, line, decimal, capsys):
    save_points(turning(ANY_TIMES, 50))
    lines = (line.format(*row).replace(".", decimal) for row in enumerate(ANY_TIMES.tolist()))
    Path("times.txt").write_text(header + "\n".join(lines))
    assert (
        main(["track", "points.csv", "--times", "times.txt", "-o", "t.csv", "--frames", "2:"]) == 0
    )
    assert "times: from times.txt" in capsys.readouterr().out
    tracks = gpumatch.read_tracks("t.csv")
    assert set(tracks.times) == set(ANY_TIMES[2:])
    assert_turns(tracks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 1, 2, 2, 3]}, "must rise, but frame 3 has 2, and frame 2 has 2"),
        ({"times": [0, 1, 2, 3]}, "has 4 times, but there are 5 frames"),
        ({"times": [0, 1, np.nan, 3, 4]}, "frame 2 is not finite"),
        ({"times": range(5), "fps": 3}, "either times or fps"),
        ({"burst": 0}, "burst must be at least 1"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(ValueError, match=message):
        gpumatch.link(turning(range(5)), **options)


def test_a_stray_number_is_a_short_interval():
    numbers = [*range(0, 100, 10), 91]
    tracks = gpumatch.link(map(as_matches, turning(np.array(numbers) / 1e4), numbers), fps=1e4)
    assert len(tracks) == 11 * 500
    assert_turns(tracks)


@pytest.mark.parametrize("flow", ["turbulence", "jet", "wall", "vortex"])
def test_a_double_pulse_of_points(flow):
    scene = in_flow(flow, 8000, 2)
    score = synthetic.score_tracks(
        scene, gpumatch.link(measured(scene, 0.05, ghosts=0.02), burst=2)
    )
    assert score.linked > 0.99
    assert score.wrong < 0.006


def test_a_double_pulse_with_two_populations_or_with_nothing_in_common():
    paths = noisy(
        np.hstack(
            [carried(cloud(1500), [1, 1]), cloud(700, 1) + np.array([[[0, 0, 0]], [[0, 0, 4]]])]
        )
    )
    assert whole_paths(paths, gpumatch.link(paths, burst=2)).mean() > 0.97
    with pytest.warns(GpumatchWarning, match="hardly any particles move"):
        assert not len(gpumatch.link([cloud(3000), cloud(3000, 1)], burst=2))


@pytest.mark.parametrize("pulses", [[0, 1], [0, 1, 4, 5]])
def test_bursts_with_workers_resuming_and_every_format(pulses, monkeypatch):
    times = (np.arange(3)[:, None] + 3e-4 * np.array(pulses)).ravel()
    save_points(turning(times))
    options = {"times": times, "burst": len(pulses)}
    tracks = gpumatch.track("points.csv", **options)
    assert np.bincount(tracks.ids).tolist() == [len(pulses)] * 1500
    assert_turns(tracks, 0.03)

    append = Output.append
    left = iter(range(len(pulses) + 1))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(Output, "append", lambda *given: (next(left), append(*given)))
        gpumatch.track("points.csv", output="tracks.csv", **options)
    gpumatch.track("points.csv", output="tracks.csv", resume=True, workers=2, **options)
    assert_same_tracks(gpumatch.read_tracks("tracks.csv"), tracks)
    for name, kind in ("t.vtp", None), ("t.myptv", None), ("res", "openptv"):
        gpumatch.convert("tracks.csv", name, format=kind)
    assert np.loadtxt("t.myptv")[:, 4] == pytest.approx(tracks.velocities[:, 0] * 3e-4)


def test_a_lost_frame_keeps_the_bursts_in_step_and_is_named():
    numbers = [0, 1, 3, 4, 5, 6]
    paths = turning([number // 2 + number % 2 * 3e-4 for number in numbers])
    with pytest.warns(GpumatchWarning) as warned:
        tracks = gpumatch.link(map(as_matches, paths, numbers), burst=2)
    assert any("frames 3, 6 make no whole burst" in str(each.message) for each in warned)
    assert np.bincount(tracks.frames).tolist() == [500, 500, 0, 0, 500, 500]


def test_names_with_a_and_b_are_double_pulses():
    scenes = [
        synthetic.moving_scene(900, 2, zoom=0.35, step=2, lens="real", seed=n) for n in (0, 1)
    ]
    folders = [Path(f"cam{label}") for label in range(4)]
    for label, folder in enumerate(folders):
        folder.mkdir()
        for pair, scene in enumerate(scenes):
            for letter, images in zip("AB", scene.frames):
                tifffile.imwrite(folder / f"shot{pair}_{letter}.tif", images[label])
    tracks = gpumatch.track(folders, scenes[0].cameras, CUBE)
    for pair, scene in enumerate(scenes):
        ours = rows_of_tracks(tracks, np.flatnonzero(tracks.frames // 2 == pair))
        score = synthetic.score_tracks(scene, replace(ours, frames=ours.frames % 2))
        assert score.linked > 0.97
        assert score.wrong < 0.01


@pytest.mark.parametrize(
    ("shown", "message"),
    [
        ([0, 0, 1, 2, 3, 4, 5, 6, 6, 6, 7, 8, 9, 10, 10], "frames 1, 8 to 9, 14 each repeat"),
        ([0, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12, 15, 16, 17], "before frames 1, 7, 11, so 4 lost"),
        ([*range(101), 100, *range(101, 160)], "frames 101 each repeat"),
    ],
    ids=["repeated", "lost", "at a seam"],
)
def test_repeated_and_lost_frames_are_mended_and_named(shown, message):
    paths = turning(np.arange(max(shown) + 1) * 3e-4, 200)
    with pytest.warns(GpumatchWarning, match=message):
        tracks = gpumatch.link(paths[shown], fps=1 / 3e-4)
    assert tracks.ids.max() + 1 == 200
    assert tracks.times == pytest.approx(np.array(shown)[tracks.frames] * 3e-4)
    assert_turns(tracks)


SLIPS = {
    "has lost frame 9": [*range(9), *range(10, 15)],
    "has a frame too many at frame 9": [*range(9), *range(8, 13)],
}


@pytest.mark.parametrize("what", SLIPS)
@pytest.mark.parametrize("kind", ["images", "rays"])
def test_a_camera_that_slips_is_put_back_in_step(kind, what):
    scene = synthetic.moving_scene(300, 15, zoom=0.25, step=2.5)
    frames = [
        [*images[:2], scene.frames[shown][2], images[3]]
        for images, shown in zip(scene.frames, SLIPS[what])
    ]
    given = frames, scene.cameras
    if kind == "rays":
        rays = [gpumatch.detect(each, scene.cameras, frame=n) for n, each in enumerate(frames)]
        given = (write_table(Path("rays.csv"), rays),)
    with pytest.warns(GpumatchWarning, match=f"camera 2 is out of step: it {what}"):
        tracks = gpumatch.track(*given, volume=CUBE, tolerance=0.6 * scene.pixel)
    late = rows_of_tracks(scene.truth, np.flatnonzero(np.isin(scene.truth.frames, (8, 9, 10, 11))))
    ours = rows_of_tracks(tracks, np.flatnonzero(np.isin(tracks.frames, (8, 9, 10, 11))))
    assert synthetic.score_tracks(replace(scene, truth=late), ours).linked > 0.9


def test_version_1_has_its_times_and_version_2_opens():
    data = Path(__file__).parents[1] / "data"
    for name in "tracks.h5", "tracks.csv":
        old = gpumatch.read_tracks(data / "tracks_1" / name)
        assert old.times == pytest.approx(old.frames / 2)
        new = gpumatch.read_tracks(data / "tracks_2" / name)
        assert new.times == pytest.approx(np.tile([0, 0.5, 1.5, 2, 3, 3.5], 3))
        assert new.velocities == pytest.approx(np.tile([2, 0, 0], (18, 1)), abs=1e-6)
    shutil.copytree(data / "tracks_2", ".", dirs_exist_ok=True)
    gpumatch.track("points.csv", times="times.txt", output="unfinished.csv", resume=True)
    resumed = gpumatch.read_tracks("unfinished.csv")
    for name in "ids", "frames", "times", "raw_points", "bridged":
        np.testing.assert_array_equal(getattr(resumed, name), getattr(new, name))
    for name in "points", "velocities", "accelerations":
        assert getattr(resumed, name) == pytest.approx(getattr(new, name), abs=1e-12)
    with pytest.raises(GpumatchError, match="is not the result"):
        gpumatch.track("points.csv", times=range(6), output="unfinished.csv", resume=True)


def test_a_column_of_frame_numbers_is_not_taken_for_times(tmp_path):
    path = tmp_path / "times.csv"
    path.write_text("frame\n0\n1\n2\n3\n")
    with pytest.raises(gpumatch.GpumatchError, match="'frame' is not one time"):
        gpumatch.link(turning([0, 1, 2, 3]), times=path)
