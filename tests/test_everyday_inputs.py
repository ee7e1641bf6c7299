"""Input as people save it gives the same bytes out as the clean table."""

import gzip
import random
import zipfile

import h5py
import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, read_rays
from gpumatch.cli import main

from .helpers import (
    HEADER,
    altered,
    assert_same_frames,
    match_flags,
    recording,
    table_rows,
    table_text,
)

FRAMES = [altered(rays, cameras=rays.cameras // 2, ids=None) for rays in recording([2, 9, 10, 11])]
ROWS = table_rows(FRAMES)
NAMES = ["Cam 2", "Cam 9", "Cam 10", "caméra, top"]


def without(text, column):
    return "\n".join(",".join(np.delete(line.split(","), column)) for line in text.splitlines())


def named(rows):
    return table_text([row[0], f'"{NAMES[row[1]]}"', *row[2:]] for row in rows)


def part(column, value):
    return [row for row in ROWS if row[column] == value]


GAPS = [
    [9, 1, 500, "", "", "", "", "", ""],
    *ROWS[:40],
    [2, 0, "", 1, 2, 3, "NaN", "nan", "NA"],
    *ROWS[40:],
]
SAVED = {
    "a file a camera": {f"c{c}.csv": table_text(part(1, c)) for c in range(4)},
    "a file a frame": {f"{'zyxw'[f % 4]}{f}.csv": table_text(part(0, f)) for f in (2, 9, 10, 11)},
    "frames in the names": {
        f"run3_{f}.csv": without(table_text(part(0, f)), 0) for f in (2, 9, 10, 11)
    },
    "gzip under another name": {"rays.txt": gzip.compress(table_text(ROWS).encode("utf-16"))},
    "names": {"rays.csv": named(ROWS[::-1]).encode("cp1252")},
    "a named camera a file": {f"{9 - c}.csv": named(part(1, c)) for c in range(4)},
    "missing detections": {"rays.csv": table_text(GAPS)},
    "useless sizes": {
        "rays.csv": table_text([*r, ("", 0, "?")[r[2] % 3]] for r in ROWS).replace("dz", "dz,size")
    },
}


def save(folder, files):
    for name, data in files.items():
        (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return [str(folder / name) for name in files]


def run(paths, output, *more):
    first, *rest = match_flags(paths[0], output, *more)
    return main([first, *paths[1:], *rest])


@pytest.mark.parametrize("case", SAVED)
@pytest.mark.parametrize("suffix", [".csv", ".h5"])
def test_the_same_bytes_come_out(tmp_path, case, suffix, capsys):
    assert run(save(tmp_path, {"clean.csv": table_text(ROWS)}), tmp_path / f"a{suffix}") == 0
    paths = save(tmp_path, SAVED[case])
    random.Random(1).shuffle(paths)
    assert run(paths, tmp_path / f"b{suffix}", "--skip-missing") == 0
    assert (tmp_path / f"a{suffix}").read_bytes() == (tmp_path / f"b{suffix}").read_bytes()
    summary = capsys.readouterr().out
    assert ("cam1 = Cam 9, cam2 = Cam 10, cam3 = caméra, top" in summary) == (
        ("name" in case and "camera" in case) or case == "names"
    )
    assert ("missing detections skipped: 2" in summary) == (case == "missing detections")


def test_skipped_rows_keep_the_others_ids(tmp_path):
    text = "camera,ox,oy,oz,dx,dy,dz\n0,0,0,0,1,0,0\n0,0,0,0,,,\n0,0,0,0,0,1,0\n"
    paths = save(tmp_path, {"r.csv": text})
    (rays,) = read_rays(paths, skip_missing=True)
    assert (rays.ids.tolist(), rays.skipped) == ([0, 2], 1)
    with pytest.raises(GpumatchError, match="r.csv, line 3: .*--skip-missing.*skip_missing="):
        list(read_rays(paths))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"a.csv": named(part(1, 0)), "b.csv": table_text(part(1, 1))},
            "a.csv names its cameras, but .*b.csv numbers",
        ),
        ({"a.csv": table_text(ROWS), "b.csv": table_text(ROWS)}, "b.csv, line 2: ids are repeated"),
        (
            {n: without(table_text(part(0, 2)), 0) for n in ("a.csv", "b.csv")},
            "do not say which frames",
        ),
        ({"a.csv": named(ROWS) + "9,4,0,0,0,0,1,0,0"}, "mixes numbers and names"),
        (
            {"a.csv": gzip.compress(table_text(ROWS).encode())[:-99]},
            "a.csv is a gzip file that is damaged",
        ),
        ({"a.dat": ""}, "a.dat: the file is empty"),
        ({"a.xls": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" * 9}, "a.xls is a spreadsheet's workbook"),
        ({"a.csv": "title" + " " * 400_000 + "[" * 400_000}, "there is no header"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, files, message):
    with pytest.raises(GpumatchError, match=message):
        list(read_rays(save(tmp_path, files)))


def test_a_workbook_and_a_locked_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "rays.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(
        GpumatchError, match="rays.xlsx is a spreadsheet's workbook; save its sheet as CSV"
    ):
        read_rays(tmp_path / "rays.xlsx")
    fcntl = pytest.importorskip("fcntl")
    h5py.File(tmp_path / "r.h5", "w").close()
    with open(tmp_path / "r.h5") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        for read in read_rays, gpumatch.read_matches:
            with pytest.raises(GpumatchError, match="r.h5 is locked"):
                list(read(tmp_path / "r.h5"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("frame", "time", "one frame. Passed over: 'time'"),
        ("ray", "Blob ID", "'blob id' is passed over"),
    ],
)
def test_columns_that_are_passed_over(tmp_path, old, new, message):
    with pytest.warns(GpumatchWarning, match=message):
        read_rays(save(tmp_path, {"r.csv": table_text(part(0, 2)).replace(old, new)}))


def test_an_npz_takes_a_tables_names_and_no_seeking(tmp_path, monkeypatch):
    columns = dict(zip(HEADER.replace("frame", "Frame_ID").split(","), np.array(ROWS).T))
    np.savez(
        tmp_path / "r.npz", **columns | {"camera": np.array(NAMES)[columns["camera"].astype(int)]}
    )
    monkeypatch.delattr(zipfile.ZipExtFile, "seek")
    assert_same_frames(read_rays(tmp_path / "r.npz", start=9), FRAMES[1:])


def test_any_wrong_bit_in_an_npz_is_harmless_or_named(tmp_path):
    rays = FRAMES[0]
    np.savez(
        path := tmp_path / "r.npz",
        origins=rays.origins,
        directions=rays.directions,
        camera=rays.cameras,
    )
    good = path.read_bytes()
    refused = 0
    for place in [
        *range(200),
        *range(200, len(good) - 200, 97),
        *range(len(good) - 200, len(good)),
    ]:
        path.write_bytes(good[:place] + bytes([good[place] ^ 1 << place % 8]) + good[place + 1 :])
        try:
            assert_same_frames(read_rays(path), [altered(rays, frame=0)])
        except GpumatchError as error:
            refused += 1
            assert "r.npz" in str(error)
    assert refused > 200


def test_the_forks_frames_go_by_number_and_need_no_diameters(tmp_path):
    with h5py.File(tmp_path / "r.h5", "w") as file:
        for count, number in enumerate([9999, 99999, 100000], 1):
            group = file.create_group(f"Camera 0/frame{number:05}")
            group["xyz0"], group["dd"], group["diameter"] = (
                *np.ones((2, count, 3)),
                np.full(count, np.nan),
            )
    assert list(map(len, read_rays(tmp_path / "r.h5"))) == [1, 2, 3]
