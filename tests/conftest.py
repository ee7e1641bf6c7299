import os
import sys
from functools import cache
from pathlib import Path

import pytest

from gpumatch import GpumatchError
from gpumatch.devices import cards

from .emulator.standin import Machine

OUTSIDE_DATA = Path(
    os.environ.get("GPUMATCH_DATA") or Path(__file__).parents[2] / "shared" / "data"
)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[each for each in items if "slow" in each.keywords])
        items[:] = [each for each in items if "slow" not in each.keywords]


@pytest.fixture
def outside_data():
    if not OUTSIDE_DATA.is_dir():
        pytest.skip("the real recordings are absent; GPUMATCH_DATA names their folder")
    return OUTSIDE_DATA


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
    if request.param == "emulated_cuda":
        request.getfixturevalue("emulate")(shared_machine())
    if request.param == "real_cuda" and why_no_gpu():
        pytest.skip(f"needs a GPU: {why_no_gpu()}")
    return request.param.rpartition("_")[2]
