"""The flags that say which images to read, and how."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..batch.image_recording import ImageRecording
from ..devices import host_library
from ..errors import BadFile
from ..io.images.formats import Page, read_image
from ..io.images.sequences import sequences_of_paths
from ..io.labs.experiment import Experiment
from ..io.labs.recognition import is_experiment, open_experiment
from ..io.recording import between
from ..io.source import Source
from ..io.watch import Watch
from ..reconstruction.images.options import OPTICS, OpticsOptions, options_per_camera
from . import batch_run, inputs, shell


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


def described(options: argparse.Namespace) -> dict[str, Any]:
    """The optics that were given. Images among them count as part of the input."""
    given = {name: getattr(options, name) for name in (*OPTICS, "crop_origin")}
    return {
        name: ["image" if isinstance(each, Path) else each for each in values]
        for name, values in given.items()
        if values
    }


def source(options: argparse.Namespace) -> tuple[Source, ImageRecording]:
    """Open the images, and tell what was taken.

    An experiment's own volume goes into ``options``.
    """
    wanted = between(*options.frames)
    calibration = inputs.calibration(options)
    experiment = None
    if calibration:
        sequences = sequences_of_paths(options.input, len(calibration.cameras), wanted)
    else:
        calibration = experiment = _experiment(options)
        sequences = experiment.images(wanted)
        inputs.tell(options, f"program: {experiment.program}", *experiment.taken)
        if experiment.volume and not inputs.volume(options):
            options.volume = experiment.volume
            inputs.tell(options, "volume: " + " ".join(f"{bound:g}" for bound in experiment.volume))

    given = {name: getattr(options, name) or [None] for name in OPTICS}
    given_files = [each for values in given.values() for each in values if isinstance(each, Path)]
    files = [*sequences.image_files, *calibration.files, *sequences.other_files, *given_files]
    watch = Watch(files)
    recording = ImageRecording(
        sequences,
        calibration.cameras,
        _optics(given, len(calibration.cameras)),
        _crop_origins(options.crop_origin, len(calibration.cameras)),
        getattr(options, "threads", None) or host_library.usable_cores(),
    )
    recording.files = files
    opened = Source(str(options.input[0]), recording, watch, experiment=experiment)
    numbers = batch_run.selected_frames(opened, options)
    inputs.tell(options, *sequences.taken, *sequences.ends(numbers))
    shell.warn(*sequences.remarks, *recording.begin_at(numbers[0]))
    return opened, recording


def _experiment(options: argparse.Namespace) -> Experiment:
    """The one that the input must be, if no cameras are given."""
    first, *others = options.input
    first.stat()
    if others or not is_experiment(first):
        raise BadFile(
            f"{first} is no experiment of OpenPTV, PyPTV, MyPTV or OpenLPT: give each camera's "
            "images, and the calibrations as --cameras"
        )
    return open_experiment(first, inputs.volume(options))


def _optics(given: dict[str, list[Any]], cameras: int) -> list[OpticsOptions]:
    """From the flags' values, in which a path stands for its image."""
    arguments = {}
    for name, values in given.items():
        read = [read_image(Page(each)) if isinstance(each, Path) else each for each in values]
        arguments[name] = read if len(read) > 1 else read[0]
    return options_per_camera(cameras, arguments)


def _crop_origins(numbers: list[int] | None, cameras: int) -> list[tuple[int, int]] | None:
    """Each camera's column and row."""
    if numbers is None:
        return None
    if len(numbers) not in (2, 2 * cameras):
        raise ValueError(
            f"--crop-origin takes a column and a row, or those of each of the {cameras} cameras, "
            f"not {len(numbers)} numbers"
        )
    pairs = list(zip(numbers[::2], numbers[1::2]))
    return pairs * (cameras // len(pairs))
