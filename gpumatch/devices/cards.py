"""Finds CuPy and the GPUs, or says what is missing and how to get it."""

import atexit
import importlib.util
import os
import secrets
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import CudaUnavailable
from ..system import has_nvidia_card

INSUFFICIENT_DRIVER = 35
NO_DEVICE = 100  # CUDA's status codes
INSTALL = 'in gpumatch\'s source folder, run pip install ".[cuda12]" or ".[cuda13]"'


def card_is_installed() -> bool:
    """Whether a GPU seems to be there, judged without CUDA."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not hidden and has_nvidia_card()


def version_text(version: int) -> str:
    """CUDA's 12040 as 12.4."""
    return f"{version // 1000}.{version % 1000 // 10}"


def _writable(folder: str) -> bool:
    """Whether a folder can be made, and a file in it.

    Where Windows denies that, ``tempfile`` would go on trying other names for hours.
    """
    trial = Path(folder, f"trial-{secrets.token_hex(8)}")
    try:
        os.makedirs(folder, exist_ok=True)
        trial.touch()
        trial.unlink()
    except OSError:
        return False
    return True


def _secure_cache() -> None:
    """CuPy fails on import if it cannot make its cache.

    Its files are private, so each process gets its own.
    """
    if _writable(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")):
        return
    try:
        os.environ["CUPY_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="gpumatch-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    except OSError:  # nothing at all is writable
        os.environ.update(CUPY_CACHE_DIR=os.sep, CUPY_CACHE_IN_MEMORY="1")


def import_cupy() -> Any:
    """CuPy, or an error that says how to get it."""
    try:
        if "cupy" not in sys.modules and importlib.util.find_spec("cupy"):
            _secure_cache()
        import cupy
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = (
            "CuPy is not installed" if absent else f"CuPy fails to import ({str(error).strip()})"
        )
        raise CudaUnavailable(f"{cause}: {INSTALL}", card_is_installed()) from error
    return cupy


def count_cards(cupy: Any) -> int:
    """How many GPUs there are: at least one, or else an error."""
    runtime = cupy.cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status == INSUFFICIENT_DRIVER:
            raise _driver_fault(runtime.driverGetVersion(), runtime.runtimeGetVersion()) from error
        if error.status != NO_DEVICE:
            message = (
                f"CUDA fails to start ({error}): check that nvidia-smi works, or reinstall the "
                "driver"
            )
            raise CudaUnavailable(message, card_is_installed()) from error
        count = 0
    if not count:
        raise CudaUnavailable(
            "no CUDA device is visible: check nvidia-smi and CUDA_VISIBLE_DEVICES, or ask the "
            "scheduler for a GPU"
        )
    return count


def move_to(number: int) -> None:
    """Make a card this thread's current one for good.

    Leaving ``with Device(n)`` returns to the card before, which opens a context there: on GPU 0, in
    a new thread.
    """
    with suppress(Exception):  # opening the back end meets the same fault, and reports it
        import_cupy().cuda.Device(number).use()


def _driver_fault(driver: int, runtime: int) -> CudaUnavailable:
    """CuPy compiles to machine code, so any driver of the runtime's major version will do."""
    if not driver:
        return CudaUnavailable(
            "no NVIDIA driver was found: install one, or start the container with docker run "
            "--gpus all or apptainer run --nv",
            card_is_installed(),
        )
    other = ""
    if driver // 1000 == 12 and runtime // 1000 > 12:
        other = ", or install the cuda12 extra instead"
    return CudaUnavailable(
        f"the NVIDIA driver is too old: it supports CUDA {version_text(driver)}, but CuPy needs "
        f"{runtime // 1000}.0 or later. Update the driver{other}",
        gpu_present=True,
    )
