"""``gpumatch match``."""

import argparse

from ..io.results.output_formats import FORMAT_NAMES
from ..recordings import match_recording
from . import inputs, match_options, run_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    outputs = "a .csv, .h5, .myptv or .pvd file, or a folder for openptv"
    run_options.add_arguments(parser, FORMAT_NAMES, outputs)
    match_options.add_arguments(parser)


def main(options: argparse.Namespace) -> None:
    keywords = match_options.keywords(options)
    run_options.run(match_recording, options, skip_missing=options.skip_missing, **keywords)
