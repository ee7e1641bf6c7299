"""All that differs between Windows and other systems."""

import ctypes.util
import errno
import glob
import os
import re
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import BinaryIO

IS_WINDOWS = sys.platform == "win32"
HOST_LIBRARY = "host.dll" if IS_WINDOWS else "libhost.so"


@contextmanager
def _at(descriptor: int, place: int) -> Iterator[None]:
    before = os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, place, os.SEEK_SET)
    try:
        yield
    finally:
        os.lseek(descriptor, before, os.SEEK_SET)


def read_at(descriptor: int, size: int, place: int) -> bytes:
    """Read from a file, and leave its position as it was."""
    if sys.platform == "win32":
        with _at(descriptor, place):
            return os.read(descriptor, size)
    return os.pread(descriptor, size, place)


def write_at(descriptor: int, data: bytes, place: int) -> int:
    """Write to a file, and leave its position as it was."""
    if sys.platform == "win32":
        with _at(descriptor, place):
            return os.write(descriptor, data)
    return os.pwrite(descriptor, data, place)


def is_locked_by_another(file: BinaryIO) -> bool:
    """Lock an open file, unless another process has. A file system without locks says no.

    Windows needs none: there the run's own lock is exact, since an open file cannot be removed.
    """
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno in (errno.EAGAIN, errno.EACCES)
    return False


@contextmanager
def children_deaf_to_interrupts() -> Iterator[None]:
    """A terminal's Ctrl-C cannot hit the processes that start within this, even as they import."""
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)
        try:
            yield
        finally:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
    else:
        resource_tracker.ensure_running()  # later, it would unblock the signal
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def interrupt_this_process() -> None:
    """As Ctrl-C does. On Windows ``os.kill`` would end the process."""
    if IS_WINDOWS:
        signal.raise_signal(signal.SIGINT)
    else:
        os.kill(os.getpid(), signal.SIGINT)


def is_broken_pipe(error: BaseException) -> bool:
    """Whether the reader of our output has gone. Windows calls that an invalid argument."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (IS_WINDOWS and is_invalid)


def command_line(words: list[str]) -> str:
    """A command, quoted for PowerShell or for a POSIX shell."""
    if not IS_WINDOWS:
        return shlex.join(words)
    return " ".join(
        word if re.fullmatch(r"[\w\\/:.+=-]+", word) else "'" + word.replace("'", "''") + "'"
        for word in words
    )


def has_nvidia_card() -> bool:
    """Judged without CUDA: by the driver's library on Windows, and elsewhere by its devices."""
    if IS_WINDOWS:
        return bool(ctypes.util.find_library("nvcuda"))
    return any(os.access(path, os.W_OK) for path in glob.glob("/dev/nvidia[0-9]*"))
