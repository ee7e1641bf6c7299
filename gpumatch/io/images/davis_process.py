"""Calls LaVision's lvpyio in a process of its own, since a damaged file can crash or stall it."""

import atexit
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...checks import Array
from ...errors import import_extra
from ...rays import MOST_CAMERAS

PATIENCE = 15  # seconds for one buffer, beside the time that its bytes take
SLOWEST_DISK = 2e6  # bytes a second


class DavisImage(NamedTuple):
    """One image of a buffer."""

    pixels: Array | None  # with NaN where it is masked; None for vectors, or a volume
    is_mosaic: bool
    seconds: float = math.nan  # since the recording began


class _Helper:
    """The process, which is started on first use and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        atexit.register(self._stop)

    def ask(self, path: Path, number: int | None) -> Any:
        """The images of a buffer; or without its ``number``, how many buffers a set has."""
        import_extra("lvpyio", "davis")
        status = path.stat()
        request = str(path.absolute()), (status.st_size, status.st_mtime_ns), number
        with self._lock:
            try:
                reply = self._exchange(request, PATIENCE + status.st_size / SLOWEST_DISK)
            except (EOFError, OSError, pickle.UnpicklingError):
                self._stop()
                raise ValueError("lvpyio crashes or stalls on it") from None
            except BaseException:  # its reply would be taken for the next one
                self._stop()
                raise
        if isinstance(reply, str):
            raise ValueError(reply)
        return reply

    def _exchange(self, request: tuple[Any, ...], seconds: float) -> Any:
        if self._process is None:
            self._process = subprocess.Popen(
                [sys.executable, "-c", f"import {__name__} as helper; helper.serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        process = self._process
        assert process.stdin and process.stdout
        deadline = threading.Timer(seconds, process.kill)
        deadline.start()
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        finally:
            deadline.cancel()

    def _stop(self) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError):
                self._process.communicate()
            self._process = None


ask_lvpyio = _Helper().ask


def serve() -> None:
    """The helper's life: answer each request with what was read, or with an error's text."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # whatever the library prints is lost
    while True:
        request = pickle.load(sys.stdin.buffer)
        try:
            reply = _answer(*request)
        except Exception as error:
            reply = str(error) or type(error).__name__
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


def _answer(path: str, stamp: tuple[int, int], number: int | None) -> Any:
    library = import_extra("lvpyio", "davis")
    if not path.lower().endswith(".set"):
        return list(map(_as_image, library.read_buffer(path)))
    if number is None:
        return None if library.is_multiset(path) else len(_open_set(path, stamp))
    return list(map(_as_image, _open_set(path, stamp)[number]))


@lru_cache(MOST_CAMERAS)
def _open_set(path: str, stamp: tuple[int, int]) -> Any:
    """A set, which stays open for as long as its file has the same size and time."""
    return import_extra("lvpyio", "davis").read_set(path)


def _as_image(frame: Any) -> DavisImage:
    if not hasattr(frame, "images") or len(frame.images) != 1:
        return DavisImage(None, False)
    image = frame.images[0]
    is_valid = frame.masks[0]
    pixels = image if is_valid.all() else np.where(is_valid, image, np.float32(np.nan))
    return DavisImage(
        pixels, frame.attributes.get("RGBFrame", "0") != "0", _seconds(frame.attributes)
    )


def _seconds(attributes: dict[str, Any]) -> float:
    """An image's time: that of its acquisition, and its delay within that. Both are in µs."""
    try:
        acquired = float(str(attributes["AcqTimeSeries"]).split()[0])
        return (acquired + float(np.ravel(attributes.get("Acq.Time", 0))[0])) * 1e-6
    except (KeyError, IndexError, ValueError):
        return math.nan
