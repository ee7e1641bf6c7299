"""The flags that say which images to read, and how."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..reconstruction.images.options import OPTICS, GivenOptics
from . import inputs, shell


def level_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


# How each kind of option is parsed, and shown in the help.
KINDS: dict[str, tuple[Callable[[str], Any], str]] = {
    "number": (float, "X"),
    "image": (Path, "IMAGE"),
    "number or image": (level_or_file, "B"),
}


INPUT = (
    "an experiment of OpenPTV, PyPTV, MyPTV or OpenLPT; or with --cameras, each camera's folder, "
    "pattern, stack, movie or list of images"
)


def add_arguments(parser: argparse.ArgumentParser, more_inputs: str = "") -> None:
    parser.add_argument("input", type=Path, nargs="+", metavar="INPUT", help=INPUT + more_inputs)
    parser.add_argument(
        "--cameras", type=Path, nargs="+", metavar="FILE", help="calibrations, in the images' order"
    )
    parser.add_argument(
        "--crop-origin",
        type=shell.count,
        nargs="+",
        metavar="N",
        help="the column and row of the calibrated sensor at which the images begin; one pair, or "
        "one a camera",
    )
    inputs.add_volume(parser)
    group = parser.add_argument_group(
        "optics", "One value, or one for each camera. Those not given are learnt."
    )
    for name, option in OPTICS.items():
        if option["kind"] == "switch":
            group.add_argument(
                f"--{name}", action="store_const", const=[True], help=option["meaning"]
            )
        else:
            parse, metavar = KINDS[option["kind"]]
            group.add_argument(
                f"--{name}", type=parse, nargs="+", metavar=metavar, help=option["meaning"]
            )


def optics(options: argparse.Namespace) -> GivenOptics:
    """The options of the optics, from their flags. One value serves all cameras."""
    given = {name: getattr(options, name) or [None] for name in OPTICS}
    return GivenOptics(**{name: each if each[1:] else each[0] for name, each in given.items()})
