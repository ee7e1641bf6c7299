"""What all commands share: parsing numbers, and errors without tracebacks."""

import argparse
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from ..advice import Message, for_command
from ..errors import FrameWarning, GpumatchError
from ..interrupts import Once
from ..matching.settings import BACKENDS
from ..progress import showing
from ..system import is_broken_pipe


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


def add_backend(parser: argparse._ActionsContainer) -> None:
    """The flags --backend and --threads."""
    parser.add_argument(
        "--backend", choices=BACKENDS, default="auto", help="default: cuda where it works, else cpu"
    )
    parser.add_argument("--threads", type=int, metavar="N", help="default: all usable cores")


def run(program: str, command: Callable[[], int | None], options: Mapping[str, Any]) -> int:
    """Run a command, and return its exit status.

    Warnings and foreseen errors become single lines.
    """

    def say(kind: str, message: object) -> None:
        line = f"{program}: {kind}: {for_command(str(message), options)}"
        if "tqdm" in sys.modules:  # a bar may have to make room
            sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
        else:
            print(line, file=sys.stderr)

    for stream in sys.stdout, sys.stderr:  # a file's name may hold any bytes
        if getattr(stream, "errors", None) == "strict" and hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), showing(not options.get("quiet", False)), Once() as interrupt:
        warnings.simplefilter("always", FrameWarning)
        warnings.showwarning = lambda message, *others, **named: say("warning", message)
        try:
            return command() or 0
        except BaseException as error:
            notes = getattr(error, "__notes__", [])
            if interrupt.seen or isinstance(error, KeyboardInterrupt):
                interrupt.settle()
                say("interrupted", Message.joined(" ", notes or ["stopped"]))
                return 128 + signal.SIGINT
            if is_broken_pipe(error):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            elif isinstance(error, GpumatchError | ValueError | TypeError | OSError | MemoryError):
                say("error", Message.joined("\n", [_cause(error), *notes]))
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
