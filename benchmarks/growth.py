"""How the cpu back end grows with threads and particles, how good its grid is, and whether it has
cliffs.
"""

import argparse
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpumatch import synthetic, tune_divisions

from .common import SCENES, Row, alone, measure, parse_options, percent, print_table, ratio


def grids(options: argparse.Namespace) -> Iterator[Row]:
    for particles, disturbance, rig in SCENES[:3]:
        scene = synthetic.scene(options.scaled(particles), disturbance, rig)
        threads = {"threads": options.threads}
        best = tune_divisions(
            scene.rays, scene.volume, scene.tolerance, min_cameras=4, backend="cpu", **threads
        )
        automatic = measure(scene, 0, min_cameras=4, **threads).stats.grid
        yield rig, automatic, best, ratio(scene, threads, threads | {"divisions": best})


def counts(options: argparse.Namespace) -> Iterator[Row]:
    start = None
    for particles in map(options.scaled, (50_000, 150_000, 500_000)):
        timing = alone(
            measure, synthetic.scene(particles, 0.09), min_cameras=4, threads=options.threads
        )
        power = math.log(timing.seconds / start[1], particles / start[0]) if start else ""
        start = start or (particles, timing.seconds)
        yield f"{particles:,}", timing.seconds, power, round(timing.peak_mb), percent(timing.score)


def awkward_scenes(
    options: argparse.Namespace,
) -> dict[str, tuple[synthetic.Scene, dict[str, Any]]]:
    """Each with the volume to search, if that is not its own. The first is the usual one."""
    random = np.random.default_rng(0)
    count = options.scaled(50_000)
    even = synthetic.scene(count, 0.09)
    clustered = np.vstack([even.points[::2], even.points[1::2] * 0.01 ** (1 / 3) + 0.2])
    sheet = synthetic.scene(even.points * [1, 1, 0.01], 0.09)
    cases: dict[str, tuple[synthetic.Scene, dict[str, Any]]] = {
        "even": (even, {}),
        "half in 1% of the volume": (synthetic.scene(clustered, 0.09), {}),
        "a sheet 1% thick": (sheet, {"volume": [[-0.51, 0.51], [-0.51, 0.51], [-0.006, 0.006]]}),
        "that sheet, in the whole cube": (sheet, {}),
        "a volume with sides ten times too long": (even, {"volume": 10 * even.volume}),
    }
    for cameras in 8, 16:
        scene = synthetic.scene(count, 0.09, random.normal(size=(cameras, 3)), missed=0.2)
        cases[f"{cameras} cameras, 20% missed"] = (scene, {})
    return cases


def cliffs(options: argparse.Namespace) -> Iterator[Row]:
    first = None
    for name, (scene, more) in awkward_scenes(options).items():
        timing = alone(measure, scene, 1, threads=options.threads, **more)
        first = first or timing.seconds / len(scene.rays)
        yield (
            name,
            timing.seconds,
            timing.seconds / len(scene.rays) / first,
            round(timing.peak_mb),
            percent(timing.score),
        )


def main() -> None:
    options = parse_options(__doc__)
    speedup = ratio(
        synthetic.scene(options.scaled(50_000)), {"threads": 1}, {"threads": options.threads}
    )
    print(
        f"\nOn the headline frame, {options.threads} threads are {speedup:.2f} times as fast as "
        "one."
    )
    print_table(
        "The automatic grid",
        ("Rig", "Automatic", "Best by search", "Time, automatic / best"),
        grids(options),
    )
    print_table(
        "Particles at ratio 0.09",
        ("Particles", "s", "Power", "Peak MB", "Found / wrong"),
        counts(options),
    )
    print_table(
        "Cliffs", ("Scene", "s", "Time per ray / even", "Peak MB", "Found / wrong"), cliffs(options)
    )


if __name__ == "__main__":
    main()
