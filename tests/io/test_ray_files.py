"""The binary formats of rays."""

import io
import struct
import zipfile

import h5py
import numpy as np
import pytest

from gpumatch import GpumatchError, read_rays
from gpumatch.io.tables import npz

from ..helpers import altered, assert_same_frames, recording, table_rows

FRAMES = recording([0, 1, 2])


def arrays(frames):
    rows = np.array(table_rows(frames))
    labels = dict(zip(("frame", "camera", "ray"), rows.T.astype(np.int32)))
    return labels | {
        "origins": np.asfortranarray(rows[:, 3:6]),
        "directions": rows[:, 6:].astype(">f8"),
    }


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, monkeypatch, save):
    monkeypatch.setattr(npz, "ROWS", 50)
    frames = recording([7, 3, 12])
    save(tmp_path / "r.npz", **arrays(frames), notes=np.array(["other"]))
    assert_same_frames(read_rays(tmp_path / "r.npz"), [frames[1], frames[0], frames[2]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"camera": None}, "no array named camera"),
        ({"ray": np.arange(3)}, r"ray must have shape \(\d+,\), not \(3,\)"),
        ({"frame": np.array([None])}, "holds object"),
        ({"directions": np.zeros((sum(map(len, FRAMES)), 3))}, r"r\.npz, row 0: direction is zero"),
    ],
)
def test_bad_npz(tmp_path, change, message):
    np.savez(
        tmp_path / "r.npz",
        **{name: a for name, a in (arrays(FRAMES) | change).items() if a is not None},
    )
    with pytest.raises(GpumatchError, match=message):
        list(read_rays(tmp_path / "r.npz"))


def test_rays_dat(tmp_path):
    records = [[struct.pack("<BH6f", *row[1:]) for row in table_rows([rays])] for rays in FRAMES]
    data = b"".join(struct.pack("<I", len(frame)) + b"".join(frame) for frame in [*records, []])
    (path := tmp_path / "rays.dat").write_bytes(data)
    rounded = [
        altered(r, origins=np.float32(r.origins), directions=np.float32(r.directions))
        for r in FRAMES
    ]
    *frames, empty = read_rays(path)
    assert_same_frames(frames, rounded)
    assert (len(empty), empty.frame, empty.rig.tolist()) == (0, 3, [1, 3, 5, 7])
    path.write_bytes(data[:-9])
    assert_same_frames(read_rays(path, start=1, stop=2), rounded[1:2])
    with pytest.raises(GpumatchError, match="truncated or no rays.dat: frame 2"):
        list(read_rays(path))


def test_the_forks_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "rays.h5", "w", track_order=True) as file:
        for camera in 7, 5, 3, 1:
            for rays in FRAMES[::-1]:
                group = file.create_group(f"Camera {camera}/frame{rays.frame + 5:03}")
                rows = rays.cameras == camera
                group["xyz0"] = rays.origins[rows]
                group["dd"] = rays.directions[rows]
                group["diameter"] = rays.ids[rows]
    frames = list(read_rays(path))
    assert_same_frames(
        frames, [altered(rays, cameras=rays.cameras // 2, ids=None) for rays in FRAMES]
    )
    assert frames[1].sizes.tolist() == FRAMES[1].ids.tolist()
    with h5py.File(path, "r+") as file:
        file["Camera 3/frame006/dd"][4] = 0
    with pytest.raises(GpumatchError, match="/Camera 3/frame006, row 4: direction is zero"):
        list(read_rays(path))
    with h5py.File(path, "r+") as file:
        del file["Camera 3/frame006"]
    with pytest.raises(GpumatchError, match="cameras have different numbers"):
        read_rays(path)


def test_headers_that_claim_billions_are_refused(tmp_path):
    (tmp_path / "r.dat").write_bytes(struct.pack("<I", 4 * 10**9) + bytes(99))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (4 * 10**9, 3)}
    )
    with zipfile.ZipFile(tmp_path / "r.npz", "w") as archive:
        archive.writestr("origins.npy", header.getvalue())
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file.create_dataset("a/b/xyz0", (4 * 10**9, 3), float, chunks=(10, 3))
    for name in "r.dat", "r.npz", "r.h5":
        with pytest.raises(GpumatchError, match="claims.* .?4000000000"):
            list(read_rays(tmp_path / name))


@pytest.mark.parametrize("name", ["r.npz", "r.h5", "r.dat"])
def test_other_bytes_are_a_clear_error(tmp_path, name):
    (tmp_path / name).write_bytes(b"not what the name says")
    with pytest.raises(GpumatchError, match=name):
        list(read_rays(tmp_path / name))
