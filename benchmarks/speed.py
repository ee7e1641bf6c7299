"""gpumatch beside OpenLPT in one run, with the same threads.

Each is timed in a process of its own.
"""

import argparse
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpumatch import Rays, SharedVoxel, synthetic

from . import openlpt
from .common import (
    SCENES,
    Row,
    Timing,
    alone,
    has_gpu,
    measure,
    parse_options,
    percent,
    print_table,
    ratio,
    seconds_of,
)

TURNS = 3  # of each program, so that both meet the same machine
CALLS = 15  # of ours in a turn, which is far shorter than the peer's
USUAL = "best first, 4 cameras"
Cases = dict[str, dict[str, Any]]  # by name, the options that differ from the usual ones


@dataclass(frozen=True)
class Comparison:
    """The median turn of the peer, and of each of our cases, on one scene."""

    peer_seconds: float
    peer_score: synthetic.Score
    ours: dict[str, Timing]


def median_of(turns: list[Timing]) -> Timing:
    return sorted(turns, key=lambda turn: turn.seconds)[len(turns) // 2]


def compare(scene: synthetic.Scene, cases: Cases, threads: int) -> Comparison:
    """The peer and all cases take turns."""
    usual = {"min_cameras": 4, "threads": threads}
    peer_seconds = []
    turns: dict[str, list[Timing]] = {name: [] for name in cases}
    for _ in range(TURNS):
        seconds, peer_matches = alone(openlpt.match, scene, threads)
        peer_seconds.append(seconds)
        for name, case in cases.items():
            calls = 1 if "rule" in case else CALLS  # the shared-voxel rule takes many seconds
            turns[name].append(alone(measure, scene, calls, **usual | case))
    return Comparison(
        statistics.median(peer_seconds),
        synthetic.score(scene, peer_matches),
        {name: median_of(each) for name, each in turns.items()},
    )


def print_scenes(
    backend: str, scenes: list[synthetic.Scene], comparisons: list[Comparison]
) -> None:
    header = [
        "Scene",
        "OpenLPT s",
        "First call s",
        "Later calls s",
        "Times faster",
        "OpenLPT found / wrong",
        "Ours",
    ]
    print_table(f"The {backend} back end", header, scene_rows(scenes, comparisons))


def scene_rows(scenes: list[synthetic.Scene], comparisons: list[Comparison]) -> Iterator[Row]:
    for scene, comparison, (_, disturbance, rig) in zip(scenes, comparisons, SCENES):
        ours = comparison.ours[USUAL]
        name = f"{len(scene.points):,} {rig.replace('_', ' ')}, {disturbance}"
        yield (
            name,
            comparison.peer_seconds,
            ours.first,
            ours.seconds,
            round(comparison.peer_seconds / ours.seconds),
            percent(comparison.peer_score),
            percent(ours.score),
        )


def variants(scene: synthetic.Scene, options: argparse.Namespace) -> Cases:
    divisions = 758 // (10 if options.small else 1)
    return {
        USUAL: {},
        "best first, 3 cameras": {"min_cameras": 3},
        "joint, 4 cameras": {"select": "joint"},
        "joint, 3 cameras": {"select": "joint", "min_cameras": 3},
        f"shared voxel, {divisions} divisions, 4 cameras": {
            "rule": SharedVoxel(scene.tolerance, divisions)
        },
    }


def variant_rows(comparison: Comparison) -> Iterator[Row]:
    for name, ours in comparison.ours.items():
        yield (
            name,
            ours.seconds,
            ours.seconds / comparison.ours[USUAL].seconds,
            comparison.peer_seconds / ours.seconds,
            round(ours.peak_mb),
            f"{ours.stats.visits:,}",
            f"{ours.stats.candidates:,}",
            percent(ours.score),
        )


def profile(scene: synthetic.Scene, ours: Timing) -> None:
    rays = scene.rays
    stages = {
        "checks": seconds_of(lambda: Rays(rays.origins, rays.directions, rays.cameras)),
        **ours.stats.seconds,
    }
    print_table(
        "Milliseconds per stage", list(stages), [[round(1000 * each) for each in stages.values()]]
    )


def main() -> None:
    options = parse_options(__doc__)
    scenes = [synthetic.scene(options.scaled(count), noise, rig) for count, noise, rig in SCENES]
    headline = compare(scenes[0], variants(scenes[0], options), options.threads)
    others = [compare(scene, {USUAL: {}}, options.threads) for scene in scenes[1:]]
    print_scenes("cpu", scenes, [headline, *others])
    if has_gpu():
        on_card = {USUAL: {"backend": "cuda"}}
        print_scenes("cuda", scenes, [compare(scene, on_card, options.threads) for scene in scenes])

    header = [
        "Options",
        "s",
        "Time / first row",
        "Times faster than OpenLPT",
        "Peak MB",
        "Visits",
        "Candidates",
        "Found / wrong",
    ]
    print_table("The headline frame", header, variant_rows(headline))
    usual = {"min_cameras": 3, "threads": options.threads}
    print(
        "\nWith default options, joint takes "
        f"{ratio(scenes[0], usual | {'select': 'joint'}, usual):.2f} times as long."
    )
    profile(scenes[0], headline.ours[USUAL])

    scene = synthetic.scene(options.scaled(10_000))
    rule = SharedVoxel(scene.tolerance, 37 if options.small else 368)
    ours = alone(measure, scene, rule=rule, min_cameras=3, threads=options.threads)
    row = (
        len(scene.points),
        rule.divisions[0],
        ours.cpu_seconds,
        round(ours.peak_mb),
        ours.stats.visits,
        percent(ours.score),
    )
    print_table(
        "STM's scene",
        ("Particles", "Divisions", "CPU s", "Peak MB", "Visits", "Found / wrong"),
        [row],
    )


if __name__ == "__main__":
    main()
