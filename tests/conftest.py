import os
import sys
from functools import cache
from pathlib import Path

import pytest

from gpumatch import GpumatchError
from gpumatch.devices import cards

from .emulator import mock_runtime
from .emulator.standin import Machine

MOCKED_MEMORY = 2**30


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")
    parser.addoption(
        "--real-cupy",
        action="store_true",
        help="run only the emulated_cuda tests, under the installed CuPy and a mock of CUDA",
    )


def pytest_configure(config):
    if config.getoption("--real-cupy"):
        mock_runtime.install(MOCKED_MEMORY)


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    status = yield
    if config.getoption("--real-cupy"):
        sys.stdout.flush()
        os._exit(status)  # CuPy would call the mock while Python ends
    return status


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        if config.getoption("--real-cupy") and "emulated_cuda" not in item.name:
            return False
        return config.getoption("--slow") or "slow" not in item.keywords

    config.hook.pytest_deselected(items=[each for each in items if not is_wanted(each)])
    items[:] = filter(is_wanted, items)


@pytest.fixture
def outside_data():
    folder = os.environ.get("GPUMATCH_DATA")
    if not folder:
        pytest.skip("the real recordings are absent; GPUMATCH_DATA names their folder")
    return Path(folder).absolute()


@pytest.fixture
def nvrtc():
    return pytest.importorskip(
        "cuda.bindings.nvrtc", reason="NVRTC comes with the cuda12 and cuda13 extras"
    )


@pytest.fixture
def emulate(nvrtc, monkeypatch):
    """Puts a stand-in in CuPy's place for this test."""

    def install(machine=None, **options):
        machine = machine or Machine(**options)
        monkeypatch.setitem(sys.modules, "cupy", machine.cupy)
        return machine

    return install


shared_machine = cache(Machine)


@cache
def why_no_gpu():
    try:
        cards.count_cards(cards.import_cupy())
    except GpumatchError as error:
        return str(error)
    return None


@pytest.fixture(params=["numpy", "cpu", "emulated_cuda", "real_cuda"])
def backend(request):
    """The behaviour suite is every test that takes this."""
    if request.param == "emulated_cuda" and not request.config.getoption("--real-cupy"):
        request.getfixturevalue("emulate")(shared_machine())
    if request.param == "real_cuda" and why_no_gpu():
        pytest.skip(f"needs a GPU: {why_no_gpu()}")
    return request.param.rpartition("_")[2]
