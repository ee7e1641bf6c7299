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
    alone,
    has_gpu,
    measure,
    parse_options,
    percent,
    print_table,
    ratio,
    seconds_of,
)


@cache
def peer(scene: synthetic.Scene, threads: int) -> tuple[float, synthetic.Score]:
    runs = [alone(openlpt.match, scene, threads) for _ in range(3)]
    return statistics.median(seconds for seconds, _ in runs), synthetic.score(scene, runs[0][1])


def against_the_peer(scenes: list[synthetic.Scene], threads: int, backend: str) -> Iterator[Row]:
    for scene, (_, disturbance, rig) in zip(scenes, SCENES):
        seconds, score = peer(scene, threads)
        ours = alone(measure, scene, min_cameras=4, threads=threads, backend=backend)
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
    first = None
    for name, case in cases.items():
        ours = alone(measure, scene, **{"min_cameras": 4, "threads": options.threads} | case)
        first = first or ours.seconds
        times = (ours.seconds, ours.seconds / first, peer(scene, options.threads)[0] / ours.seconds)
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
    seconds = measure(scene, 5, min_cameras=4, threads=threads).stats.seconds
    stages = {
        "checks": seconds_of(lambda: Rays(rays.origins, rays.directions, rays.cameras)),
        **seconds,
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
