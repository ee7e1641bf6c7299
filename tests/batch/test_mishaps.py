"""An output is right or absent, whatever happens to the journal, the input or the file system."""

import errno
import fcntl
import os
import shutil
import signal
import stat
import subprocess
import sys
import time
from xml.etree import ElementTree

import h5py
import pytest

from gpumatch import GpumatchError, read_matches
from gpumatch.batch import lock
from gpumatch.batch.output import Output
from gpumatch.batch.pool import ProcessPool
from gpumatch.cli import main
from gpumatch.cli import stm_command as stm
from gpumatch.io import hdf5_files

from ..helpers import match_flags, recording, run_python, write_dat, write_table
from .test_resume import NAMES, assert_resumes, contents

FRAMES = recording(range(12))
STM = "-f 99 -c 3 -d 0.01 -x 30 -y 30 -z 30 -b -1 1 -1 1 -1 1 --backend cpu"


@pytest.fixture
def source(tmp_path):
    return write_dat(tmp_path / "rays.dat", FRAMES)


@pytest.fixture
def midway(monkeypatch):
    """Calls a function once, after the sixth frame is in the journal."""

    def arrange(mishap):
        append = Output.append

        def appending(self, entry):
            append(self, entry)
            if int.from_bytes(entry[:8], "little") == 5:
                monkeypatch.setattr(Output, "append", append)
                mishap()

        monkeypatch.setattr(Output, "append", appending)

    return arrange


def flip(path, place):
    with open(path, "r+b") as file:
        file.seek(place)
        byte = file.read(1)[0]
        file.seek(place)
        file.write(bytes([byte ^ 1]))


@pytest.mark.parametrize(
    "damage", [lambda j: flip(j, 5000), lambda j: flip(j, 30), lambda j: os.truncate(j, 4000)]
)
def test_a_damaged_journal(source, tmp_path, midway, capsys, damage):
    output = tmp_path / "a" / "out.h5"
    midway(lambda: damage(tmp_path / "a" / "out.h5.partial" / "journal"))
    assert main(match_flags(source, output)) == 1
    assert not output.exists()
    assert "was damaged during the run" in capsys.readouterr().err
    assert_resumes(source, output)


@pytest.mark.parametrize("how", ["cut", "rewritten", "rewritten with its old time"])
def test_a_changed_input(source, tmp_path, midway, capsys, how):
    original = source.read_bytes()
    status = source.stat()
    output = tmp_path / "a" / "out.csv"

    def change():
        os.truncate(source, len(original) // 2) if how == "cut" else flip(source, len(original) - 4)
        if "old time" in how:
            os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))

    midway(change)
    assert main(match_flags(source, output)) == 1
    assert not output.exists()
    error = capsys.readouterr().err
    assert "rays.dat changed while it was being read" in error
    assert "--resume" not in error
    assert main(match_flags(source, output)) == 1
    assert "--resume" not in capsys.readouterr().err
    source.write_bytes(original)
    assert_resumes(source, output)


