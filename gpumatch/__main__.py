"""The commands' entry points, which take Ctrl-C quietly from before the first slow import until the exit."""

import importlib
import os
import signal
import sys


def _run(module: str) -> int:
    if not callable(signal.getsignal(signal.SIGINT)):
        return importlib.import_module(module).main()
    signal.signal(signal.SIGINT, lambda number, frame: os._exit(130))
    try:
        return importlib.import_module(module).main()
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def main() -> int:
    return _run("gpumatch.cli")


def stm() -> int:
    return _run("gpumatch.stm.command")


if __name__ == "__main__":
    sys.exit(main())
