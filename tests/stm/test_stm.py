"""The drop-ins, against the output of 4D-PTV's C++ matcher."""

import inspect
import json
import shutil
import struct
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, stm
from gpumatch.cli.stm_command import main
from gpumatch.stm.match_files import as_bin

CASES = Path(__file__).parents[1] / "data" / "stm"
TWO = CASES / "two_cameras"


def read_bin(path):
    """Per frame, a list of (pairs, (x, y, z, error))."""
    frames = []
    with open(path, "rb") as file:
        while head := file.read(4):
            frames.append([])
            for _ in range(struct.unpack("<I", head)[0]):
                size, *fit = struct.unpack("<B4f", file.read(17))
                frames[-1].append((tuple(struct.iter_unpack("<BH", file.read(3 * size))), fit))
    return frames


def assert_same(got, expected):
    assert [[pairs for pairs, _ in frame] for frame in got] == [
        [pairs for pairs, _ in frame] for frame in expected
    ]
    fits = ([fit for frame in frames for _, fit in frame] for frames in (got, expected))
    np.testing.assert_allclose(*fits, rtol=2e-7, atol=1e-10)


def flags_of(case, output):
    flags = json.loads((case / "params.json").read_text())["flags"]
    words = [word for name, value in flags.items() for word in (f"--{name}", *np.ravel(value))]
    return list(map(str, ["-i", case / "rays.dat", "-o", f"{output}/", *words]))


def check_case(case, backend, tmp_path, capsys):
    assert main([*flags_of(case, tmp_path / "new"), "--bin", "--backend", backend]) == 0
    assert_same(
        read_bin(tmp_path / "new" / "rays_out_cpp.bin"), read_bin(case / "rays_out_cpp.bin")
    )
    counts = json.loads((case / "params.json").read_text())["counts"]
    logged = [
        "frame {}: {visits} visits, {candidates} candidates, {matches} matches".format(i, **c)
        for i, c in enumerate(counts)
    ]
    assert capsys.readouterr().out.splitlines() == logged


@pytest.mark.parametrize("name", sorted(path.name for path in CASES.iterdir()))
def test_gives_stms_matches_and_counts(backend, name, tmp_path, capsys):
    check_case(CASES / name, backend, tmp_path, capsys)


@pytest.mark.parametrize("name", ["openptv_cavity", "like_upstream_test_data"])
@pytest.mark.slow
def test_the_large_cases(outside_data, backend, name, tmp_path, capsys):
    check_case(outside_data / "stm" / name, backend, tmp_path, capsys)


def test_missing_rays_and_kept_voxels_are_counted_as_stm_does():
    case = CASES / "particles_outside"
    matcher = gpumatch.Matcher(
        [-20, 20, -15, 15, -5, 5], rule=gpumatch.SharedVoxel(0.1, (32, 25, 9)), min_cameras=2
    )
    got = [
        (m.stats.rays_missing, m.stats.voxels)
        for m in map(matcher.match, gpumatch.read_rays(case / "rays.dat"))
    ]
    assert got == [
        (c["rays_missing_box"], c["voxels_kept"])
        for c in json.loads((case / "params.json").read_text())["counts"]
    ]


