"""The flags that say which images to read, and how."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..batch.image_recording import ImageRecording
from ..devices import host_library
from ..errors import BadFile
from ..io.images.formats import Page, read_image
from ..io.images.sequences import of_experiment, of_paths
from ..io.labs.openptv import OpenPtv
from ..io.labs.recognition import is_experiment, open_experiment
from ..io.source import Source
from ..io.watch import Watch
from ..reconstruction.options import OPTICS, options_per_camera
from . import inputs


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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs_help = (
        "an OpenPTV or PyPTV experiment; or with --cameras, a folder, pattern or stack of images "
        "for each"
    )
    parser.add_argument("input", type=Path, nargs="+", metavar="INPUT", help=inputs_help)
    parser.add_argument(
        "--cameras", type=Path, nargs="+", metavar="FILE", help="calibrations, in the images' order"
    )
    inputs.add_volume(parser)
    group = parser.add_argument_group(
        "optics", "One value, or one for each camera. Those not given are learnt."
    )
    for name, option in OPTICS.items():
        parse, metavar = KINDS[option["kind"]]
        group.add_argument(
            f"--{name}", type=parse, nargs="+", metavar=metavar, help=option["meaning"]
        )


def described(options: argparse.Namespace) -> dict[str, Any]:
    """The optics that were given. Images among them count as part of the input."""
    given = {name: values for name in OPTICS if (values := getattr(options, name))}
    return {
        name: ["image" if isinstance(each, Path) else each for each in values]
        for name, values in given.items()
    }


def _experiment(options: argparse.Namespace) -> OpenPtv:
    first, *others = options.input
    first.stat()
    experiment = (
        open_experiment(first, inputs.volume(options))
        if is_experiment(first) and not others
        else None
    )
    if not isinstance(experiment, OpenPtv):
        raise BadFile(
            f"{first} is no OpenPTV or PyPTV experiment: give each camera's images, and the "
            "calibrations as --cameras"
        )
    return experiment


def source(options: argparse.Namespace) -> tuple[Source, ImageRecording]:
    experiment = inputs.calibration(options)
    whole = None
    if experiment:
        lists = of_paths(options.input, len(experiment.cameras))
        files = experiment.files
        taken = []
    else:
        whole = experiment = _experiment(options)
        lists = of_experiment(whole)
        files = [*whole.files, whole.sequence.path]
        taken = [f"program: {whole.program}", *whole.taken]
    given = {name: getattr(options, name) or [None] for name in OPTICS}
    files = [
        *files,
        *(each for values in given.values() for each in values if isinstance(each, Path)),
    ]
    watch = Watch([*files, *(page.path for own in lists.pages for page in own.values())])
    read = {
        name: [read_image(Page(each)) if isinstance(each, Path) else each for each in values]
        for name, values in given.items()
    }
    optics = {name: values if values[1:] else values[0] for name, values in read.items()}
    overrides = options_per_camera(len(experiment.cameras), optics)
    recording = ImageRecording(
        lists,
        experiment.cameras,
        overrides,
        getattr(options, "threads", None) or host_library.usable_cores(),
    )
    recording.files = [*recording.files, *files]
    inputs.tell(options, *taken, *recording.taken)
    return Source(str(options.input[0]), recording, watch, experiment=whole), recording
