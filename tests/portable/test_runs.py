"""What differs between systems, as a user meets it. CI also runs this under Wine."""

import gzip
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpumatch
from gpumatch import system
from gpumatch.cli import main
from gpumatch.devices import cpu
from gpumatch.interrupts import Once

from .. import labs

FRAMES = 60
RAYS = 6000  # of a frame, so that a run lasts long enough to be killed
# Starts a command, and once that has begun its journal, sends Ctrl-C to all that share the console.
CONSOLE = """
import os, pathlib, signal, subprocess, sys, time
signal.signal(signal.SIGINT, lambda *arguments: None)
journal = pathlib.Path(sys.argv[1])
words = [sys.executable, "-m", "gpumatch", *sys.argv[2:]]
run = subprocess.Popen(words, stdout=sys.stdout, stderr=sys.stderr)
while run.poll() is None and not (journal.exists() and journal.stat().st_size > 100_000):
    time.sleep(0.02)
os.kill(0, getattr(signal, "CTRL_C_EVENT", signal.SIGINT))
sys.exit(run.wait())
"""


def start(*words):
    command = [sys.executable, "-m", "gpumatch", *map(str, words)]
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )


@pytest.fixture
def folder(tmp_path):
    (path := tmp_path / "mesures d'été 流").mkdir()
    return path


@pytest.fixture
def words(folder):
    """The command that matches a recording, but for its output."""
    scenes = [gpumatch.synthetic.scene(RAYS // 4, 0.3, seed=seed) for seed in range(FRAMES)]
    rows = [
        [np.full(RAYS, frame), each.rays.cameras, each.rays.origins, each.rays.directions]
        for frame, each in enumerate(scenes)
    ]
    table = np.vstack([np.column_stack(each) for each in rows])
    np.savetxt(folder / "rays.csv", table, "%.9g", ",", header="frame,camera,ox,oy,oz,dx,dy,dz")
    words = ["match", folder / "rays.csv", "--tolerance", scenes[0].tolerance, "--quiet"]
    return list(map(str, [*words, "--volume", *np.ravel(scenes[0].volume)]))


def test_a_console_s_ctrl_c_stops_a_run_and_its_workers_quietly(folder, words):
    output = folder / "é.h5"
    slowly = [*words, "--backend", "numpy", "--workers", "2", "-o", output]
    own_console = {"creationflags": subprocess.CREATE_NO_WINDOW} if system.IS_WINDOWS else {}
    with open(folder / "said", "wb") as said:
        console = subprocess.run(
            [sys.executable, "-c", CONSOLE, f"{output}.partial/journal", *slowly],
            stdin=subprocess.DEVNULL,
            stdout=said,
            stderr=said,
            start_new_session=True,
            timeout=100,
            **own_console,
        )
    said = (folder / "said").read_bytes()
    assert console.returncode == 130, said
    assert b"--resume" in said and b"Traceback" not in said
    assert not output.exists()
    assert main([*words, "-o", str(output), "--resume"]) == 0
    assert len(list(gpumatch.read_matches(output))) == FRAMES


def test_a_run_with_workers_is_locked_killed_and_resumed(folder, words, capsys):
    slowly = [*words, "--backend", "numpy", "--workers", 2, "-o", folder / "é.h5"]
    journal = folder / "é.h5.partial" / "journal"
    with start(*slowly) as first:
        while not (journal.exists() and journal.stat().st_size > 100_000):
            assert first.poll() is None, first.stdout.read()
            time.sleep(0.02)
        try:
            assert main([*map(str, slowly), "--resume"]) == 1
        finally:
            first.kill()
    assert "another run is writing" in capsys.readouterr().err
    assert not (folder / "é.h5").exists()

    assert main([*words, "--workers", "2", "-o", str(folder / "é.h5"), "--resume"]) == 0
    assert main([*words, "-o", str(folder / "whole.h5")]) == 0
    resumed, whole = (
        [frame.points.tobytes() for frame in gpumatch.read_matches(folder / name)]
        for name in ("é.h5", "whole.h5")
    )
    assert len(whole) == FRAMES and resumed == whole
    assert not journal.parent.exists()


def test_every_command_takes_a_path_with_spaces_and_accents(folder, monkeypatch):
    labs.make_openptv(folder / "lab", 600, frames=5, off=0)
    monkeypatch.chdir(folder)
    lab = str(folder / "lab")
    for words in (
        ["inspect", lab],
        ["calibrate", lab, "-o", "correction.json"],
        ["match", lab, "-o", "matches.pvd", "--correction", "correction.json"],
        ["reconstruct", lab, "-o", "particles.csv", "--frames", "10001:10003"],
        ["track", lab, "-o", "traces é.h5"],
        ["track", lab, "-o", "traces é.h5", "--overwrite", "--workers", "2"],
        ["convert", "traces é.h5", "-o", "traces é.vtp"],
        ["convert", "traces é.h5", "-o", "traces é.csv"],
        ["plot", "traces é.h5", "-o", "traces é.png"],
    ):
        assert main(words) == 0, words
    (folder / "packed.h5.gz").write_bytes(gzip.compress((folder / "traces é.h5").read_bytes()))
    assert 2900 <= len(gpumatch.read_tracks("packed.h5.gz")) <= 3010
    assert b"\r" not in (folder / "correction.json").read_bytes()
    assert not list(folder.glob("*.partial"))


def test_a_name_that_the_console_cannot_show_is_still_told(folder):
    with start("plot", folder / "absent.h5", "-o", folder / "a.png") as run:
        said = run.stdout.read()
    assert run.returncode == 1 and b"absent.h5" in said and b"Traceback" not in said


def test_a_lost_ctrl_c_is_repeated_without_ending_the_process(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt), Once() as interrupt:
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        for _ in range(1000):
            time.sleep(0.01)
    assert interrupt.seen


def test_the_library_uses_the_instructions_that_numpy_finds():
    numpy_core = np._core if hasattr(np, "__array_namespace_info__") else np.core
    has = numpy_core._multiarray_umath.__cpu_features__
    assert ("avx2" in cpu.available()) == bool(has.get("AVX2") and has.get("FMA3"))
    assert ("avx512" in cpu.available()) == bool(has.get("AVX512F") and has.get("AVX512DQ"))


def test_windows_finds_a_card_by_its_driver_and_quotes_for_powershell(monkeypatch):
    monkeypatch.setattr(system, "IS_WINDOWS", True)
    for library in None, r"C:\Windows\System32\nvcuda.dll":
        monkeypatch.setattr(system.ctypes.util, "find_library", {"nvcuda": library}.get)
        assert system.has_nvidia_card() == bool(library)
    assert system.command_line(["-o", r"D:\a.h5", "l'été $x"]) == r"-o D:\a.h5 'l''été $x'"


def test_reading_and_writing_at_a_place_leave_the_position(folder):
    with open(folder / "file", "w+b", buffering=0) as file:
        file.write(b"a\nb\r\nc")
        system.write_at(file.fileno(), b"\n", 0)
        assert system.read_at(file.fileno(), 5, 0) == b"\n\nb\r\n"
        assert os.lseek(file.fileno(), 0, os.SEEK_CUR) == 6
