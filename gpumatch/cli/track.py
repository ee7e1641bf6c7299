"""``gpumatch track``."""

import argparse
from pathlib import Path

from ..io.results.output_formats import FORMAT_NAMES
from ..tracker import track
from . import convert, image_inputs, reconstruct, run_options

# The flags whose values are the keywords of the same names.
AS_THEY_ARE = (
    "fps",
    "times",
    "burst",
    "min_length",
    "max_step",
    "bubbles",
    "unit",
    "smoothing",
    "detections",
    "skip_missing",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_inputs.add_arguments(parser, "; or any input of match; or a file of matches or points")
    outputs = "a .h5, .csv, .vtp or .myptv file, or a folder for openptv"
    run_options.add_arguments(parser, FORMAT_NAMES, outputs)
    group = parser.add_argument_group("tracks")
    clock = group.add_mutually_exclusive_group()
    clock.add_argument(
        "--fps",
        type=float,
        metavar="RATE",
        help="for units per second; default: the files' own times, or else per frame",
    )
    clock.add_argument("--times", type=Path, metavar="FILE", help="with a time for each frame")
    group.add_argument(
        "--burst",
        type=int,
        metavar="N",
        help="so many frames in a row are a recording of their own; 2 is a double pulse",
    )
    group.add_argument(
        "--min-length", type=int, default=4, metavar="N", help="points of a track; default: 4"
    )
    group.add_argument(
        "--max-step",
        type=float,
        metavar="D",
        help="the farthest that a particle may move in a frame; default: the data tell",
    )
    group.add_argument(
        "--bubbles", action="store_true", help="also track round bubbles among the tracers"
    )
    convert.add_finish(group, 1)
    group.add_argument(
        "--detections",
        action="store_true",
        help="use an experiment's own detections, and not its images",
    )
    group.add_argument(
        "--skip-missing", action="store_true", help="skip and count rows with NaN or empty fields"
    )
    reconstruct.add_search(parser)


def main(options: argparse.Namespace) -> None:
    keywords = {name: getattr(options, name) for name in AS_THEY_ARE}
    run_options.run(track, options, **keywords, **reconstruct.keywords(options))
