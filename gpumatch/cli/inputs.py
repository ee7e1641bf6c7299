"""The flags that say what to read."""

import argparse
from pathlib import Path

from ..io.source import Source
from ..sources import open_source


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, nargs="+", metavar="INPUT", help="text tables, .npz, rays.dat or HDF5")
    parser.add_argument("--skip-missing", action="store_true", help="skip and count rows with NaN or empty fields")


def source(options: argparse.Namespace, needs_sizes: bool = False) -> Source:
    return open_source(options.input, skip_missing=options.skip_missing, needs_sizes=needs_sizes)
