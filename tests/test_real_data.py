"""Real recordings, against counts from a search of all ray pairs and against other programs."""

import numpy as np
import pytest

import gpumatch
from gpumatch.cli import main

from .helpers import assert_identical

CAVITY = ("openptv_cavity_rays.csv", "-70 60 -45 60 -22 22", "0.3")
MYPTV = ("myptv_example_rays.csv", "0 70 -5 70 -55 45", "0.25")


def run(folder, tmp_path, name, volume, tolerance):
    output = tmp_path / "out.csv"
    assert (
        main(
            [
                "match",
                str(folder / name),
                "-o",
                str(output),
                "--volume",
                *volume.split(),
                "--tolerance",
                tolerance,
            ]
        )
        == 0
    )
    return np.loadtxt(output, delimiter=",", skiprows=1)


@pytest.mark.parametrize(
    ("case", "counts"), [(CAVITY, [545, 548, 587, 560]), (MYPTV, [39, 39, 43, 42, 39, 45, 43])]
)
def test_counts(outside_data, tmp_path, case, counts):
    assert (
        np.unique(run(outside_data, tmp_path, *case)[:, 0], return_counts=True)[1].tolist()
        == counts
    )


def test_agrees_with_myptv(outside_data, tmp_path):
    ours = {(row[0], *row[5:]) for row in run(outside_data, tmp_path, *MYPTV)}
    theirs = {
        (row[0], *row[4:])
        for row in np.loadtxt(outside_data / "myptv_example_peer.csv", delimiter=",", skiprows=1)
    }
    assert (len(ours & theirs), len(theirs)) == (280, 281)


@pytest.mark.parametrize("select", ["best_first", "joint"])
def test_finds_all_of_openlpts_particles(outside_data, select):
    path = outside_data / "openlpt_test_rays.npz"
    (rays,) = gpumatch.read_rays(path)
    matches = gpumatch.match(rays, [[-20.01, 20.01]] * 3, 0.001, select=select)
    particles = np.load(path)["particle"][matches.rays]
    assert len(matches) == 32_926
    assert (matches.rays >= 0).all()
    assert (particles == particles[:, :1]).all()


def test_a_cavity_frame_on_every_back_end(outside_data, backend):
    rays = next(gpumatch.read_rays(outside_data / CAVITY[0]))
    volume = np.array(CAVITY[1].split(), float)
    matches = gpumatch.match(rays, volume, 0.3, backend=backend)
    assert len(matches) == 545
    assert_identical(matches, gpumatch.match(rays, volume, 0.3, backend="cpu", divisions=5))
