"""The labs' own folders, beside their ray tables and their programs' results; and damaged copies of
their files.
"""

import shutil
from contextlib import suppress

import numpy as np
import pytest
from scipy.spatial import KDTree

import gpumatch
from gpumatch.cameras.camera import rays_or_nan
from gpumatch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")


def test_myptvs_folder_gives_the_matches_of_its_ray_table(outside_data):
    matcher = gpumatch.Matcher([[0, 70], [-5, 70], [-55, 45]], 0.25)
    sources = (outside_data / "labs/myptv_tsai", outside_data / "myptv_example_rays.csv")
    for ours, theirs in zip(
        *(map(matcher.match, gpumatch.read_rays(each)) for each in sources), strict=True
    ):
        assert len(ours) == len(theirs)
        assert (KDTree(ours.points).query(theirs.points)[0] < 1e-3).all()


def test_the_cavitys_folder_gives_the_particles_of_its_ray_table(outside_data, tmp_path):
    """The table is from another calibration and other detections of the same images, so both are
    mended first.

    Ghosts differ between the two, and their number follows the volume that is found. Confident
    matches must agree.
    """
    for name, source in ("a.csv", "labs/openptv_cavity"), ("b.csv", "openptv_cavity_rays.csv"):
        flags = [outside_data / source, "-o", tmp_path / name, "--calibrate", "--select", "joint"]
        assert main(["match", *map(str, flags)]) == 0
    ours, theirs = (next(gpumatch.read_matches(tmp_path / name)) for name in ("a.csv", "b.csv"))
    near, by_chance = (
        KDTree(ours.points).query(theirs.points + aside)[0] < 0.7 for aside in (0, 5)
    )
    sure = theirs.confidence > 0.9
    assert sure.sum() > 150
    assert near[sure].mean() > 0.95
    assert near.mean() > 0.5
    assert by_chance.mean() < 0.02


def test_most_of_openptvs_close_matches_are_found(outside_data):
    """Its rays may miss by several millimetres, where these particles' miss by a third of one."""
    folder = outside_data / "labs/openptv_cavity"
    rays = next(gpumatch.read_rays(folder))
    theirs = np.loadtxt(folder / "res/rt_is.10001", skiprows=1)
    ids = theirs[:, 4:].astype(int)
    rows = rays.cameras.searchsorted(range(4)) + ids
    misses = np.linalg.norm(
        np.cross(theirs[:, None, 1:4] - rays.origins[rows], rays.directions[rows]), axis=2
    )
    close = set(map(tuple, ids[(misses * (ids >= 0)).max(axis=1) < 0.5]))
    ours = set(map(tuple, gpumatch.match(rays, [[-70, 60], [-45, 60], [-25, 25]], 0.5).ids))
    assert len(close & ours) > 0.7 * len(close) > 150


def test_myptv_output_has_myptvs_own_ids(outside_data, tmp_path):
    folder = outside_data / "labs/myptv_tsai"
    assert main(["match", str(folder), "-o", str(tmp_path / "out.myptv")]) == 0
    ours, theirs = (
        {tuple(row) for row in np.loadtxt(each)[:, [3, 4, 5, 7]]}
        for each in (tmp_path / "out.myptv", folder / "particles")
    )
    assert len(ours & theirs) > 0.97 * len(theirs)


def test_most_of_proptvs_and_all_of_openlpts_particles_are_found(outside_data):
    labs = outside_data / "labs"
    cube = [[0, 1]] * 3
    with pytest.raises(gpumatch.GpumatchError, match="Give --volume"):
        gpumatch.read_rays(labs / "proptv")
    ours = gpumatch.match(
        next(gpumatch.read_rays(labs / "proptv", volume=cube)), cube, 0.001, select="joint"
    ).points
    theirs = np.loadtxt(labs / "proptv/output/currentTriagPoints_0.txt", delimiter=",")[:, :3]
    assert (KDTree(ours).query(theirs)[0] < 0.005).mean() > 0.95
    lists = sorted(labs.glob("openlpt_pinhole/pt2d*"))
    cameras = gpumatch.read_cameras(labs / "openlpt_pinhole")
    ids = gpumatch.match(
        next(gpumatch.read_rays(lists, cameras=cameras)), [[-20.01, 20.01]] * 3, 0.001
    ).ids
    assert len(ids) == 32_926
    assert (ids == ids[:, :1]).all()


FILES = """openptv_affine:parameters/ptv.par openptv_affine:parameters/sequence.par
openptv_affine:cal/cam1.tif.ori openptv_affine:cal/cam1.tif.addpar
openptv_affine:img/cam1.10095_targets myptv_tsai:cam1 myptv_tsai:params_file.yml
myptv_tsai:blobs_cam1 myptv_zolof:cam1 openlpt_models:cam3_poly.txt
openlpt_models:made_two_plates.txt opencv_rig:cam0.yml opencv_rig:cam0.xml
opencv_rig:cam0.npz proptv:input/calibration/c0/soloff_c0x.txt
pyptv_splitter:parameters_Run1.yaml"""
JUNK = [
    b"",
    b"nan",
    b"-1",
    b"0",
    b"1e308",
    b"\n",
    b"\0",
    b"\xff",
    b",",
    b"[",
    b": ",
    b"*a",
    b"9" * 30,
    b" ",
]


@pytest.mark.parametrize("name", FILES.split())
def test_a_damaged_file_is_read_or_refused_clearly(outside_data, tmp_path, name):
    folder, _, file = name.partition(":")
    ignore = shutil.ignore_patterns("*.tif", "res", "output")
    lab = shutil.copytree(
        outside_data / "labs" / folder,
        tmp_path / "lab",
        ignore=ignore,
        copy_function=shutil.copyfile,
    )
    sound = (lab / file).read_bytes()
    random = np.random.default_rng(0)
    refused = 0
    for _ in range(40):
        at = int(random.integers(len(sound)))
        rest = sound[at + int(random.choice([0, 1, 5, 30, len(sound)])) :]
        (lab / file).write_bytes(sound[:at] + JUNK[random.integers(len(JUNK))] + rest)
        refused += 1
        with suppress(gpumatch.GpumatchError):
            if folder.startswith(("opencv", "openlpt", "myptv_zolof", "proptv")):
                rays_or_nan(
                    gpumatch.read_cameras([lab / file], [[0, 1]] * 3)[0], np.array([[100.0, 200]])
                )
            else:
                next(gpumatch.read_rays(lab), None)
            refused -= 1
    assert refused
