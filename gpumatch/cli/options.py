"""The matcher's keywords as flags."""

import argparse
from dataclasses import fields

from ..io import shell
from ..rules import SharedVoxel
from ..settings import MAX_CANDIDATES, SELECTIONS, Settings, choose_rule
from ..volumes import Cylinder, Volume, as_volume


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("matching")
    where = group.add_mutually_exclusive_group(required=True)
    where.add_argument("--volume", type=float, nargs=6, metavar=("X0", "X1", "Y0", "Y1", "Z0", "Z1"), help="a box")
    ends = ("X0", "Y0", "Z0", "X1", "Y1", "Z1", "RADIUS", "INNER")
    where.add_argument("--cylinder", type=float, nargs=8, metavar=ends, help="the axis's ends, and both radii")
    rule = group.add_mutually_exclusive_group(required=True)
    rule.add_argument("--tolerance", type=float, metavar="T", help="the farthest that a ray passes from its match")
    rule.add_argument("--max-error", type=float, metavar="E", help="use the shared-voxel rule, with --divisions")
    group.add_argument("--neighbours", type=int, choices=(0, 6, 18, 26), help="of the shared-voxel rule; default: 6")
    group.add_argument("--min-cameras", type=int, metavar="N", help="default: 3, or 2 for a two-camera rig")
    group.add_argument("--max-matches-per-ray", type=int, default=1, metavar="N", help="default: 1")
    group.add_argument("--min-separation", type=float, default=0, metavar="D", help="of matches that share a ray")
    group.add_argument("--max-size-ratio", type=float, metavar="R", help="between the sizes of a match's rays")
    group.add_argument("--min-angle", type=float, default=0, metavar="DEG", help="between some two rays of a match")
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
    group.add_argument("--divisions", type=int, nargs="+", metavar="N", help="of the grid: one number or three")
    group.add_argument("--memory-limit", type=shell.size, metavar="BYTES", help="for the search buffers, such as 200M")
    group.add_argument(
        "--max-candidates",
        type=shell.count,
        default=MAX_CANDIDATES,
        metavar="N",
        help="per frame; default: %(default)s",
    )


def settings(options: argparse.Namespace) -> Settings:
    ends, divisions, shared = options.cylinder, options.divisions, None
    volume: Volume = Cylinder(ends[:3], ends[3:6], *ends[6:]) if ends else as_volume(options.volume)
    if divisions and len(divisions) == 1:
        divisions = divisions[0]
    if options.max_error is not None:
        if divisions is None:
            raise ValueError("--max-error needs --divisions, since the shared-voxel rule depends on the grid")
        neighbours = 6 if options.neighbours is None else options.neighbours
        shared, divisions = SharedVoxel(options.max_error, divisions, neighbours), None
    elif options.neighbours is not None:
        raise ValueError("--neighbours goes with --max-error, not with --tolerance")
    keywords = {field.name: getattr(options, field.name) for field in fields(Settings)[2:]}
    return Settings(volume, choose_rule(options.tolerance, shared, divisions), **keywords)
