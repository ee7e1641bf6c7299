"""What all commands share: parsing numbers, and errors without tracebacks."""

import argparse
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import GpumatchError, GpumatchWarning
from ..interrupts import Once
from ..matching.settings import BACKENDS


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


def warn(*messages: str) -> None:
    """Give each as a warning, which ``run`` prints."""
    for message in messages:
        warnings.warn(message, GpumatchWarning, stacklevel=2)


def run(program: str, command: Callable[[], int | None]) -> int:
    """Run a command, and return its exit status.

    Warnings and foreseen errors become single lines.
    """

    def say(kind: str, message: object) -> None:
        print(f"{program}: {kind}: {message}", file=sys.stderr)

    for stream in sys.stdout, sys.stderr:  # a file's name may hold any bytes
        if getattr(stream, "errors", None) == "strict" and hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), Once() as interrupt:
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
