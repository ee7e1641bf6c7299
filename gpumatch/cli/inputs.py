"""The flags that say what to read."""

import argparse
from pathlib import Path

from ..correction import Correction, read_correction
from ..io.source import Source
from ..runs.sources import Selection, open_rays
from ..volumes import Cylinder, Volume, as_volume

INPUT = "an experiment's folder or parameter file; or tables, .npz, rays.dat or HDF5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, nargs="+", metavar="INPUT", help=INPUT)
    parser.add_argument(
        "--cameras",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="calibrations; the input then holds pixels",
    )
    parser.add_argument(
        "--skip-missing", action="store_true", help="skip and count rows with NaN or empty fields"
    )


def add_volume(parser: argparse._ActionsContainer) -> None:
    """The flags --volume and --cylinder."""
    where = parser.add_mutually_exclusive_group()
    bounds = ("X0", "X1", "Y0", "Y1", "Z0", "Z1")
    ends = ("X0", "Y0", "Z0", "X1", "Y1", "Z1", "RADIUS", "INNER")
    where.add_argument(
        "--volume", type=float, nargs=6, metavar=bounds, help="a box; default: found from the data"
    )
    where.add_argument(
        "--cylinder", type=float, nargs=8, metavar=ends, help="the axis's ends, and both radii"
    )


def add_correction(parser: argparse._ActionsContainer, can_learn: bool) -> None:
    """The flag --correction, and --calibrate if the command ``can_learn`` one."""
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--correction", type=Path, metavar="FILE", help="from gpumatch calibrate")
    if can_learn:
        how.add_argument(
            "--calibrate",
            action="store_true",
            help="first run volume self-calibration on the particles",
        )
        parser.add_argument(
            "--whole-view",
            action="store_true",
            help="let --calibrate use all that the cameras share, as it does without --volume",
        )


def volume(options: argparse.Namespace) -> Volume | None:
    """The one that was given, if any."""
    if ends := options.cylinder:
        return Cylinder(ends[:3], ends[3:6], *ends[6:])
    return options.volume and as_volume(options.volume)


def correction(options: argparse.Namespace) -> Correction | None:
    """The one that was given, if any."""
    return options.correction and read_correction(options.correction)


def source(options: argparse.Namespace) -> tuple[Source, list[int]]:
    """Open rays or detections. Returns them, and the numbers that --frames leaves."""
    opened = open_rays(options.input, options.cameras, volume(options), options.skip_missing)
    return opened, Selection(*options.frames).among(opened.recording.numbers, opened.name)
