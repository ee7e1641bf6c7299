"""The matcher's keywords as flags."""

import argparse
from typing import Any

from ..matching.rules import SharedVoxel
from ..matching.settings import MAX_CANDIDATES, SELECTIONS
from . import inputs, shell

# The flags whose values are the keywords of the same names.
AS_THEY_ARE = (
    "tolerance",
    "max_matches_per_ray",
    "min_separation",
    "max_size_ratio",
    "min_angle",
    "select",
    "memory_limit",
    "max_candidates",
)


def tolerance(text: str) -> float | dict[int, float]:
    """One distance, or ``label=distance`` for each camera, between commas."""
    if "=" not in text:
        return float(text)
    pairs = [part.split("=") for part in text.split(",")]
    by_label = {
        int(label.strip().removeprefix("cam")): float(distance) for label, distance in pairs
    }
    if len(by_label) < len(pairs):
        raise ValueError(text)
    return by_label


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("matching")
    inputs.add_correction(group, can_learn=True)
    inputs.add_volume(group)
    rule = group.add_mutually_exclusive_group()
    rule.add_argument(
        "--tolerance",
        type=tolerance,
        metavar="T",
        help="the farthest that a ray passes from its match, or 0=T,1=T,... by camera; default: "
        "found from the data",
    )
    rule.add_argument(
        "--max-error", type=float, metavar="E", help="use the shared-voxel rule, with --divisions"
    )
    group.add_argument(
        "--neighbours",
        type=int,
        choices=(0, 6, 18, 26),
        help="of the shared-voxel rule; default: 6",
    )
    group.add_argument(
        "--min-cameras", type=int, metavar="N", help="default: 3, or 2 for a two-camera rig"
    )
    group.add_argument("--max-matches-per-ray", type=int, default=1, metavar="N", help="default: 1")
    group.add_argument(
        "--min-separation", type=float, default=0, metavar="D", help="of matches that share a ray"
    )
    group.add_argument(
        "--max-size-ratio", type=float, metavar="R", help="between the sizes of a match's rays"
    )
    group.add_argument(
        "--min-angle", type=float, default=0, metavar="DEG", help="between some two rays of a match"
    )
    group.add_argument(
        "--select",
        type=lambda text: text.replace("-", "_"),
        choices=SELECTIONS,
        default="best_first",
        help="default: best_first",
    )

    group = parser.add_argument_group("speed and memory")
    shell.add_backend(group)
    group.add_argument("--device", type=int, metavar="N", help="the GPU's number")
    group.add_argument(
        "--divisions", type=int, nargs="+", metavar="N", help="of the grid: one number or three"
    )
    group.add_argument(
        "--memory-limit",
        type=shell.size,
        metavar="BYTES",
        help="for the search buffers, such as 200M",
    )
    group.add_argument(
        "--max-candidates",
        type=shell.count,
        default=MAX_CANDIDATES,
        metavar="N",
        help="per frame; default: %(default)s",
    )


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    """The matcher's own keywords, from its flags."""
    divisions = options.divisions
    if divisions and len(divisions) == 1:
        divisions = divisions[0]
    rule = None
    if options.max_error is not None:
        if divisions is None:
            raise ValueError(
                "--max-error needs --divisions, since the shared-voxel rule depends on the grid"
            )
        neighbours = 6 if options.neighbours is None else options.neighbours
        rule = SharedVoxel(options.max_error, divisions, neighbours)
        divisions = None
    elif options.neighbours is not None:
        raise ValueError("--neighbours goes with --max-error, not with --tolerance")
    return {name: getattr(options, name) for name in AS_THEY_ARE} | {
        "rule": rule,
        "divisions": divisions,
    }
