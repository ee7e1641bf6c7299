"""The commands' entry points, which take Ctrl-C quietly from before the first slow import until the
exit.
"""

import importlib
import os
import signal
import sys


def _run(module: str) -> int:
    """Import a command's module, and run its ``main``."""
    if not callable(signal.getsignal(signal.SIGINT)):
        return importlib.import_module(module).main()
    signal.signal(signal.SIGINT, lambda number, frame: os._exit(128 + signal.SIGINT))
    try:
        return importlib.import_module(module).main()
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def main() -> int:
    """``gpumatch``."""
    return _run("gpumatch.cli")


def stm() -> int:
    """``gpumatch-stm``."""
    return _run("gpumatch.cli.stm_command")


if __name__ == "__main__":
    sys.exit(main())
