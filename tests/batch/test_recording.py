"""Many frames, on real executors."""

import itertools
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, Matcher, Rays, match_frames
from gpumatch.batch import workers
from gpumatch.cli import main

from ..helpers import (
    COMMAND,
    CUBE,
    altered,
    assert_same_frames,
    match_flags,
    recording,
    write_table,
)

FRAMES = recording([0, 1, 5, 6, 7, 20, 21, 22, 23, 40])


def matcher(**options):
    return Matcher(CUBE, 0.006, backend="cpu", **options)


def only(rays, cameras):
    rows = rays.cameras <= 2 * cameras
    return Rays(rays.origins[rows], rays.directions[rows], rays.cameras[rows])


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_executors_give_the_serial_result(kind):
    with ExitStack() as stack:
        if kind == "dask":
            from distributed import Client, LocalCluster

            options = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
            }
            cluster = stack.enter_context(
                LocalCluster(n_workers=2, threads_per_worker=1, **options)
            )
            executor = stack.enter_context(Client(cluster)).get_executor()
        elif kind == "threads":
            executor = stack.enter_context(ThreadPoolExecutor(2))
        else:
            executor = stack.enter_context(
                ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
            )
        assert workers.count(executor) == 2
        assert_same_frames(match_frames(FRAMES, matcher(), executor), map(matcher().match, FRAMES))


def test_dask_workers_that_join_late_get_work():
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(
            n_workers=0, processes=False, protocol="tcp://", threads_per_worker=3, **local
        ) as cluster,
        Client(cluster) as client,
    ):
        taken = []

        def frames():
            for number in range(40):
                if number == 1:
                    cluster.scale(2)
                    client.wait_for_workers(2)
                    time.sleep(0.1)
                taken.append(number)
                yield FRAMES[0]

        ahead = [
            len(taken) - done
            for done, _ in enumerate(match_frames(frames(), matcher(), client.get_executor()))
        ]
    assert max(ahead) == 12


def test_few_frames_are_in_flight_and_each_worker_keeps_its_matcher(monkeypatch):
    opened = []
    taken = itertools.count()
    engine = workers.Engine
    monkeypatch.setattr(
        workers, "Engine", lambda settings: opened.append(settings) or engine(settings)
    )
    endless = (altered(FRAMES[0], frame=None) for _ in taken)
    with ThreadPoolExecutor(2) as pool:
        assert [
            each.frame for each in itertools.islice(match_frames(endless, matcher(), pool), 30)
        ] == list(range(30))
    assert next(taken) <= 30 + 4
    assert len(opened) <= 2


@pytest.mark.parametrize("threaded", [False, True])
def test_a_failure_names_its_frame_and_comes_after_the_earlier_ones(threaded):
    def broken_reader():
        yield from FRAMES[:2]
        raise OSError("disk")

    crowded = [*FRAMES[:2], *recording([9], particles=300), *FRAMES[5:]]
    with ThreadPoolExecutor(2) as pool:
        for frames, error, message in (
            (crowded, GpumatchError, "frame 9: tolerance="),
            (broken_reader(), OSError, "disk"),
        ):
            results = match_frames(frames, matcher(max_candidates=100), pool if threaded else None)
            assert [next(results).frame, next(results).frame] == [0, 1]
            with pytest.raises(error, match=message):
                next(results)


def test_min_cameras_is_settled_once_and_warned_about_once():
    with pytest.warns(GpumatchWarning, match="frame 0: .*fewer cameras") as caught:
        counts = [
            len(each)
            for each in match_frames([only(FRAMES[0], n) for n in (2, 4, 2, 1, 2)], matcher())
        ]
    assert [count > 0 for count in counts] == [False, True, False, False, False]
    assert len(caught) == 1
    pairs = [only(FRAMES[0], 2)] * 40
    assert all(map(len, match_frames(pairs, matcher())))
    with pytest.raises(GpumatchError, match="frame 0 brings a third camera"):
        list(match_frames([*pairs, FRAMES[0]], matcher()))


MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
LAUNCHERS = {
    "workers": (COMMAND, ["--workers", 3]),
    "mpi": ([MPIEXEC, "-n", "3", *COMMAND], ["--mpi"]),
    "mpi4py.futures": (
        [MPIEXEC, "-n", "3", sys.executable, "-m", "mpi4py.futures", "-m", "gpumatch"],
        ["--mpi"],
    ),
}


@pytest.mark.parametrize("name", LAUNCHERS)
def test_parallel_commands_write_the_serial_bytes(tmp_path, name):
    launcher, flags = LAUNCHERS[name]
    if launcher[0] is None:
        pytest.skip("there is no mpiexec")
    source = write_table(tmp_path / "rays.csv", FRAMES)
    assert main(match_flags(source, tmp_path / "serial.h5")) == 0
    command = [*launcher, *match_flags(source, tmp_path / "parallel.h5", *flags)]
    options = {"capture_output": True, "text": True, "timeout": 200}
    assert subprocess.run(command, check=True, **options).stdout.count("frames: 10") == 1
    assert (tmp_path / "parallel.h5").read_bytes() == (tmp_path / "serial.h5").read_bytes()
    again = subprocess.run(command, **options)
    assert again.returncode
    assert again.stderr.count("pass --overwrite") == 1
    assert "Traceback" not in again.stderr


def test_tiny_real_frames_with_empty_cameras(outside_data, tmp_path, capsys):
    source = outside_data / "myptv_fibers_rays.csv"
    volume = ["--volume", -50, 350, -50, 240, -150, 470]
    assert main(match_flags(source, tmp_path / "out.h5", *volume, tolerance=1)) == 0
    assert capsys.readouterr().err.count("warning") == 1
    results = list(gpumatch.read_matches(tmp_path / "out.h5"))
    assert len(results) == 2039
    assert all((each.ids >= 0).all() for each in results)