def refuse(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize(
    "flock", [refuse(errno.ENOSYS), lambda *arguments: None], ids=["none", "local"]
)
def test_a_second_run_without_locks(source, tmp_path, midway, monkeypatch, capsys, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    output = tmp_path / "a" / "out.h5"
    statuses = []
    midway(lambda: statuses.append(main(match_flags(source, output, "--resume"))))
    assert main(match_flags(source, output)) == 0
    assert statuses == [1]
    assert "another run is writing" in capsys.readouterr().err
    assert_resumes(source, output)


def test_claims_between_machines(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT", 0.1)
    first = lock.LockFile(tmp_path / "owner", tmp_path)
    monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
    with pytest.raises(GpumatchError, match="another run"):
        lock.LockFile(tmp_path / "owner", tmp_path)
    monkeypatch.setattr(os, "pwrite", refuse(errno.EIO))  # the first one falls silent
    second = lock.LockFile(tmp_path / "owner", tmp_path)
    with pytest.raises(GpumatchError, match="this run stops"):
        first.check()
    first.release()
    assert second.is_held()
    assert second.contested
    second.release()


def test_a_second_stm_run_is_refused(source, tmp_path, capsys):
    with stm.MatchFiles(tmp_path / "rays_out_cpp.bin"):
        assert stm.main(["-i", str(source), "-o", str(tmp_path), "--bin", *STM.split()]) == 1
    assert "another run is writing" in capsys.readouterr().err


@pytest.mark.parametrize("name", NAMES)
def test_complete_means_all_of_it(source, tmp_path, name):
    flags = match_flags(source, tmp_path / "a" / name, "--resume")
    assert main(flags) == 0
    whole = contents(tmp_path / "a")
    victim = tmp_path / "a" / max(whole)
    flip(
        victim,
        victim.read_bytes().rindex(next(read_matches(victim)).points[0, :1].tobytes())
        if name == "out.h5"
        else 300,
    )
    assert main(flags) == 1
    assert main([*flags, "--overwrite"]) == 0
    assert contents(tmp_path / "a") == whole
    if name == "out.pvd":
        victim.unlink()
        assert main(flags) == 1


def test_a_plain_copy_of_hdf5_is_recognised(source, tmp_path, capsys):
    assert main(match_flags(source, tmp_path / "a.h5")) == 0
    shutil.copyfile(tmp_path / "a.h5", tmp_path / "b.h5")
    assert main(match_flags(source, tmp_path / "b.h5", "--resume")) == 0
    assert "already complete" in capsys.readouterr().out
    flip(source, 10)
    assert main(match_flags(source, tmp_path / "b.h5", "--resume")) == 1


@pytest.mark.parametrize("name", [*NAMES, os.fsdecode(b"caf\xe9.pvd")])
def test_network_drives(source, tmp_path, monkeypatch, name):
    """No folder can be synced, and a locked file can only be read through the descriptor that holds
    the lock.
    """
    fsync = os.fsync
    pread = os.pread
    flock = fcntl.flock
    locked = []
    monkeypatch.setattr(
        os,
        "fsync",
        lambda fd: (refuse(errno.EINVAL) if stat.S_ISDIR(os.fstat(fd).st_mode) else fsync)(fd),
    )
    monkeypatch.setattr(
        fcntl, "flock", lambda file, how: locked.append(file.fileno()) or flock(file, how)
    )
    readers = set()
    monkeypatch.setattr(
        os,
        "pread",
        lambda fd, *more: readers.add((fd, os.readlink(f"/proc/self/fd/{fd}"))) or pread(fd, *more),
    )
    assert main(match_flags(source, tmp_path / name)) == 0
    assert [fd for fd, path in readers if path.endswith("journal")] == locked
    if name.endswith(".pvd"):
        assert [
            (tmp_path / each.get("file")).exists()
            for each in ElementTree.parse(tmp_path / name).iter("DataSet")
        ] == [True] * 12


@pytest.mark.parametrize("size", [9000, 14_000, 30_000])
@pytest.mark.parametrize("flag", ["--bin", "--hdf5"])
def test_stm_on_a_full_disk(tmp_path, flag, size):
    source = write_dat(tmp_path / "rays.dat", FRAMES * 6)
    code = (
        "import resource, sys; from gpumatch.cli.stm_command import "
        f"main\nresource.setrlimit(resource.RLIMIT_FSIZE, ({size}, resource.RLIM_INFINITY)); "
        "sys.exit(main())"
    )
    result = run_python(code, "-i", source, "-o", tmp_path / "full", flag, *STM.split())
    done = result.stdout.count("frame ")
    assert result.returncode == 1
    assert f"{done} finished frames are in" in result.stderr
    assert 0 < done < 72
    assert (
        stm.main(
            ["-i", str(source), "-o", str(tmp_path / "fine"), flag, *STM.split(), "-f", str(done)]
        )
        == 0
    )
    (partial,), (fine,) = ((tmp_path / name).iterdir() for name in ("full", "fine"))
    if flag == "--bin":
        assert partial.read_bytes() == fine.read_bytes()
    else:
        with h5py.File(partial) as a, h5py.File(fine) as b:
            assert {n: d[()].tolist() for n, d in a.items()} == {
                n: d[()].tolist() for n, d in b.items()
            }
            assert a.attrs["maxframes"] == [done]


@pytest.mark.parametrize("call", [1, 4, 9, 20])
def test_ctrl_c_inside_hdf5(source, tmp_path, monkeypatch, call):
    write = hdf5_files._UndoFile.write
    calls = []

    def interrupted(self, data):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return write(self, data)

    monkeypatch.setattr(hdf5_files._UndoFile, "write", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(match_flags(source, tmp_path / "a" / "out.h5")) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert_resumes(source, tmp_path / "a" / "out.h5")


def die_while_replying():
    import gc
    from multiprocessing.connection import Connection

    pipe = next(each for each in gc.get_objects() if isinstance(each, Connection))
    os.write(pipe.fileno(), (10**6).to_bytes(4, "big") + b"half")
    os._exit(1)


def test_a_worker_that_dies_inside_its_reply_ends_all_frames():
    with ProcessPool(2) as pool:
        futures = [pool.submit(time.sleep, 600), pool.submit(die_while_replying)]
        assert all("a worker died" in str(future.exception(60)) for future in futures)
    assert not any(process.is_alive() for process in pool._processes)


@pytest.mark.parametrize("module", ["numpy", "pyarrow", "gpumatch.batch.pool", "h5py"])
def test_ctrl_c_during_an_import(tmp_path, module):
    code = (
        "import os, signal, sys; from gpumatch.__main__ import "
        "main\nsignal.signal(signal.SIGINT, signal.default_int_handler)\nsys.addaudithook(lambda "
        f"event, args: event == 'import' and args[0] == {module!r} and os.killpg(0, "
        "2))\nsys.exit(main())"
    )
    flags = match_flags(write_table(tmp_path / "r.csv", FRAMES), tmp_path / "o.h5", "--workers", 2)
    result = subprocess.run(
        [sys.executable, "-c", code, *flags], capture_output=True, text=True, start_new_session=True
    )
    assert result.returncode == 130
    assert "Traceback" not in result.stderr
