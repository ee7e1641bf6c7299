"""The output formats, read back by us and by the programs that they are for."""

import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

import gpumatch
from gpumatch import GpumatchError
from gpumatch.cli import main

from ..helpers import CUBE, assert_same_frames, match_flags, recording, write_table

FRAMES = recording([-1, 2, 3, 50])
# Parallel, so no match.
FRAMES[2] = gpumatch.Rays(np.eye(4, 3) * 0.3, np.ones((4, 3)), [1, 3, 5, 7], frame=3)
VERSION_1 = Path(__file__).parents[1] / "data" / "version_1"


def expected(select="joint"):
    results = list(
        gpumatch.match_frames(FRAMES, gpumatch.Matcher(CUBE, 0.006, select=select, min_cameras=4))
    )
    assert [len(each) > 0 for each in results] == [True, True, False, True]
    return results


@pytest.fixture
def write(tmp_path):
    def write(name, *more):
        source = write_table(tmp_path / "rays.csv", FRAMES)
        assert (
            main(
                match_flags(source, tmp_path / name, "--min-cameras", 4, "--select", "joint", *more)
            )
            == 0
        )
        return tmp_path / name

    return write


@pytest.mark.parametrize("select", ["best_first", "joint"])
def test_csv_loses_no_digit(write, select):
    path = write("out.csv", "--select", select)
    results = expected(select)
    assert path.read_text().startswith(
        "frame,x,y,z,error,cam1,cam3,cam5,cam7" + ",confidence" * (select == "joint") + "\n"
    )
    table = pandas.concat([each.to_dataframe() for each in results], ignore_index=True)
    pandas.testing.assert_frame_equal(
        pandas.read_csv(path, engine="pyarrow"), table, check_exact=True
    )
    assert_same_frames(gpumatch.read_matches(path), filter(len, results))


@pytest.mark.parametrize(
    ("row", "cause"), [("1,0,nan,0,0,4", "y is not finite"), ("1,0,0,0,0,4.5", "cam0 must be")]
)
def test_a_broken_csv_names_its_line(tmp_path, row, cause):
    (path := tmp_path / "out.csv").write_text(f"frame,x,y,z,error,cam0\n1,0,0,0,0,3\n{row}\n")
    with pytest.raises(GpumatchError, match=f"out.csv, line 3: {cause}"):
        list(gpumatch.read_matches(path))


def test_hdf5_records_settings_and_empty_frames(write):
    path = write("out.data", "--format", "hdf5")
    assert_same_frames(gpumatch.read_matches(path), expected())
    with h5py.File(path, "r+") as file:
        assert (file.attrs["format_version"], file.attrs["gpumatch_version"]) == (
            1,
            gpumatch.__version__,
        )
        assert (
            json.loads(file.attrs["settings"]).items()
            >= {"tolerance": 0.006, "volume": CUBE, "min_cameras": 4}.items()
        )
        assert {column.maxshape for column in file["matches"].values()} == {(None,)}
        file["matches/x"].resize((3,))
    with pytest.raises(GpumatchError, match="damaged"):
        list(gpumatch.read_matches(path))
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(GpumatchError, match="format version 99; update gpumatch"):
        list(gpumatch.read_matches(path))


def test_myptv(write):
    rows = [
        np.column_stack([m.points, m.ids, m.errors, np.full(len(m), m.frame)]) for m in expected()
    ]
    np.testing.assert_array_equal(
        np.loadtxt(write("particles", "--format", "myptv"), delimiter="\t"), np.vstack(rows)
    )


def test_vtk_with_vtks_own_reader(write):
    index = write('a<b>&"c.pvd')
    steps = ElementTree.parse(index).findall("Collection/DataSet")
    assert [int(step.get("timestep")) for step in steps] == [-1, 2, 3, 50]
    for step, matches in zip(steps, expected()):
        reader = vtkXMLPolyDataReader()
        reader.SetFileName(str(index.parent / step.get("file")))
        reader.Update()
        cloud = reader.GetOutput()
        assert (reader.GetErrorCode(), cloud.GetNumberOfVerts()) == (0, len(matches))
        if len(matches):
            np.testing.assert_array_equal(vtk_to_numpy(cloud.GetPoints().GetData()), matches.points)
            for name, values in (
                ("error", matches.errors),
                ("cam3", matches.ids[:, 1]),
                ("confidence", matches.confidence),
            ):
                np.testing.assert_array_equal(
                    vtk_to_numpy(cloud.GetPointData().GetArray(name)), values
                )


@pytest.mark.parametrize("name", ["matches.csv", "matches.h5", "resumed"])
def test_files_of_version_1_still_open(tmp_path, name):
    results = gpumatch.match_frames(
        gpumatch.read_rays(VERSION_1 / "rays.csv"), gpumatch.Matcher(CUBE, 0.006)
    )
    path = VERSION_1 / name
    if name == "resumed":
        shutil.copytree(VERSION_1 / "unfinished.csv.partial", tmp_path / "unfinished.csv.partial")
        assert (
            main(
                match_flags(VERSION_1 / "rays.csv", path := tmp_path / "unfinished.csv", "--resume")
            )
            == 0
        )
    for got, matches in zip(gpumatch.read_matches(path), results, strict=True):
        assert (got.frame, got.ids.tolist()) == (matches.frame, matches.ids.tolist())
        np.testing.assert_allclose(
            np.c_[got.points, got.errors], np.c_[matches.points, matches.errors], atol=1e-12
        )
