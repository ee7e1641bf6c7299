"""``gpumatch reconstruct``."""

import argparse
from pathlib import Path
from typing import Any

from ..io.results.output_formats import FORMAT_NAMES
from ..recordings import reconstruct_recording
from . import image_inputs, inputs, run_options, shell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_inputs.add_arguments(parser)
    formats = [name for name in FORMAT_NAMES if name != "openptv"]
    run_options.add_arguments(parser, formats, "a .csv, .h5, .myptv or .pvd file")
    add_search(parser)


def add_search(parser: argparse.ArgumentParser) -> None:
    """The flags of the reconstruction itself."""
    inputs.add_correction(parser, can_learn=True)
    parser.add_argument(
        "--min-cameras", type=int, metavar="N", help="default: 3, or 2 for a two-camera rig"
    )
    parser.add_argument(
        "--frame-masks",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help="each camera's folder, pattern or stack, with a mask for each frame",
    )
    parser.add_argument(
        "--preview",
        type=Path,
        metavar="FILE.png",
        help="draw the first frame's particles on its images",
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="T",
        help="the widest that matching needs, as a length; default: found with the volume, or "
        "else 1.2 px",
    )
    shell.add_backend(parser)
    parser.add_argument("--device", type=int, metavar="N", help="the GPU's number")


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of the images and of the search, from their flags."""
    names = "tolerance", "preview", "crop_origin", "frame_masks"
    as_they_are = {name: getattr(options, name) for name in names}
    return as_they_are | image_inputs.optics(options)._asdict()


def main(options: argparse.Namespace) -> None:
    run_options.run(reconstruct_recording, options, **keywords(options))
