"""Ctrl-C: held back where it would do harm, and taken exactly once by a command."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .system import interrupt_this_process

REPEAT_SECONDS = 0.2  # between repeats of a Ctrl-C that may have got lost


def _is_ours() -> bool:
    """Whether this thread may handle Ctrl-C.

    Only the main thread can set a handler, and a job that was told to ignore Ctrl-C goes on
    ignoring it.
    """
    return threading.current_thread() is threading.main_thread() and callable(
        signal.getsignal(signal.SIGINT)
    )


@contextmanager
def held() -> Iterator[None]:
    """Ctrl-C takes effect when the block ends."""
    if not _is_ours():
        yield
        return
    arrived: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, frame: arrived.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if arrived:
            signal.raise_signal(signal.SIGINT)


class Once:
    """Within this, a Ctrl-C cannot break into the clean-up after an earlier one, nor get lost.

    Python drops an exception that is raised in a finaliser, and some extensions turn it into
    another. So the signal is repeated until the block ends, and ``seen`` tells what any error
    really was.
    """

    seen = False

    def __enter__(self) -> "Once":
        self._over = threading.Event()
        self._hook = sys.unraisablehook
        self._before = signal.signal(signal.SIGINT, self._interrupt) if _is_ours() else None
        sys.unraisablehook = self._unraisable
        return self

    def settle(self) -> None:
        """The outcome is fixed, so further signals change nothing."""
        self._over.set()

    def __exit__(self, *error: object) -> None:
        self.settle()
        sys.unraisablehook = self._hook
        if self.seen:
            self._repeater.join()
        if self._before is not None:
            signal.signal(signal.SIGINT, self._before)

    def _interrupt(self, number: int, frame: object) -> None:
        if self._over.is_set():
            return
        if not self.seen:
            self._repeater = threading.Thread(target=self._repeat, daemon=True)
            self._repeater.start()
            self.seen = True
        elif sys.exception() is not None:
            return
        raise KeyboardInterrupt

    def _repeat(self) -> None:
        while not self._over.wait(REPEAT_SECONDS):
            interrupt_this_process()

    def _unraisable(self, report: Any) -> None:
        if not self.seen:
            self._hook(report)
