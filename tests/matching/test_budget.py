"""Searches that would explode, and searches that the user stops."""

import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError, SharedVoxel, synthetic


@pytest.mark.parametrize(("cameras", "tolerance"), [(4, 0.5), (4, 0.03), (8, 0.1), (3, 1e9)])
def test_a_huge_tolerance_is_refused_with_a_value_that_works(cameras, tolerance):
    scene = synthetic.scene(4000, 0.05, np.random.default_rng(0).normal(size=(cameras, 3)))
    with pytest.raises(
        GpumatchError, match=r"would give about \de\+\d+ candidates.*max_candidates="
    ) as caught:
        gpumatch.match(scene.rays, scene.volume, tolerance, backend="cpu")
    suggestion = float(re.search(r"try tolerance=(\S+)\. ", str(caught.value))[1])
    assert (
        synthetic.score(
            scene, gpumatch.match(scene.rays, scene.volume, suggestion, backend="cpu")
        ).found
        > 0.8
    )


@pytest.mark.slow
def test_every_back_end_refuses(backend):
    scene = synthetic.scene(3000)
    with pytest.raises(GpumatchError, match="try tolerance="):
        gpumatch.match(scene.rays, scene.volume, 0.3, backend=backend)
    with pytest.raises(GpumatchError, match="try divisions="):
        gpumatch.match(scene.rays, scene.volume, rule=SharedVoxel(1, 3), backend=backend)


def test_the_limit_is_exact_and_can_be_raised(backend):
    scene = synthetic.scene(100, 0.3)
    options = {"min_cameras": 4, "backend": backend}
    count = gpumatch.match(scene.rays, scene.volume, scene.tolerance, **options).stats.candidates
    assert len(
        gpumatch.match(scene.rays, scene.volume, scene.tolerance, max_candidates=count, **options)
    )
    with pytest.raises(GpumatchError, match=f"max_candidates={count - 1}"):
        gpumatch.match(
            scene.rays, scene.volume, scene.tolerance, max_candidates=count - 1, **options
        )


def test_a_few_rays_from_many_cameras_are_refused_before_memory_runs_out():
    scene = synthetic.scene(3, 0, np.random.default_rng(0).normal(size=(32, 3)))
    with pytest.raises(GpumatchError, match="try tolerance="):
        gpumatch.match(scene.rays, scene.volume, 5, backend="cpu")


def test_a_boundless_volume_is_named_as_the_cause():
    scene = synthetic.scene(3000, 0.05)
    with pytest.raises(GpumatchError, match="the volume is too large"):
        gpumatch.match(scene.rays, [[-1e9, 1e9]] * 3, scene.tolerance, backend="cpu")


LONG_MATCH = """
import signal, threading, gpumatch
signal.signal(signal.SIGINT, signal.default_int_handler)
scene = gpumatch.synthetic.scene(60_000, 0.01)
matcher = gpumatch.Matcher(scene.volume, scene.tolerance, divisions=4096, backend="cpu", threads=2)
try:
    print("matching", flush=True)
    matcher.match(scene.rays)
except KeyboardInterrupt:
    print("stopped with", threading.active_count(), "thread", flush=True)
"""


def test_ctrl_c_stops_a_match_that_would_take_many_minutes():
    with subprocess.Popen(
        [sys.executable, "-c", LONG_MATCH], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "matching\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped with 1 thread\n"
        finally:
            process.kill()
