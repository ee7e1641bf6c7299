"""What all commands share: parsing numbers, and errors without tracebacks."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any

from ..errors import GpumatchError
from ..settings import BACKENDS


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviated flags would turn every new flag into a break.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d|-inf")  # argparse's own takes -1e-2 for a flag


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
    parser.add_argument("--backend", choices=BACKENDS, default="auto", help="default: cuda where it works, else cpu")
    parser.add_argument("--threads", type=int, metavar="N", help="default: all usable cores")


def run(program: str, command: Callable[[], int | None]) -> int:
    def say(kind: str, message: object) -> None:
        print(f"{program}: {kind}: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *others, **named: say("warning", message)
        try:
            return command() or 0
        except KeyboardInterrupt as error:
            say("interrupted", " ".join(getattr(error, "__notes__", ["stopped"])))
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (GpumatchError, ValueError, TypeError, OSError, MemoryError) as error:
            cause = str(error) or "out of memory"
            if isinstance(error, OSError) and error.strerror:
                cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
            say("error", "\n".join([cause, *getattr(error, "__notes__", [])]))
    return 1
