"""The package's own errors and warnings."""

import importlib
from types import ModuleType


class GpumatchError(Exception):
    """The base of every error that is not simply a bad argument."""


class GpumatchWarning(UserWarning):
    """The input is legal but probably not what was meant, or a GPU could not be used."""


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


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cure = f'run pip install ".[{extra}]" in gpumatch\'s source folder'
        raise GpumatchError(f"{module} is needed here ({error}); {cure}") from error
