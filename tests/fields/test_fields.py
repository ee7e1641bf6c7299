"""Fields, against pandas, exact flows, and the readers of VTK and xarray."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator

import gpumatch
from gpumatch import GpumatchError, Tracks, bin_tracks, fit_field
from gpumatch.cli import main
from gpumatch.fields.files import read_field

FIXTURE = Path(__file__).parent.parent / "data/field_1/field.h5"
BOX = [[0, 4], [0, 2], [0, 1]]


def tracks_of(points, velocities, length=1):
    ids, frames = np.divmod(np.arange(len(points)), length)
    return Tracks(ids, frames, points, velocities, 0 * points, points, ids < 0, unit="mm")


def shear(seed=0, count=4000, length=10):
    """A track keeps its fluctuation, so its samples are not independent."""
    random = np.random.default_rng(seed)
    points = (random.random((count, 3)) * [4, 2, 1]).repeat(length, axis=0)
    fluctuations = (random.normal(size=(count, 3)) @ np.tri(3)).repeat(length, axis=0)
    return tracks_of(points, np.add(fluctuations, [1e6, 0, 0]), length)


def beltrami(points):
    """A flow whose vorticity is its velocity."""
    x, y, z = points.T
    return np.column_stack([np.sin(z) + np.cos(y), np.sin(x) + np.cos(z), np.sin(y) + np.cos(x)])


def test_the_statistics_are_those_of_each_cells_samples(tmp_path):
    tracks = shear()
    tracks.bridged[::7] = True
    field = bin_tracks(tracks, (1, 0.25, np.inf), [[0, 5], [0, 2], [0, 1]])
    assert field.velocity.shape == (5, 8, 1, 3) and field.axes[1][1] == 0.375
    for x, y in np.ndindex(4, 8):
        is_inside = (tracks.points[:, :2] // [1, 0.25] == (x, y)).all(axis=1)
        own = tracks.velocities[is_inside & ~tracks.bridged]
        assert field.counts[x, y, 0] == len(own)
        np.testing.assert_allclose(field.velocity[x, y, 0], own.mean(axis=0), atol=1e-8)
        np.testing.assert_allclose(field.stresses[x, y, 0], np.cov(own.T), atol=1e-7)
    assert np.isnan(field.velocity[4]).all() and not field.counts[4].any()
    tracks.save(tmp_path / "tracks.h5")
    stored = bin_tracks(tmp_path / "tracks.h5", (1, 0.25, np.inf), [[0, 5], [0, 2], [0, 1]])
    np.testing.assert_allclose(stored.stress_sigmas, field.stress_sigmas, rtol=1e-6)
    assert bin_tracks(tracks, 1, start=2, stop=3).counts.sum() == (~tracks.bridged[2::10]).sum()


def test_the_errors_allow_for_a_tracks_samples_being_alike():
    field = bin_tracks(shear(count=40_000), 0.25)
    assert 0.6 < (abs(field.velocity - [1e6, 0, 0]) < field.velocity_sigmas).mean() < 0.76
    true = np.tri(3).T @ np.tri(3)
    assert 0.57 < (abs(field.stresses - true) < field.stress_sigmas).mean() < 0.76


def test_an_instant_beats_interpolation_and_marks_a_void():
    random = np.random.default_rng(0)
    points = random.uniform(0, 9, (1500, 3))
    points = points[(points < 6).any(axis=1) | (points[:, 0] < 3)]
    points = np.vstack([points, [[14, 14, 14]]])
    noisy = random.normal(beltrami(points), 0.01)
    field = fit_field(tracks_of(points, noisy), 0)
    places = random.uniform(1, 6, (500, 3))
    linear = LinearNDInterpolator(points, noisy)(places) - beltrami(places)
    assert np.std(field.at(places) - beltrami(places)) < 0.2 * np.std(linear)
    assert np.isnan(field.at([[13, 1, 13]])).all() and np.isnan(field.velocity[-1, 0, -1]).all()

    nodes = np.stack(np.meshgrid(*field.axes, indexing="ij"), axis=-1)
    is_inner = ((nodes > 1) & (nodes < 6)).all(axis=-1)
    x, y, z = nodes[is_inner].T
    assert np.std(field.vorticity[is_inner] - beltrami(nodes[is_inner])) < 0.05
    q = np.sin(y) * np.cos(x) + np.sin(z) * np.cos(y) + np.sin(x) * np.cos(z)
    assert np.std(field.q[is_inner] - q) < 0.05
    slopes = [
        (field.at(places + step) - field.at(places - step)) @ step for step in np.eye(3) / 100
    ]
    assert np.abs(sum(slopes) / 2e-4).mean() < 0.01


def test_the_command_writes_what_vtk_and_xarray_read(tmp_path, monkeypatch):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    xarray = pytest.importorskip("xarray")
    monkeypatch.chdir(tmp_path)
    tracks = shear(count=300)
    tracks.save("tracks.h5")
    field = bin_tracks(tracks, 0.5)
    for name in "mean.vti", "mean.h5":
        assert main(["field", "tracks.h5", "--spacing", "0.5", "-o", name]) == 0
    reader = xml.vtkXMLImageDataReader()
    reader.SetFileName("mean.vti")
    reader.Update()
    image = reader.GetOutput()
    node = image.FindPoint(*(axis[at] for axis, at in zip(field.axes, (5, 2, 1))))
    stresses = image.GetPointData().GetArray("stresses").GetTuple(node)
    assert stresses == pytest.approx(field.stresses[5, 2, 1].ravel())
    with xarray.open_dataset("mean.h5", engine="h5netcdf") as data:
        assert data.stresses.dims == tuple("xyzij") and data.x.units == "mm"
        np.testing.assert_allclose(data.velocity.sel(x=1.25), field.velocity[2])

    assert main(["field", "tracks.h5", "--frame", "3", "-o", "instant.h5"]) == 0
    assert main(["field", "tracks.h5", "--spacing", "inf", "0.2", "inf", "-o", "line.h5"]) == 0
    for name in "mean", "instant", "line":
        assert main(["plot", f"{name}.h5", "-o", f"{name}.png"]) == 0


def test_version_1_opens():
    stored = read_field(FIXTURE)
    field = bin_tracks(shear(count=300), (2, 1, np.inf), BOX)
    assert stored.unit == "mm" and stored.grid.axes[0].tolist() == [1, 3]
    np.testing.assert_allclose(stored.arrays["stresses"], field.stresses)


def test_bad_input_is_named(tmp_path):
    tracks = shear(count=100)
    for call, cause in [
        (lambda: bin_tracks(tracks, 1e-4), "too large"),
        (lambda: bin_tracks(tracks, 1e-320, BOX), "too large"),
        (lambda: fit_field(tracks, 0, 1e-4), "too large"),
        (lambda: bin_tracks(tracks, (1, 0, 1)), "one positive length or three"),
        (lambda: bin_tracks(tracks, 1, [[8, 9]] * 3), "no track lies in the volume"),
        (lambda: bin_tracks(gpumatch.link([]), 1), "no velocities"),
        (lambda: fit_field(tracks, 99), "frame 99 has 0 tracked particles"),
        (lambda: fit_field(replace(tracks, points=0 * tracks.points), 0), "on top of one another"),
        (lambda: bin_tracks(tracks, 1).save(tmp_path / "a.txt"), "as .vti or .h5"),
    ]:
        with pytest.raises((GpumatchError, ValueError), match=cause):
            call()
