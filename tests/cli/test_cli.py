"""The commands' flags, messages and reports."""

import os
import pty
import re
import subprocess
import sys
import termios
import warnings

import matplotlib.image
import numpy as np
import pytest

import gpumatch
from gpumatch.cli import main

from ..helpers import (
    COMMAND,
    CUBE,
    HEADER,
    assert_same_frames,
    match_flags,
    recording,
    table_text,
    write_table,
)

FRAMES = recording([3, 4, 8, 9])
BOX = "--volume -5.1e-1 .51 -.51 .51 -0.51 .51"


@pytest.fixture
def source(tmp_path):
    return write_table(tmp_path / "rays.csv", FRAMES)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            f"{BOX} --tolerance 2e-2 --min-cameras 2 --max-matches-per-ray 2 --min-separation 0.3 "
            "--select vote --divisions 3 4 5 --memory-limit 1.5M --threads 1 --max-candidates 1e6",
            {
                "tolerance": 0.02,
                "min_cameras": 2,
                "max_matches_per_ray": 2,
                "min_separation": 0.3,
                "select": "vote",
            },
        ),
        (
            f"{BOX} --max-error 0.01 --divisions 30 --neighbours 0",
            {"rule": gpumatch.SharedVoxel(0.01, 30, 0)},
        ),
        (
            "--cylinder 0 0 -1 0 0 1 0.5 0.1 --tolerance 0.01",
            {"volume": gpumatch.Cylinder([0, 0, -1], [0, 0, 1], 0.5, 0.1), "tolerance": 0.01},
        ),
    ],
)
def test_flags_equal_keywords(source, tmp_path, flags, options):
    assert (
        main(
            ["match", str(source), "-o", str(tmp_path / "o.h5"), "--frames", "4:9", *flags.split()]
        )
        == 0
    )
    matcher = gpumatch.Matcher(**{"volume": CUBE} | options)
    assert_same_frames(gpumatch.read_matches(tmp_path / "o.h5"), map(matcher.match, FRAMES[1:3]))


def test_the_summary_and_the_log(tmp_path, capsys):
    rows = [[0, camera, 0, 0, 0, 0, *direction] for camera, direction in enumerate(np.eye(3))]
    (source := tmp_path / "rays.csv").write_text(
        table_text([*rows, [0, 2, 1, 9, 9, 9, 1, 0, 0], [5, *rows[0][1:]]])
    )
    assert main(match_flags(source, tmp_path / "o.csv")) == 0
    out, log = capsys.readouterr()
    assert out.splitlines()[1:6] == [
        "frames: 2",
        "matches: 1",
        "rays used: cam0 50.0%, cam1 100.0%, cam2 50.0%",
        "rays that miss the volume: 1 of 5",
        "frames with too few cameras: 1",
    ]
    assert "frames/s" in out
    assert log.startswith("1 of 2 frames, 1 matches\n")
    assert "\r" not in log


def test_a_terminal_gets_a_bar(source, tmp_path):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(
        [*COMMAND, *match_flags(source, tmp_path / "o.csv")], stderr=terminal, check=True
    )
    shown = os.read(screen, 9999).decode()
    os.close(screen)
    os.close(terminal)
    assert re.search(r"100%\|.*\| 4/4", shown)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--tolerance", "-1"], "tolerance must be positive"),
        (["--volume", 1, 0, 0, 1, 0, 1], "volume is reversed in x"),
        (["--frames", "20:"], "--frames selects nothing"),
        (["-o", "out.xyz"], "or give --format"),
        (["-o", os.devnull, "--format", "csv"], "must be a regular file"),
        (["--workers", 0], "--workers must be at least 1"),
        (["--max-size-ratio", 2], "a size column"),
    ],
)
def test_errors_are_one_message_and_leave_nothing(source, tmp_path, capsys, more, message):
    assert main(match_flags(source, tmp_path / "o.csv", *more)) == 1
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [source]


def test_a_missing_file_and_a_file_without_rows(tmp_path, capsys):
    flags = match_flags(tmp_path / "rays.csv", tmp_path / "o.csv")
    assert main(flags) == 1
    assert "rays.csv: No such file" in capsys.readouterr().err
    (tmp_path / "rays.csv").write_text(HEADER)
    with warnings.catch_warnings(action="default"):
        assert main(flags) == 0
        assert "has a header, but no rows" in capsys.readouterr().err
    assert (tmp_path / "o.csv").read_text() == "frame,x,y,z,error\n"


def test_the_demo_of_tracks_scores_them_and_replaces_no_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpumatch.cli.demo.RECORDING", {"frames": 6, "zoom": 0.2, "step": 1})
    (tmp_path / "demo_tracks.png").write_text("mine")
    assert main(["demo", "--tracks", "--particles", "300"]) == 0
    assert float(re.search(r"linked ([\d.]+)%", capsys.readouterr().out)[1]) > 95
    assert (tmp_path / "demo_tracks.png").read_text() == "mine"
    assert (tmp_path / "demo_tracks1.png").read_bytes().startswith(b"\x89PNG")


def test_demo(capsys):
    assert main(["demo"]) == 0
    report = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert report["scene"].startswith("50000")
    assert {"back end", "time", "wrong"} < set(report)
    assert float(report["found"].rstrip("%")) >= 91


@pytest.mark.parametrize("name", ["o.csv", r"$\x$.h5"])
def test_plot(source, tmp_path, name):
    assert main(match_flags(source, tmp_path / name)) == 0
    flags = ["plot", str(tmp_path / name), "-o", str(tmp_path / "report.png")]
    assert [main(flags), main(flags)] == [0, 1]
    assert 0.02 < (matplotlib.image.imread(tmp_path / "report.png") < 0.9).any(axis=2).mean() < 0.5


@pytest.mark.parametrize("command", [[], ["match"], ["reconstruct"], ["calibrate"], ["plot"]])
def test_the_help_waits_for_no_heavy_import(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gpumatch", *command, "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "usage: gpumatch" in result.stdout
    assert "argparse" in imported
    assert not imported & {
        "scipy",
        "h5py",
        "pyarrow",
        "matplotlib",
        "pandas",
        "yaml",
        "PIL",
        "tifffile",
        "cupy",
    }
