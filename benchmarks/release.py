"""This checkout beside a build of another commit, which --commit names.

Two processes take turns, so both meet the same machine.
"""

import importlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from gpumatch import Matcher, synthetic
from gpumatch.devices import cpu, host_library

from .common import Row, parse_options, print_table

# Particles, ratio and rig, then the options.
WORK: dict[str, tuple[int, float, str, dict[str, Any]]] = {
    "Headline frame, `min_cameras=4`": (50_000, 0.18, "tetrahedral", {"min_cameras": 4}),
    "50,000 one-sided at 0.09, `min_cameras=4`": (50_000, 0.09, "one_sided", {"min_cameras": 4}),
    "Headline frame, default options": (50_000, 0.18, "tetrahedral", {}),
    'Headline frame, `select="joint"`': (50_000, 0.18, "tetrahedral", {"select": "joint"}),
    "Headline frame, through a window into water": (50_000, 0.18, "glass", {"min_cameras": 4}),
    "500,000 at 0.09, `min_cameras=4`": (500_000, 0.09, "tetrahedral", {"min_cameras": 4}),
    "20,000 in line at 0.09, `min_cameras=4`": (20_000, 0.09, "in_line", {"min_cameras": 4}),
    "5,000 tetrahedral, `min_cameras=4`": (5000, 0.18, "tetrahedral", {"min_cameras": 4}),
    "30 particles": (30, 0.18, "tetrahedral", {}),
}
# For each line that it reads, it matches once and prints the seconds, a checksum and the peak
# memory.
RUNNER = """
import ast, resource, sys, time, zlib, gpumatch, numpy
path, particles, options = ast.literal_eval(sys.argv[1])
scene = numpy.load(path)
rays = gpumatch.Rays(scene["origins"], scene["directions"], scene["cameras"])
matcher = gpumatch.Matcher(scene["volume"], float(scene["tolerance"]), backend="cpu", **options)
calls = 1 + 3000 // particles
for _ in sys.stdin:
    began = time.perf_counter()
    for _ in range(calls):
        matches = matcher.match(rays)
    seconds = (time.perf_counter() - began) / calls
    checksum = zlib.crc32(matches.points.tobytes() + matches.rays.tobytes())
    print(seconds, checksum, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 977, flush=True)
"""


def build_release(folder: Path, commit: Path) -> Path:
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    source = f"git+{Path(__file__).parents[1].as_uri()}@{commit}"
    subprocess.run([folder / "bin/pip", "install", "--quiet", source], check=True)
    return folder / "bin/python"


def compare(
    pythons: list[Path], work: tuple[int, float, str, dict[str, Any]], folder: str, turns: int
) -> Row:
    particles, ratio, rig, options = work
    if rig == "glass":
        scene = importlib.import_module("tests.matching.rigs").scene_with(rig, particles, ratio)
    else:
        scene = synthetic.scene(particles, ratio, rig)
    rays = {name: getattr(scene.rays, name) for name in ("origins", "directions", "cameras")}
    np.savez(f"{folder}/scene.npz", volume=scene.volume, tolerance=scene.tolerance, **rays)
    task = repr((f"{folder}/scene.npz", particles, options))
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
        "bufsize": 1,
    }
    runners: list[Any] = [
        subprocess.Popen([each, "-c", RUNNER, task], cwd=folder, **pipes) for each in pythons
    ]

    def turn(runner: Any) -> list[float]:
        runner.stdin.write("\n")
        return list(map(float, runner.stdout.readline().split()))

    before, now = zip(*[[turn(runner) for runner in runners] for _ in range(turns + 1)][1:])
    for runner in runners:
        runner.communicate()
    seconds = (statistics.median(each[0] for each in side) for side in (before, now))
    ratio = statistics.median(old[0] / new[0] for old, new in zip(before, now))
    return (
        *seconds,
        ratio,
        round(before[-1][2]),
        round(now[-1][2]),
        "yes" if before[-1][1] == now[-1][1] else "no",
    )


def share_under_lock(particles: int) -> float:
    """At most this share of one thread's time holds Python's lock: all that is outside the compiled
    library.
    """
    scene = synthetic.scene(particles)
    kernels, run = cpu._entries()
    released = [0.0]

    def timed(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = function(*arguments)
            released[0] += time.perf_counter() - began
            return result

        return call

    with (
        mock.patch.object(cpu, "_entries", lambda: (kernels, timed(run))),
        mock.patch.object(host_library, "call", timed(host_library.call)),
    ):
        matcher = Matcher(scene.volume, scene.tolerance, min_cameras=4, backend="cpu", threads=1)
        matcher.match(scene.rays)
        released[0] = 0.0
        began = time.perf_counter()
        for _ in range(5):
            matcher.match(scene.rays)
        return 1 - released[0] / (time.perf_counter() - began)


def main() -> None:
    options = parse_options(
        __doc__, commit="the one to build from git", release="or a Python that has it installed"
    )
    if not (options.commit or options.release):
        raise SystemExit("name the commit to compare with, as --commit")
    with tempfile.TemporaryDirectory() as folder:
        pythons = [
            options.release or build_release(Path(folder, "release"), options.commit),
            Path(sys.executable),
        ]

        def rows() -> Iterator[Row]:
            for name, (particles, ratio, rig, more) in WORK.items():
                work = (options.scaled(particles), ratio, rig, more | {"threads": options.threads})
                yield (
                    name,
                    *compare(
                        pythons, work, folder, 3 if options.small or particles > 100_000 else 9
                    ),
                )

        header = (
            "Work",
            "Release, s",
            "Now, s",
            "Times as fast",
            "Release, MB",
            "Now, MB",
            "Same bits",
        )
        print_table(f"Beside {options.commit or options.release}", header, rows())
    print(
        "\nShare of one thread's time outside the compiled library: "
        f"{share_under_lock(options.scaled(50_000)):.1%}"
    )


if __name__ == "__main__":
    main()
