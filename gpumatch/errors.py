"""The package's own errors and warnings."""

import importlib
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from .advice import Message

OWN_FRAMES = ("gpumatch", "contextlib")  # the packages whose lines a warning does not name


class GpumatchError(Exception):
    """The base of every error that is not simply a bad argument."""


class GpumatchWarning(UserWarning):
    """The input is legal but probably not what was meant, or a GPU could not be used."""


class FrameWarning(GpumatchWarning):
    """A warning amid a run. A command always prints it, and is never stopped by it."""


class Resumable(GpumatchError):
    """A mishap that need not come again, such as a dead worker."""


class TooManyCandidates(GpumatchError):
    """The search would pass ``max_candidates``."""


class CudaUnavailable(GpumatchError):
    """The cuda back end cannot run. ``gpu_present`` tells whether that wastes a card."""

    def __init__(self, message: str, gpu_present: bool = False) -> None:
        super().__init__(message)
        self.gpu_present = gpu_present


class BadFile(GpumatchError):
    """A file is broken or ambiguous. The message names it, and the place in it."""


class FileLocked(BadFile):
    """Another program has the file open for writing."""


class InputChanged(BadFile):
    """``unnoticed`` tells that frames may have been read after the change."""

    def __init__(self, message: str, unnoticed: bool = False) -> None:
        super().__init__(message)
        self.unnoticed = unnoticed


class BadRay(ValueError):
    """One ray is at fault. Readers use ``row`` and ``cause`` to name its line in a file."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row = row
        self.cause = cause

    def __str__(self) -> str:
        return f"row {self.row}: {self.cause}"


def warn(*messages: str | None, kind: type[GpumatchWarning] = GpumatchWarning) -> None:
    """Give each message that there is as a warning, which names the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in OWN_FRAMES:
        frame = frame.f_back
        level += 1
    for message in filter(None, messages):
        warnings.warn(kind(message), stacklevel=level)


@contextmanager
def naming_frame(number: int) -> Iterator[None]:
    """Begin any error's message with the frame that caused it. The error keeps its type."""
    try:
        yield
    except Exception as error:
        if isinstance(error, GpumatchError) or type(error) in (ValueError, TypeError):
            error.args = (Message(f"frame {number}: ", str(error)),)
        else:
            error.add_note(f"This was in frame {number}.")
        raise


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cure = f'run pip install ".[{extra}]" in gpumatch\'s source folder'
        raise GpumatchError(f"{module} is needed here ({error}); {cure}") from error
