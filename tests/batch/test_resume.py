"""Nothing is lost to a kill, a full disk or a dead worker, and nothing is replaced unasked."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from gpumatch import read_matches
from gpumatch.cli import main

from ..helpers import (
    COMMAND,
    match_flags,
    recording,
    run_python,
    table_rows,
    table_text,
    write_table,
)

NAMES = ["out.csv", "out.h5", "out.myptv", "out.pvd"]


def contents(folder):
    files = (
        path
        for path in folder.rglob("*")
        if path.is_file() and path.suffix != ".done" and path.name != "owner"
    )
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_table(tmp_path_factory.mktemp("input") / "rays.csv", recording(range(0, 24, 2)))


def assert_resumes(source, output, *more):
    unbroken = output.parent.with_name(output.parent.name + "-unbroken")
    if not unbroken.exists():
        assert main(match_flags(source, unbroken / output.name, "--quiet")) == 0
    assert not output.exists() or output.read_bytes() == (unbroken / output.name).read_bytes()
    assert main(match_flags(source, output, "--resume", *more)) == 0
    assert contents(output.parent) == contents(unbroken)
    assert not list(output.parent.glob("*.partial"))


# For each n, a child kills itself just before its n-th change to the file system, until one gets
# through.
KILL_AT_EACH_STEP = """
import itertools, os, signal, sys
import gpumatch.cli
from gpumatch.batch.journal import Journal
EVENTS = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.setxattr", "os.utime", "journal")
write = Journal._write
Journal._write = lambda self, record: sys.audit("journal") or write(self, record)
def tick(event, arguments):
    global left
    if event in EVENTS or (event == "open" and "draft" in str(arguments[0])):
        left -= 1
        if left < 0:
            os.kill(os.getpid(), signal.SIGKILL)
for n in itertools.count():
    if not (child := os.fork()):
        left = n
        sys.addaudithook(tick)
        os._exit(gpumatch.cli.main([word.replace("STEP", str(n)) for word in sys.argv[1:]]))
    if os.waitpid(child, 0)[1] != signal.SIGKILL:
        break
"""


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_kill_9_at_every_step(tmp_path, name):
    source = write_table(tmp_path / "rays.csv", recording([1, 2, 4]))
    run_python(
        KILL_AT_EACH_STEP, *match_flags(source, tmp_path / "killed" / "STEP" / name), check=True
    )
    folders = list((tmp_path / "killed").iterdir())
    assert len(folders) > 12
    for folder in folders:
        assert_resumes(source, folder / name)


def test_a_torn_journal_redoes_only_the_torn_frame(source, tmp_path, capsys):
    output = unfinished(source, tmp_path / "a" / "out.csv")
    journal = output.with_name("out.csv.partial") / "journal"
    whole = journal.read_bytes()
    for tail, kept in (
        (whole[:-1], 11),
        (whole[:-9] + b"\xff" * 9, 11),
        (whole + bytes(99), 12),
        (whole[:20], 0),
    ):
        shutil.rmtree(output.parent)
        journal.parent.mkdir(parents=True)
        journal.write_bytes(tail)
        assert_resumes(source, output)
        assert f"({12 - kept} in " in capsys.readouterr().out


def unfinished(source, output):
    """Leaves all frames in the journal, and no output."""
    code = (
        "import os, sys, gpumatch.cli as c; from gpumatch.batch.output import Output; "
        "Output.publish = lambda *given: os._exit(0); "
        "c.main(sys.argv[1:])"
    )
    run_python(code, *match_flags(source, output), check=True)
    return output


FULL_DISK = """
import resource, signal, sys, gpumatch.cli
from gpumatch.batch.output import Output
def fill(*unused):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]), resource.RLIM_INFINITY))
if sys.argv[1] == "matching":
    fill()
else:
    publish = Output.publish
    Output.publish = lambda *given: (fill(), publish(*given))
