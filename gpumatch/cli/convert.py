"""``gpumatch convert``."""

import argparse
from pathlib import Path

from ..converter import convert
from ..io.results.output_formats import FORMAT_NAMES


def add_finish(parser: argparse._ActionsContainer, smoothing: float | None) -> None:
    """The flags that say how tracks are finished."""
    parser.add_argument("--unit", metavar="NAME", help="of length, such as mm; the tracks keep it")
    parser.add_argument(
        "--smoothing",
        type=float,
        default=smoothing,
        metavar="X",
        help="a factor on the noise that is smoothed away; 1 is the best, and 0 moves no point",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", type=Path, metavar="RESULT", help="a CSV or HDF5 file of tracks or of matches"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="a .h5, .csv or .myptv file; .vtp or a folder for tracks; .pvd for matches",
    )
    parser.add_argument("--format", choices=FORMAT_NAMES, help="default: by the output's extension")
    add_finish(parser, None)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def main(options: argparse.Namespace) -> None:
    convert(
        options.input,
        options.output,
        format=options.format,
        overwrite=options.overwrite,
        smoothing=options.smoothing,
        unit=options.unit,
    )
    if not options.quiet:
        print(f"wrote {options.output}")
