"""What long steps tell of themselves, through ``logging``, and printing that for a user."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

LOGGER = logging.getLogger("gpumatch")
FINDINGS = LOGGER.getChild("findings")
REPORT_SECONDS = 2  # between two printed reports, so that they do not fill a log


def report(message: str) -> None:
    """Say what is being done now."""
    LOGGER.info(message)


def tell(*lines: str) -> None:
    """Say what has been taken from the input, or found out about it."""
    for line in lines:
        FINDINGS.info(line)


class ProgressLines(logging.Handler):
    """Prints every finding, and now and then a report."""

    def __init__(self) -> None:
        super().__init__()
        self._next = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == FINDINGS.name:
            print(record.getMessage(), flush=True)
        elif time.monotonic() >= self._next:
            self._next = time.monotonic() + REPORT_SECONDS
            print(record.getMessage(), file=sys.stderr, flush=True)


def is_shown() -> bool:
    """Whether the user is watching."""
    return any(isinstance(handler, ProgressLines) for handler in LOGGER.handlers)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Print reports and findings for as long as this lasts, if that is wanted."""
    if not wanted or is_shown():
        yield
        return
    handler = ProgressLines()
    level = LOGGER.level
    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(handler)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
