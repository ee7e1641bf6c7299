"""What all commands share: parsing numbers, and errors without tracebacks."""

import argparse
import logging
import os
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..advice import for_command
from ..errors import GpumatchError, GpumatchWarning
from ..interrupts import Once
from ..matching.settings import BACKENDS
from ..progress import LOGGER

REPORT_SECONDS = 2


class Parser(argparse.ArgumentParser):
    """Takes negative numbers in any notation, and no abbreviations."""

    def __init__(self, **options: Any) -> None:
        # Abbreviated flags would turn every new flag into a break.
        super().__init__(allow_abbrev=False, **options)
        # Argparse's own takes -1e-2 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d|-inf")


def count(text: str) -> int:
    """A whole number, which may be written as 3e7."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def size(text: str) -> int:
    """Bytes, with an optional K, M, G or T for powers of 1024."""
    parts = re.fullmatch(r"(.*?)\s*([KMGT]?)I?B?", text.upper())
    if not parts or not abs(float(parts[1])) < 2**53:
        raise ValueError(text)
    return int(float(parts[1]) * 1024 ** " KMGT".index(parts[2] or " "))


def check_picture(path: Path) -> None:
    """Refuse at once an extension that Matplotlib would only refuse after the work."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"{path}: a picture needs one of the extensions .png, .pdf, .svg and .jpg")


def add_backend(parser: argparse._ActionsContainer) -> None:
    """The flags --backend and --threads."""
    parser.add_argument(
        "--backend", choices=BACKENDS, default="auto", help="default: cuda where it works, else cpu"
    )
    parser.add_argument("--threads", type=int, metavar="N", help="default: all usable cores")


def warn(*messages: str | None) -> None:
    """Give each that there is as a warning, which ``run`` prints."""
    for message in filter(None, messages):
        warnings.warn(message, GpumatchWarning, stacklevel=2)


class ProgressLines(logging.Handler):
    """Prints the reports of long steps, but not so often that they fill a log."""

    def __init__(self) -> None:
        super().__init__()
        self._next = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if time.monotonic() >= self._next:
            self._next = time.monotonic() + REPORT_SECONDS
            print(record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def _showing_progress(quiet: bool) -> Iterator[None]:
    handler = logging.NullHandler() if quiet else ProgressLines()
    level = LOGGER.level
    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(handler)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def run(program: str, command: Callable[[], int | None], options: Mapping[str, Any]) -> int:
    """Run a command, and return its exit status.

    Warnings and foreseen errors become single lines.
    """

    def say(kind: str, message: object) -> None:
        print(f"{program}: {kind}: {for_command(str(message), options)}", file=sys.stderr)

    for stream in sys.stdout, sys.stderr:  # a file's name may hold any bytes
        if getattr(stream, "errors", None) == "strict" and hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with (
        warnings.catch_warnings(),
        _showing_progress(options.get("quiet", False)),
        Once() as interrupt,
    ):
        warnings.showwarning = lambda message, *others, **named: say("warning", message)
        try:
            return command() or 0
        except BaseException as error:
            notes = getattr(error, "__notes__", [])
            if interrupt.seen or isinstance(error, KeyboardInterrupt):
                interrupt.settle()
                say("interrupted", " ".join(notes or ["stopped"]))
                return 128 + signal.SIGINT
            if isinstance(error, BrokenPipeError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            elif isinstance(error, GpumatchError | ValueError | TypeError | OSError | MemoryError):
                say("error", "\n".join([_cause(error), *notes]))
            else:
                raise
            return 1
        finally:
            interrupt.settle()


def _cause(error: Exception) -> str:
    """An error's message, as a user should see it."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or "out of memory"