def test_hdf5_layout(tmp_path):
    case = CASES / "three_cameras_noncubic"
    assert main([*flags_of(case, tmp_path), "--hdf5", "-f", "100000"]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["rays_out_cpp.h5"]
    with h5py.File(tmp_path / "rays_out_cpp.h5") as file:
        whole = {
            "maxframes": 2,
            "mincameras": 2,
            "maxmatchesperray": 2,
            "nx": 90,
            "ny": 61,
            "nz": 37,
        }
        expected = {name: ("int32", [value]) for name, value in whole.items()} | {
            "maxdistance": ("float64", [0.2])
        }
        assert {
            name: (value.dtype.name, value.tolist()) for name, value in file.attrs.items()
        } == expected
        assert len(file) == 4
        for number, frame in enumerate(read_bin(case / "rays_out_cpp.bin"), 1):
            fits = file[f"frame{number}_xyze"]
            ids = file[f"frame{number}_camrayids"]
            assert (fits.dtype, ids.dtype) == (np.float64, np.int64)
            np.testing.assert_allclose(fits[()].T, [fit for _, fit in frame], rtol=2e-7, atol=1e-10)
            assert ids[()].T.tolist() == [[*sum(pairs, ()), -1, -1][:6] for pairs, _ in frame]


def test_config_file_and_flags_over_it(tmp_path, capsys):
    folder = tmp_path / "a ; b"
    lines = [
        "; STM",
        f'input="{TWO / "rays.dat"}"',
        f'output-dir="{folder}" ; here',
        "frames=3",
        "maxdistance=0.15",
    ]
    lines += [
        "maxmatchesperray=1",
        "nx=9",
        "ny=50",
        "nz = 50",
        "bb=-50 50 -50 50 -50 50",
        "bin=true",
        "hdf5=false",
    ]
    (config := tmp_path / "stm.ini").write_text("\r\n".join(lines), "utf-16")
    assert main(["--config", str(config), "-x", "50", "--print-config"]) == 0
    assert not folder.exists()
    config.write_text(capsys.readouterr().out)
    assert main(["--config", str(config)]) == 0
    assert_same(read_bin(folder / "rays_out_cpp.bin"), read_bin(TWO / "rays_out_cpp.bin"))
    for line, cause in (
        ("nx=fifty", "nx takes 1 whole number"),
        ("speed=1", "expected longname"),
        ("bb=1 2", "takes 6"),
    ):
        config.write_text(f"frames=1\n{line}\n")
        assert main(["--config", str(config)]) == 1
        error = capsys.readouterr().err
        assert "stm.ini, line 2" in error
        assert cause in error


def test_required_flags(tmp_path, capsys):
    assert main(flags_of(TWO, tmp_path)) == 1
    assert "--hdf5 or --bin" in capsys.readouterr().err
    assert main(["--bin", "-x", "3"]) == 1
    assert "--input, --frames, --ny, --nz, --bb must" in capsys.readouterr().err


def test_a_truncated_file_names_the_frame_and_keeps_the_earlier_ones(tmp_path, capsys):
    (source := tmp_path / "rays.dat").write_bytes((TWO / "rays.dat").read_bytes()[:-5])
    assert main([*flags_of(TWO, tmp_path), "-i", str(source), "--bin", "--hdf5"]) == 1
    assert (
        "frame 2 (the first is frame 0) claims 400 rays, but 399 follow" in capsys.readouterr().err
    )
    assert not list(tmp_path.glob("*.bin"))
    assert not list(tmp_path.glob("*.h5"))
    assert_same(
        read_bin(tmp_path / "rays_out_cpp.bin.partial"), read_bin(TWO / "rays_out_cpp.bin")[:2]
    )


def test_frames_on_which_stm_crashes(tmp_path, capsys):
    def frame(*rays):
        return struct.pack("<I", len(rays)) + b"".join(struct.pack("<BH6f", *ray) for ray in rays)

    flags = [*flags_of(TWO, tmp_path), "-i", str(source := tmp_path / "r.dat"), "--bin", "--hdf5"]
    far = [(0, 0, 0, 99, 0, 1, 0, 0), (1, 0, 99, 0, 0, 0, 1, 0)]
    source.write_bytes(frame() + frame(*far))
    with pytest.warns(GpumatchWarning):
        stm.compute_stm(source, 0, 2, 2, 0.2, 5, 5, 5, 1, [[-1, 1]] * 3)
    with warnings.catch_warnings(action="ignore"):
        assert main(flags) == 0
        assert read_bin(tmp_path / "r_out_cpp.bin") == [[], []]
    for rays, cause in ([(0, 0, *[0] * 6)], "direction is zero"), (far[:1] * 2, "ids are repeated"):
        source.write_bytes(frame() + frame(*rays))
        assert main(flags) == 1
        error = capsys.readouterr().err
        assert "frame 1" in error
        assert cause in error


@pytest.mark.parametrize(("camera", "ray"), [(256, 0), (-1, 0), (1, 65536)])
def test_ids_never_wrap_around(camera, ray, tmp_path):
    rays = gpumatch.Rays(np.zeros((2, 3)), np.eye(3)[:2], [0, camera], [0, ray])
    with pytest.raises(GpumatchError, match=f"id {ray or camera} does not fit"):
        as_bin(gpumatch.match(rays, [[-1, 1]] * 3, 0.1))


def test_space_traversal_matching(tmp_path):
    case = CASES / "min_distance"
    rays = next(gpumatch.read_rays(case / "rays.dat"))
    rows = np.column_stack([rays.cameras, rays.ids, rays.origins, rays.directions]).tolist()
    result = stm.space_traversal_matching(
        rows, [[-50, 50]] * 3, 70, 70, 70, 2, 2, 0.25, 6, 8, tmp_path / "log"
    )
    assert_same(
        [[(pairs, [*point, error]) for pairs, point, error in result]],
        read_bin(case / "rays_out_cpp.bin")[:1],
    )
    assert "39880 candidates" in (tmp_path / "log").read_text()
    assert stm.space_traversal_matching([], [[0, 1]] * 3) == []


def test_compute_stm_names_its_output_and_honours_the_quota(tmp_path):
    (folder := tmp_path / "rays").mkdir()
    stm.compute_stm(
        shutil.copy(TWO / "rays.dat", folder), 10, 12, 2, 0.15, 50, 50, 50, 1, [[-50, 50]] * 3
    )
    assert_same(read_bin(folder / "matchedcam2_10-11.dat"), read_bin(TWO / "rays_out_cpp.bin")[:2])


def test_signatures():
    def text(function):
        parameters = inspect.signature(function).parameters.values()
        return " ".join(
            p.name if p.default is p.empty else f"{p.name}={p.default!r}" for p in parameters
        )

    assert text(stm.space_traversal_matching) == (
        "raydata bounding_box nx=75 ny=75 nz=75 cam_match=2 max_matches_per_ray=2 "
        "max_distance=999.9 neighbours=6 min_distance_matches_1ray=None logfile='' backend='auto'"
    )
    assert text(stm.compute_stm) == (
        "filename start_frame stop_frames cam_match max_distance nx ny nz max_matches_per_ray "
        "bounding_box=[[-140, 140], [-150, 150], [5, 170]] min_distance_matches_1ray=None "
        "neighbours=6 backend='auto'"
    )
