"""The ``gpumatch`` command."""

import importlib
import sys
from collections.abc import Sequence
from types import ModuleType

from ..version import __version__
from .shell import Parser, run

# Each is a module here. Only the one that is asked for is imported, so that the help comes at once.
COMMANDS = {
    "cameras": "Fit the cameras to photographs of a target, and save them",
    "track": "Follow the particles through a recording, and write their tracks",
    "match": "Match rays or detections into particles: a frame, or a whole recording",
    "reconstruct": "Find the particles in a recording of images, even where their spots overlap",
    "detect": "Write the plain detections in a recording of images, as a table that match reads",
    "calibrate": "Run volume self-calibration on the particles, and save the correction",
    "inspect": "Judge the cameras, and propose a volume and a tolerance",
    "convert": "Write a file of tracks or of matches in another format",
    "field": "Average tracks on a grid, or fit the flow of one instant",
    "plot": "Draw a one-page report of a file of matches, of tracks or of a field",
    "demo": "Match, reconstruct or track a synthetic scene, and score the result",
    "doctor": "Report on versions and GPUs",
}


def __getattr__(name: str) -> ModuleType:
    if name not in COMMANDS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f".{name}", __name__)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    parser = Parser(
        prog="gpumatch",
        description="Find 3D particles and their tracks in several cameras' images or rays.",
    )
    parser.add_argument("--version", action="version", version=f"gpumatch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    asked = next((word for word in arguments if not word.startswith("-")), None)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == asked:
            module = __getattr__(name)
            module.add_arguments(command)
            command.set_defaults(command=module.main)
    options = parser.parse_args(arguments)
    return run("gpumatch", lambda: options.command(options), vars(options))
