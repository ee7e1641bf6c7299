"""The ``gpumatch`` command."""

from collections.abc import Sequence

from ..io.shell import Parser, run
from ..version import __version__
from . import calibrate, demo, detect, doctor, inspect, match, plot, reconstruct


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="gpumatch", description="Match light rays from several cameras into 3D positions.")
    parser.add_argument("--version", action="version", version=f"gpumatch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in match, reconstruct, detect, calibrate, inspect, plot, demo, doctor:
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(module.__name__.rpartition(".")[2], help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(command=module.main)
    options = parser.parse_args(arguments)
    return run("gpumatch", lambda: options.command(options))
