"""``gpumatch-stm``: the flags, config file and outputs of 4D-PTV's C++ matcher."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..io.labs.ptv4d_rays import dat_frames, watch_input
from ..matcher import Matcher, match_frames
from ..matching.rules import SharedVoxel
from ..matching.settings import BACKENDS, MAX_CANDIDATES
from ..stm.match_files import MatchFiles
from . import shell, stm_config
from .stm_config import Option

SUFFIXES = {"bin": "bin", "hdf5": "h5"}
WHOLE_NUMBERS = ("mincameras", "maxmatchesperray", "nx", "ny", "nz")  # int32 in the .h5 file
OPTIONS = [
    Option("input", "-i", str, None, "a rays.dat file"),
    Option("output-dir", "-o", str, ".", "created if needed"),
    Option("frames", "-f", shell.count, None, "the most frames to read"),
    Option("mincameras", "-c", shell.count, 2, "the fewest rays in a match"),
    Option("maxdistance", "-d", float, 0.2, "the largest RMS error"),
    Option(
        "multiplematchesperraymindistance", "-s", float, 0.0, "between matches that share a ray"
    ),
    Option("maxmatchesperray", "-m", shell.count, 2, "how many matches a ray may serve"),
    Option("nx", "-x", shell.count, None, "divisions along x"),
    Option("ny", "-y", shell.count, None, "divisions along y"),
    Option("nz", "-z", shell.count, None, "divisions along z"),
    Option("bb", "-b", float, None, "xmin xmax ymin ymax zmin zmax", values=6),
    Option("hdf5", None, bool, False, "write <stem>_out_cpp.h5"),
    Option("bin", None, bool, False, "write <stem>_out_cpp.bin"),
    Option("backend", None, str, "auto", " or ".join(BACKENDS)),
    Option("max-candidates", None, shell.count, MAX_CANDIDATES, "per frame"),
]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = shell.Parser(
        prog="gpumatch-stm",
        description="A drop-in for 4D-PTV's STM.",
        argument_default=argparse.SUPPRESS,
    )
    for option in OPTIONS:
        flags = [flag for flag in (option.short, f"--{option.name}") if flag]
        if option.convert is bool:
            parser.add_argument(*flags, dest=option.name, action="store_true", help=option.help)
        else:
            default = "required" if option.default is None else f"default: {option.default}"
            count = option.values if option.values > 1 else None
            text = f"{option.help}; {default}"
            parser.add_argument(
                *flags, dest=option.name, type=option.convert, nargs=count, metavar="V", help=text
            )
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="lines of longname=value; flags override them"
    )
    parser.add_argument(
        "--print-config", action="store_true", help="print the options as a config file, and stop"
    )
    return shell.run("gpumatch-stm", lambda: _run(vars(parser.parse_args(arguments))), {})


def _run(flags: dict[str, Any]) -> None:
    """Merge the defaults, the config file and the flags, check them, and match."""
    given = {option.name: option.default for option in OPTIONS}
    given |= (stm_config.read(flags["config"], OPTIONS) if "config" in flags else {}) | flags
    if "print_config" in flags:
        print(stm_config.as_text(given, OPTIONS))
        return
    if absent := [f"--{name}" for name, value in given.items() if value is None]:
        raise ValueError(f"{', '.join(absent)} must be given, as flags or in --config")
    if not (given["hdf5"] or given["bin"]):
        raise ValueError("choose at least one output format: --hdf5 or --bin")
    for name in WHOLE_NUMBERS:
        checks.whole(f"--{name}", given[name], 2 if name == "mincameras" else 1, 2**31 - 1)
    error = checks.number("--maxdistance", given["maxdistance"], infinite=True)
    matcher = Matcher(
        given["bb"],
        rule=SharedVoxel(error, [given["nx"], given["ny"], given["nz"]]),
        min_cameras=given["mincameras"],
        max_matches_per_ray=given["maxmatchesperray"],
        min_separation=given["multiplematchesperraymindistance"],
        backend=given["backend"],
        max_candidates=given["max-candidates"],
    )
    _match_file(given, matcher, checks.whole("--frames", given["frames"], 0, 2**63 - 1))


def _match_file(given: dict[str, Any], matcher: Matcher, frames: int) -> None:
    """Match the first ``frames`` of the input, and write STM's files."""
    source = Path(given["input"])
    folder = Path(given["output-dir"])
    watch = watch_input(source)  # fails before any output is made
    folder.mkdir(parents=True, exist_ok=True)
    attributes: dict[str, Any] = {name: np.array([given[name]], np.int32) for name in WHOLE_NUMBERS}
    attributes["maxdistance"] = np.array([given["maxdistance"]], np.float64)
    stem = Path(source.name.removesuffix(".gz")).stem
    binary, hdf5 = (
        folder / f"{stem}_out_cpp.{end}" if given[kind] else None for kind, end in SUFFIXES.items()
    )
    with MatchFiles(binary, hdf5, attributes) as files:
        for matches in match_frames(dat_frames(source, watch, frames), matcher):
            files.append(matches)
            assert matches.stats
            counts = f"{matches.stats.visits} visits, {matches.stats.candidates} candidates"
            print(f"frame {matches.frame}: {counts}, {len(matches)} matches", flush=True)
