"""Text tables as people, Windows and spreadsheets save them."""

import gzip
import re
import tracemalloc

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError
from gpumatch.io.tables import dialect

from ..helpers import HEADER, assert_same_frames, recording, table_rows, table_text

FRAMES = recording([-2, 3, 4, 10], particles=6)
ROWS = table_rows(FRAMES)
CLEAN = table_text(ROWS)


def each_line(change, header=None):
    head, *lines = CLEAN.splitlines()
    return "\n".join([header or change(head), *map(change, lines)]) + "\n"


def inserted(line, at=9):
    lines = CLEAN.splitlines()
    return "\n".join([*lines[:at], line, *lines[at:]]) + "\n"


def with_cell(column, text, row=7):
    return table_text(
        [*ROWS[:row], [*ROWS[row][:column], text, *ROWS[row][column + 1 :]], *ROWS[row + 1 :]]
    )


def quoted(line):
    return ",".join(f'"{cell}"' for cell in line.split(","))


NOTED = each_line(lambda line: line + ",5 µm", HEADER + ",größe")
SAME = {
    **{
        name: NOTED.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
    },
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": each_line(lambda line: "".join(f"{cell:>26}" for cell in line.split(","))),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": each_line(quoted).replace(".", ","),
    "quotes": each_line(quoted),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "header case and units": CLEAN.replace(
        HEADER, "Frame No, CAMERA ,Ray_ID,OX [mm],o y,Oz (mm),dx,dy,dz"
    ),
    "column order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "index column": each_line(lambda line: "7," + line, "," + HEADER),
    "trailing separators": each_line(lambda line: line + ",", HEADER),
    "note over two lines": each_line(lambda line: line + ',"a, b\nc"', HEADER + ",note"),
    "inch mark": each_line(lambda line: line + ',5" lens', HEADER + ",note"),
    "# header": "# " + CLEAN,
    "numpy.savetxt": "# " + CLEAN.replace(",", " "),
    "comments": f"# columns: {HEADER}\n"
    + inserted("# it's \"fine\n#" + ",".join(map(str, ROWS[0]))),
    "blank rows": "\n" + inserted("\n,,,,,,,,\n  ") + "\n\n",
    "title": "sep=,\nRun 12, 3 May 2026,,\n\n" + CLEAN,
    "two files joined": inserted(HEADER),
    "ids as 3.0": table_text([[float(cell) for cell in row] for row in ROWS]),
    "typographic minus": CLEAN.replace("-", "\u2212"),
}


@pytest.fixture(params=[dialect.BLOCK, 700], ids=["one block", "many blocks"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(dialect, "BLOCK", request.param)

    def read(text, **options):
        (path := tmp_path / "rays.csv").write_bytes(
            text if isinstance(text, bytes) else text.encode()
        )
        return list(gpumatch.read_rays(path, **options))

    return read


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_files_rays(read, name):
    text = SAME[name] if isinstance(SAME[name], bytes) else SAME[name].encode()
    assert_same_frames(read(text), FRAMES)
    assert_same_frames(read(gzip.compress(text)), FRAMES)


BROKEN = {
    "line 9: ox is 'abc', not a number": with_cell(3, "abc"),
    "line 9: a detection is missing": with_cell(8, ""),
    "line 9: origins must be finite": with_cell(4, "inf"),
    "line 9: camera is 'left', so the column mixes": with_cell(1, "left"),
    "line 9: frame is empty": with_cell(0, ""),
    "line 9: frame is '#N/A'": with_cell(0, "#N/A"),
    "line 9: camera must be a whole number": with_cell(1, 1.5),
    "line 9: frame must be a whole number below 2^53": with_cell(0, 2**53 + 1),
    "line 9: ids are repeated": table_text([*ROWS[:7], ROWS[0], *ROWS[7:]]),
    "line 9: 10 cells, but the header has 9": with_cell(3, "1,5"),
    "line 61: 3 cells": inserted("1,2,3", 60),
    "line 9: ox is '1,234', not a number (the decimal mark here is '.')": with_cell(3, "1_234")
    .replace(",", ";")
    .replace("_", ","),
    "line 64: direction is zero (frame 4)": "title\n"
    + inserted("# note\n\n4,1,999,0,0,0,0,0,0", 60),
    "line 2: a quote is opened and not closed": each_line(
        lambda line: line + ',"open', HEADER + ",note"
    ),
    "line 2: '#1' may begin a comment or a row": each_line(
        lambda line: "#1," + line, "label," + HEADER
    ),
    "line 1: the header lacks dz": CLEAN.replace("dz", "w"),
    "line 1: two columns are named ox": CLEAN.replace("frame", "OX"),
    "line 1: a row of numbers comes before any header": CLEAN.partition("\n")[2] + CLEAN,
    "the file is empty": "",
    "no text table": bytes(range(256)) * 9,
    "over 32 different cameras": table_text([[0, c, 0, 0, 0, 0, 1, 0, 0] for c in range(33)]),
}


@pytest.mark.parametrize("message", BROKEN)
def test_names_the_file_line_and_cause(read, message):
    with pytest.raises(GpumatchError, match=r"rays\.csv.*" + re.escape(message)):
        read(BROKEN[message])


def test_unsorted_rows_and_a_range_of_frames(read):
    by_camera = table_text(sorted(ROWS, key=lambda row: (row[1], -row[0])))
    assert_same_frames(read(by_camera), FRAMES)
    for text in CLEAN, by_camera:
        assert_same_frames(read(text, start=0, stop=10), FRAMES[1:3])
        assert_same_frames(read(text, start=4), FRAMES[2:])


def test_optional_columns_and_the_rig(read):
    (rays,) = read(
        "camera,ox,oy,oz,dx,dy,dz,size\n4,0,0,0,1,0,0,2.5\n2,0,0,0,1,0,0,3\n4,0,0,0,0,1,0,1\n"
    )
    assert (rays.frame, rays.ids.tolist(), rays.sizes.tolist()) == (0, [0, 0, 1], [2.5, 3, 1])
    assert read(table_text([[0, 9, *ROWS[0][2:]], *ROWS]))[0].rig.tolist() == [1, 3, 5, 7, 9]
    with pytest.warns(gpumatch.GpumatchWarning, match="rays.csv has a header, but no rows"):
        assert read(HEADER) == []


@pytest.mark.parametrize("shuffled", [False, True])
def test_memory_does_not_grow_with_the_recording(tmp_path, monkeypatch, shuffled):
    monkeypatch.setattr(dialect, "BLOCK", 2**16)
    peaks = []
    for frames in 24, 160:  # both longer than the megabyte in which the header is sought
        rows = [
            [frame, ray % 3, ray, 0.123456789, 0, 0, 1, 0, 0]
            for frame in range(frames)
            for ray in range(2000)
        ]
        order = np.random.default_rng(0).permutation(len(rows)) if shuffled else range(len(rows))
        (path := tmp_path / "long.csv").write_text(table_text(rows[i] for i in order))
        tracemalloc.start()
        assert sum(map(len, gpumatch.read_rays(path))) == len(rows)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
