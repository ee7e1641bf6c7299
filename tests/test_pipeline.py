"""Python and the commands are one pipeline."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import tifffile

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, synthetic
from gpumatch.batch.output import Output
from gpumatch.calibration import growth
from gpumatch.cli import main
from gpumatch.io.images.formats import ImageReader

from .helpers import CUBE, match_flags, recording, run_python, write_table
from .tracking.test_track import assert_same_tracks

FOLDERS = [f"cam{label}" for label in range(4)]
CAMERAS = [f"cam{label}.npz" for label in range(4)]
VOLUME = ["--volume", *map(str, np.ravel(CUBE))]


@pytest.fixture(scope="module")
def filmed(tmp_path_factory):
    """400 particles among 100 specks of dirt, and the folder with their files."""
    root = tmp_path_factory.mktemp("dirty")
    scene = synthetic.moving_scene(400, 8, zoom=0.25, step=2)
    dirt = synthetic.imaged_scene(100, zoom=0.25, seed=5, noise=0)
    for label, (specks, (K, R, t)) in enumerate(zip(dirt.images, dirt.poses)):
        np.savez(root / CAMERAS[label], K=K, R=R, t=t)
        (root / FOLDERS[label]).mkdir()
        for number, images in enumerate(scene.frames):
            images[label] = images[label].astype(np.uint16) + specks - specks.min()
            tifffile.imwrite(root / FOLDERS[label] / f"{number}.tif", images[label])
    return scene, root


@pytest.fixture
def scene(filmed, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(filmed[1], tmp_path / "lab"))
    return filmed[0]


def command(verb, output, *flags):
    return main([verb, *FOLDERS, "--cameras", *CAMERAS, "-o", output, "--quiet", *flags])


def test_paths_open_images_and_arrays_give_the_commands_tracks(scene):
    assert command("track", "tracks.h5", "--calibrate") == 0
    expected = gpumatch.read_tracks("tracks.h5")
    score = synthetic.score_tracks(scene, expected)
    assert score.found > 0.95
    assert score.ghosts < 0.005
    images = gpumatch.open_images(FOLDERS, CAMERAS)
    assert_same_tracks(gpumatch.track(FOLDERS, CAMERAS, calibrate=True), expected)
    assert_same_tracks(gpumatch.track(images, calibrate=True), expected)
    assert_same_tracks(gpumatch.track(scene.frames, images.cameras, calibrate=True), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")
def test_a_real_experiment_gives_the_commands_tracks(outside_data, tmp_path):
    folder = outside_data / "labs/pyptv_splitter"
    assert main(["track", str(folder), "-o", str(tmp_path / "t.h5"), "--calibrate", "--quiet"]) == 0
    expected = gpumatch.read_tracks(tmp_path / "t.h5")
    assert len(expected) > 10_000
    assert_same_tracks(gpumatch.track(folder, calibrate=True), expected)
    assert_same_tracks(gpumatch.track(gpumatch.open_images(folder), calibrate=True), expected)


def test_open_images_is_a_sequence(scene):
    images = gpumatch.open_images(FOLDERS, gpumatch.read_cameras(CAMERAS), start=2)
    assert images.numbers == list(range(2, 8))
    assert images[1:5:2].numbers == [3, 5]
    images[0][0][:] = 0
    np.testing.assert_array_equal(list(images), scene.frames[2:])
    assert np.unique(gpumatch.track(images[:5], volume=CUBE).frames).tolist() == [2, 3, 4, 5, 6]


def test_each_image_is_read_once_and_the_cameras_are_sought_once(scene, monkeypatch):
    counts = Counter()
    read, seeds = ImageReader.read, growth.find_seeds
    monkeypatch.setattr(ImageReader, "read", lambda *a: counts.update([a[1]]) or read(*a))
    monkeypatch.setattr(growth, "find_seeds", lambda *a: counts.update(["fit"]) or seeds(*a))
    assert command("track", "tracks.h5", "--calibrate") == 0
    assert list(counts.values()) == [1] * (8 * 4 + 1)


def test_a_script_reconstructs_into_a_file_with_workers_and_progress(scene):
    assert command("reconstruct", "command.csv", *VOLUME) == 0
    call = f"{FOLDERS}, {CAMERAS}, {CUBE}, output='python.csv', workers=2, progress=True"
    Path("script.py").write_text(f"import gpumatch\ngpumatch.reconstruct_recording({call})")
    done = run_python("import runpy; runpy.run_path('script.py', run_name='__main__')")
    assert "1 of 8 frames" in done.stderr
    assert Path("python.csv").read_bytes() == Path("command.csv").read_bytes()


def test_python_resumes_the_commands_run_of_matching(tmp_path, monkeypatch):
    rays = write_table(tmp_path / "rays.csv", recording(range(6)))
    assert main(match_flags(rays, tmp_path / "whole.h5")) == 0
    with monkeypatch.context() as patch:
        patch.setattr(Output, "publish", lambda *given: (_ for _ in ()).throw(KeyboardInterrupt))
        assert main(match_flags(rays, tmp_path / "out.h5")) == 130
    options = {"volume": CUBE, "output": tmp_path / "out.h5", "resume": True}
    with pytest.raises(GpumatchError, match="tolerance changed"):
        gpumatch.match_recording(rays, tolerance=0.007, **options)
    summary = gpumatch.match_recording(rays, tolerance=0.006, **options)
    assert (summary["frames"], summary["back end"]) == ("6", "none needed")
    assert (tmp_path / "out.h5").read_bytes() == (tmp_path / "whole.h5").read_bytes()


def test_a_copy_of_tracks_is_recognised_but_other_arrays_or_cameras_are_not(scene):
    options = {"volume": CUBE, "output": "copy.h5", "resume": True}
    gpumatch.track(scene.frames, scene.cameras, CUBE, output="tracks.h5", workers=2)
    Path("copy.h5").write_bytes(Path("tracks.h5").read_bytes())
    assert "already complete" in gpumatch.track(scene.frames, scene.cameras, **options)["output"]
    for given in (scene.frames[::-1], scene.cameras), (scene.frames, scene.cameras[::-1]):
        with pytest.raises(GpumatchError, match="is not the result"):
            gpumatch.track(*given, **options)


def test_errors_and_warnings_name_their_own_frame_and_the_users_line(scene):
    frames = list(scene.frames)
    frames[5] = frames[5][:3]
    with pytest.raises(ValueError, match=r"^frame 5: images must hold"):
        gpumatch.track(frames, scene.cameras, CUBE)

    dark = [np.zeros_like(image) for image in frames[0]]
    with pytest.warns(GpumatchWarning) as caught:
        gpumatch.track([*scene.frames, *[dark] * 5], scene.cameras, CUBE, background=20)
    assert int(str(caught[0].message).split()[1].rstrip(":")) >= 8
    assert {each.filename for each in caught} == {__file__}

    Path("cam2/6.tif").write_bytes(Path("cam2/6.tif").read_bytes()[:5000])
    with pytest.raises(GpumatchError, match=r"^cam2/6\.tif is damaged"):
        gpumatch.track(FOLDERS, CAMERAS, CUBE)


def test_a_single_dot_is_too_few_points_and_no_fault_of_the_cameras():
    cameras = np.array([[300, 0, 400], [-300, 0, 400], [0, 300, 400], [0, -300, 400]])
    dots = np.random.default_rng(0).normal(0, 0.1, (4, 1, 3))
    with pytest.raises(GpumatchError, match="too few points"):
        gpumatch.inspect(gpumatch.Rays.from_cameras(list(zip(cameras, dots - cameras[:, None]))))