sys.exit(gpumatch.cli.main(sys.argv[3:]))
"""


@pytest.mark.parametrize(
    ("name", "when", "size"),
    [("out.csv", "matching", 9000), *((n, "writing", 2000) for n in NAMES)],
)
def test_a_full_disk(source, tmp_path, name, when, size):
    output = tmp_path / "a" / name
    result = run_python(FULL_DISK, when, size, *match_flags(source, output))
    assert result.returncode == 1
    assert f"{name}: File too large" in result.stderr.replace(".partial/journal", "")
    assert "--resume continues" in result.stderr
    assert "Traceback" not in result.stderr
    assert not output.exists()
    assert_resumes(source, output)


def workers_of(process):
    children = " ".join(
        path.read_text() for path in Path(f"/proc/{process.pid}/task").glob("*/children")
    ).split()
    return [
        int(child)
        for child in children
        if b"spawn_main" in Path(f"/proc/{child}/cmdline").read_bytes()
    ]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes() != b""
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers through /proc")
@pytest.mark.parametrize("victim", ["worker", "parent", "interrupt"])
def test_kills_from_outside(tmp_path, victim, capsys):
    rows = table_rows(recording([0]))
    (source := tmp_path / "rays.csv").write_text(
        table_text([frame, *row[1:]] for frame in range(500) for row in rows)
    )
    output = tmp_path / "a" / "out.h5"
    journal = output.with_name("out.h5.partial") / "journal"
    command = [*COMMAND, *match_flags(source, output, "--workers", 2)]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_for(lambda: journal.exists() and journal.stat().st_size > 20_000)
        process.send_signal(signal.SIGSTOP)
        assert main(match_flags(source, output, "--resume")) == 1
        assert "another run is writing" in capsys.readouterr().err
        pids = workers_of(process)
        os.kill(
            pids[0] if victim == "worker" else process.pid,
            signal.SIGINT if victim == "interrupt" else signal.SIGKILL,
        )
        process.send_signal(signal.SIGCONT)
        error = process.communicate(timeout=120)[1]
    assert process.returncode == {"worker": 1, "parent": -9, "interrupt": 130}[victim]
    assert not output.exists()
    assert victim == "parent" or ("--resume continues" in error and "Traceback" not in error)
    wait_for(lambda: not any(map(is_alive, pids)))
    assert_resumes(source, output)
    assert "resuming after" in capsys.readouterr().err


@pytest.mark.parametrize("finished", [False, True])
def test_resume_refuses_changes(source, tmp_path, capsys, finished):
    output = tmp_path / "out.csv"
    main(match_flags(source, output)) if finished else unfinished(source, output)
    (edited := tmp_path / "edited.csv").write_text(source.read_text()[:-2] + "e-9\n")
    before = contents(tmp_path)
    for flags, cause in (
        (match_flags(edited, output), "the input changed"),
        (match_flags(source, output, tolerance=0.007), "tolerance changed from 0.006 to 0.007"),
        (match_flags(source, output, "--frames", "2:"), "frames changed"),
    ):
        assert main([*flags, "--resume"]) == 1
        assert ("not the result of this input" if finished else cause) in capsys.readouterr().err
    assert main(match_flags(source, output)) == 1
    assert contents(tmp_path) == before
    assert (
        main(match_flags(source, output, "--resume", "--divisions", 3, "--backend", "numpy")) == 0
    )


def test_a_finished_run_is_recognised_without_extended_attributes(
    source, tmp_path, monkeypatch, capsys
):
    monkeypatch.delattr(os, "setxattr", raising=False)
    flags = match_flags(source, tmp_path / "out.csv", "--resume")
    assert [main(flags), main(flags)] == [0, 0]
    assert "already complete" in capsys.readouterr().out


@pytest.mark.parametrize("name", NAMES)
def test_only_overwrite_replaces_an_output(source, tmp_path, name):
    (output := tmp_path / name).write_text("precious")
    assert [main(match_flags(source, output, *more)) for more in ([], ["--resume"])] == [1, 1]
    assert contents(tmp_path) == {name: b"precious"}
    assert main(match_flags(source, output, "--overwrite")) == 0
    assert main(match_flags(source, output, "--overwrite", "--frames", "4")) == 0
    assert len(contents(tmp_path)) == 1 + (name == "out.pvd")
    assert main(match_flags(source, source, "--overwrite")) == 1


def test_frames_before_a_failure_can_be_read(tmp_path, capsys):
    rows = [*table_rows(recording([1, 2, 3])), [4, 1, 0, 0, 0, 0, 0, 0, 0]]
    (source := tmp_path / "rays.csv").write_text(table_text(rows))
    assert main(match_flags(source, tmp_path / "out.csv")) == 1
    assert not (tmp_path / "out.csv").exists()
    error = capsys.readouterr().err
    assert f"line {len(rows) + 1}: direction is zero (frame 4)" in error
    assert [each.frame for each in read_matches(error.split("read from ")[1].rstrip(".\n"))] == [
        1,
        2,
        3,
    ]
