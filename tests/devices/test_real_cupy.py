"""The cuda back end under the real CuPy, over a mock runtime. Nothing here runs on a GPU."""

import importlib.util
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest

import gpumatch
from gpumatch import synthetic
from gpumatch.devices.cuda import CudaDevice
from gpumatch.matching.engine import Engine
from gpumatch.matching.rules import Tolerance
from gpumatch.matching.settings import Settings

from ..emulator import mock_runtime
from ..helpers import assert_identical, run_python

SCENE = synthetic.scene(2500, missed=0.03)
MOVING = synthetic.moving_scene(40, 4, zoom=0.06, step=1.5)  # slower ones pass for dirt


def agree(**options):
    found = (
        gpumatch.match(SCENE.rays, SCENE.volume, SCENE.tolerance, backend=backend, **options)
        for backend in ("cuda", "cpu")
    )
    assert_identical(*found)


def candidates(backend):
    """Without a selection, which wrong ones could crash."""
    settings = Settings(SCENE.volume, Tolerance(SCENE.tolerance, None), backend=backend)
    return Engine(settings).finder(SCENE.rays, settings).find_all(4).fits.tobytes()


def under_real_cupy():
    cupy, runtime = mock_runtime.install(2**29)
    for select in "best_first", "vote", "joint":
        agree(select=select)
    with ThreadPoolExecutor(1) as other:
        other.submit(agree, divisions=12).result()

    with cupy.cuda.Stream(non_blocking=True):
        agree()
        on_card, on_cpu = (
            gpumatch.track(MOVING.frames, MOVING.cameras, MOVING.volume, backend=backend)
            for backend in ("cuda", "cpu")
        )
        assert len(on_card) > 130  # a few of the 40 leave the cube
        assert_identical(on_card, on_cpu, ("ids", "points"))

        def without_waiting(device, buffer, read=CudaDevice.read):
            """For the candidates alone, as wrong counts could crash."""
            if buffer.nbytes < 8 * len(SCENE.rays):
                return read(device, buffer)
            return device._view(buffer).get(stream=cupy.cuda.Stream.null)

        assert candidates("cuda") == candidates("cpu")
        with mock.patch.object(CudaDevice, "read", without_waiting):
            assert candidates("cuda") != candidates("cpu")
        runtime.cudaDeviceSynchronize()

    cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_memory_pool().set_limit(2**20)
    large = synthetic.imaged_scene(50, zoom=0.3)
    with pytest.raises(gpumatch.GpumatchError, match="too little free memory"):
        gpumatch.reconstruct(large.images, large.cameras, large.volume, backend="cuda")
    print("all agree", flush=True)
    os._exit(0)  # CuPy would call the mock while Python ends


@pytest.mark.slow
@pytest.mark.skipif(
    not importlib.util.find_spec("cupy") or sys.platform != "linux", reason="needs CuPy"
)
def test_it_gives_the_cpu_s_bits_and_a_planted_missing_wait_does_not(nvrtc, tmp_path):
    code = f"from {__name__} import under_real_cupy; under_real_cupy()"
    environment = os.environ | {"CUPY_CACHE_DIR": str(tmp_path)}
    done = run_python(code, cwd=Path(__file__).parents[2], env=environment)
    assert done.stdout == "all agree\n", done.stderr
