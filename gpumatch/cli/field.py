"""``gpumatch field``."""

import argparse
from pathlib import Path

import numpy as np

from ..errors import GpumatchError
from ..fields.files import writer_for
from ..fields.values import Field
from ..gridding import bin_tracks, fit_field
from ..io.atomic import protect
from .run_options import frame_range


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("tracks", type=Path, metavar="TRACKS", help="a CSV or HDF5 file")
    add("-o", "--output", type=Path, required=True, help=".vti for ParaView, or .h5 for xarray")
    add(
        "--spacing",
        type=float,
        nargs="+",
        metavar="S",
        help="of the grid: one length, or three; inf averages over an axis",
    )
    add(
        "--volume",
        type=float,
        nargs=6,
        metavar=("X0", "X1", "Y0", "Y1", "Z0", "Z1"),
        help="default: that of the tracks",
    )
    when = parser.add_mutually_exclusive_group().add_argument
    when("--frame", type=int, metavar="N", help="fit this instant's flow, instead of averaging")
    when(
        "--frames",
        type=frame_range,
        default=(None, None),
        metavar="A:B",
        help="to average over; default: all",
    )
    add("--overwrite", action="store_true", help="replace an existing output")


def main(options: argparse.Namespace) -> None:
    writer_for(options.output)
    if options.output.exists() and options.output.samefile(options.tracks):
        raise GpumatchError(f"{options.output} is the input; name another output")
    protect(options.output, options.overwrite)
    volume = options.volume and np.reshape(options.volume, (3, 2))
    field: Field
    if options.frame is not None:
        field = fit_field(options.tracks, options.frame, options.spacing, volume)
    elif options.spacing:
        start, stop = options.frames
        field = bin_tracks(options.tracks, options.spacing, volume, start=start, stop=stop)
    else:
        raise ValueError("give --spacing for the mean flow, or --frame for one instant")
    field.save(options.output)
    cells = " by ".join(str(len(axis)) for axis in field.axes)
    empty = np.isnan(field.velocity[..., 0]).mean()
    print(f"wrote {options.output}: {cells} cells, {empty:.0%} of them without particles")
