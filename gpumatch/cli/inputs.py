"""The flags that say what to read."""

import argparse
from dataclasses import replace
from pathlib import Path

from ..batch import checksums
from ..correction import Correction, read_correction
from ..errors import GpumatchError
from ..io.labs.experiment import Experiment
from ..io.labs.recognition import open_cameras
from ..io.opening import open_source
from ..io.source import Source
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


def calibration(options: argparse.Namespace) -> Experiment | None:
    """What --cameras names, if it is given."""
    return options.cameras and open_cameras(options.cameras, volume(options))


def source(options: argparse.Namespace, needs_sizes: bool = False) -> Source:
    """Open the input, and tell what was taken from it."""
    opened = open_source(options.input, calibration(options), volume(options), options.skip_missing)
    tell(options, *opened.recording.taken)
    return replace(opened, needs_sizes=needs_sizes)


def tell(options: argparse.Namespace, *lines: str) -> None:
    """Print, unless the user has asked for quiet."""
    if lines and not getattr(options, "quiet", False):
        print("\n".join(lines), flush=True)


def protect(output: Path, options: argparse.Namespace, opened: Source | None = None) -> None:
    """No output replaces an input, or anything in an experiment's folder that gpumatch did not
    make.
    """
    if not output.exists():
        return
    read = [*options.input, *(options.cameras or ())]
    if getattr(options, "correction", None):
        read.append(options.correction)
    if opened:
        read += opened.recording.files
    place = output.resolve()
    for path in filter(Path.exists, read):
        if output.samefile(path) or (output.is_dir() and place in path.resolve().parents):
            raise GpumatchError(f"{output} is the input, or holds it; choose another output")
    if opened and opened.experiment and opened.experiment.root.resolve() in place.parents:
        is_empty_folder = output.is_dir() and not any(output.iterdir())
        if not (checksums.is_marked(output) or is_empty_folder):
            raise GpumatchError(
                f"{output} is part of the experiment, and gpumatch did not make it; choose a new "
                "name"
            )
