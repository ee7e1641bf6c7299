"""One run at a time writes to a place, also on file systems whose locks do not work.

A run says who it is in a small file, and rewrites that file every second. A rival on the same
machine looks for the process; one elsewhere watches whether the file still changes. A run that was
only asleep, and has lost its lock, finds out before it publishes. Windows makes it simple: the file
of a living run is open, and so cannot be removed.
"""

import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from ..errors import GpumatchError
from ..system import IS_WINDOWS, write_at

BEAT = 1.0  # seconds
SILENT_BEATS = 5  # after which a run on another machine counts as dead


def _machine() -> str:
    """What tells apart the spaces of process numbers, containers included."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{os.stat('/proc/self/ns/pid').st_ino}"
    except OSError:
        return socket.gethostname()


def _birth(process: str) -> str | None:
    """When a living process started, since numbers are used again."""
    try:
        state, *fields = Path("/proc", process, "stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state in "ZX" else fields[18]


class LockFile:
    """A lock on ``place``, held in the file ``path``. Taking it fails if another run is alive."""

    def __init__(self, path: Path, place: Path) -> None:
        self._path = path
        self._place = place
        self.token = secrets.token_hex(4)
        self.contested = False  # whether the run before may yet wake up
        self._name = f"{_machine()} {os.getpid()} {_birth(str(os.getpid()))} {self.token} ".encode()
        try:
            self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            self._descriptor = self._take_over()
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        try:
            os.write(self._descriptor, self._name)
        except OSError:
            os.close(self._descriptor)
            path.unlink()
            raise
        self._heart.start()

    def _read(self) -> bytes:
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return b""

    def _take_over(self) -> int:
        """Replace the file of a run that has died, and return the new one's descriptor."""
        rival = self._read()
        if not rival:  # perhaps it is about to write its name
            time.sleep(BEAT / 2)
            rival = self._read()
        machine, process, birth, *_ = [*rival.decode(errors="replace").split(), "", "", ""]
        if IS_WINDOWS and machine == _machine():
            alive = False  # unless the file stays
        elif machine == _machine() and birth != "None":
            alive = _birth(process) == birth
        else:
            self.contested = bool(rival)
            alive = self._changes_within(rival, SILENT_BEATS * BEAT if rival else 0)
        if not alive and self._read() in (rival, b""):
            with suppress(FileExistsError, PermissionError if IS_WINDOWS else FileExistsError):
                self._path.unlink(missing_ok=True)
                return os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        raise GpumatchError(f"another run is writing to {self._place}")

    def _changes_within(self, content: bytes, seconds: float) -> bool:
        """Whether a living run rewrites the file."""
        deadline = time.monotonic() + seconds
        while self._read() in (content, b""):
            if time.monotonic() >= deadline:
                return False
            time.sleep(BEAT / 5)
        return True

    def _beat(self) -> None:
        """Show runs on other machines that this one lives."""
        while not self._stop.wait(BEAT):
            with suppress(OSError):
                write_at(self._descriptor, b"%d" % time.time_ns(), len(self._name))
                os.fsync(self._descriptor)

    def is_held(self) -> bool:
        """Whether the file still names this run."""
        return self._read().startswith(self._name)

    def check(self) -> None:
        """Stop a run that has lost its lock."""
        if not self.is_held():
            raise GpumatchError(
                f"another run is writing to {self._place}, or it was removed; this run stops"
            )

    def release(self) -> None:
        if not self._stop.is_set():
            self._stop.set()
            self._heart.join()
            os.close(self._descriptor)
            if self.is_held():
                self._path.unlink(missing_ok=True)
