"""gpumatch beside OpenLPT in one run, with the same threads.

Each is timed in a process of its own.
"""

import argparse
import statistics
from collections.abc import Iterator
from functools import cache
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


def median_of(turns: list[Timing]) -> Timing:
    return sorted(turns, key=lambda turn: turn.seconds)[len(turns) // 2]


@cache
def take_turns(
    scene: synthetic.Scene, threads: int, backend: str
) -> tuple[float, synthetic.Score, Timing]:
    """The peer's median seconds and its score, and our median turn."""
    ours = []
    theirs = []
    for _ in range(TURNS):
        ours.append(alone(measure, scene, CALLS, min_cameras=4, threads=threads, backend=backend))
        seconds, matches = alone(openlpt.match, scene, threads)
        theirs.append(seconds)
    return statistics.median(theirs), synthetic.score(scene, matches), median_of(ours)


def against_the_peer(scenes: list[synthetic.Scene], threads: int, backend: str) -> Iterator[Row]:
    for scene, (_, disturbance, rig) in zip(scenes, SCENES):
        seconds, score, ours = take_turns(scene, threads, backend)
        name = f"{len(scene.points):,} {rig.replace('_', ' ')}, {disturbance}"
        yield (
            name,
            seconds,
            ours.first,
            ours.seconds,
            round(seconds / ours.seconds),
            percent(score),
            percent(ours.score),
        )


def variants(scene: synthetic.Scene, options: argparse.Namespace) -> Iterator[Row]:
    divisions = 758 // (10 if options.small else 1)
    cases: dict[str, dict[str, Any]] = {
        "best first, 4 cameras": {},
        "best first, 3 cameras": {"min_cameras": 3},
        "joint, 4 cameras": {"select": "joint"},
        "joint, 3 cameras": {"select": "joint", "min_cameras": 3},
        f"shared voxel, {divisions} divisions, 4 cameras": {
            "rule": SharedVoxel(scene.tolerance, divisions)
        },
    }
    peer_seconds, _, _ = take_turns(scene, options.threads, "cpu")
    usual = {"min_cameras": 4, "threads": options.threads}
    turns: dict[str, list[Timing]] = {name: [] for name in cases}
    for _ in range(TURNS):
        for name, case in cases.items():
            calls = 1 if "rule" in case else CALLS  # the shared-voxel rule takes many seconds
            turns[name].append(alone(measure, scene, calls, **usual | case))
    first = None
    for name in cases:
        ours = median_of(turns[name])
        first = first or ours.seconds
        times = (ours.seconds, ours.seconds / first, peer_seconds / ours.seconds)
        yield (
            name,
            *times,
            round(ours.peak_mb),
            f"{ours.stats.visits:,}",
            f"{ours.stats.candidates:,}",
            percent(ours.score),
        )


def profile(scene: synthetic.Scene, threads: int) -> None:
    rays = scene.rays
    _, _, ours = take_turns(scene, threads, "cpu")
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
    for backend in ["cpu", "cuda"] if has_gpu() else ["cpu"]:
        header = [
            "Scene",
            "OpenLPT s",
            "First call s",
            "Later calls s",
            "Times faster",
            "OpenLPT found / wrong",
            "Ours",
        ]
        print_table(
            f"The {backend} back end", header, against_the_peer(scenes, options.threads, backend)
        )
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
    print_table("The headline frame", header, variants(scenes[0], options))
    usual = {"min_cameras": 3, "threads": options.threads}
    print(
        "\nWith default options, joint takes "
        f"{ratio(scenes[0], usual | {'select': 'joint'}, usual):.2f} times as long."
    )
    profile(scenes[0], options.threads)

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
