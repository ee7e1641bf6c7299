"""This checkout beside a build of another commit, which --commit names.

Two processes take turns, so both meet the same machine.
"""

import argparse
import importlib
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpumatch import Rays, synthetic

from .common import Row, imaged, parse_options, print_table
from .growth import awkward_scenes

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
MATCHING = """
import ast, re, sys, time, zlib, gpumatch, numpy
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
    [peak] = re.findall("VmHWM:(.*) kB", open("/proc/self/status").read())
    print(seconds, checksum, int(peak) / 977, flush=True)
"""
# For each line, it self-calibrates and prints the seconds and the disparity that is left. With
# `inspects`, it then finds the volume and the tolerance, as a command does.
CALIBRATING = """
import ast, sys, time, gpumatch, numpy
paths, inspects, options = ast.literal_eval(sys.argv[1])
frames = [gpumatch.Rays(**numpy.load(path), frame=number) for number, path in enumerate(paths)]
for _ in sys.stdin:
    began = time.perf_counter()
    correction = gpumatch.calibrate(frames, **options)
    if inspects:
        gpumatch.inspect([correction.apply(rays) for rays in frames], **options)
    print(time.perf_counter() - began, correction.after.mean(), flush=True)
"""


def build_release(folder: Path, commit: Path) -> Path:
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    source = f"git+{Path(__file__).parents[1].as_uri()}@{commit}"
    subprocess.run([folder / "bin/pip", "install", "--quiet", source], check=True)
    return folder / "bin/python"


def take_turns(
    pythons: list[Path], script: str, task: object, folder: str, turns: int
) -> tuple[Row, list[float], list[float]]:
    """The seconds of both and their ratio, then what else each has printed last."""
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
        "bufsize": 1,
    }
    runners: list[Any] = [
        subprocess.Popen([each, "-c", script, repr(task)], cwd=folder, **pipes) for each in pythons
    ]

    def turn(runner: Any) -> list[float]:
        runner.stdin.write("\n")
        return list(map(float, runner.stdout.readline().split()))

    before, now = zip(*[[turn(runner) for runner in runners] for _ in range(turns + 1)][1:])
    for runner in runners:
        runner.communicate()
    seconds = (statistics.median(each[0] for each in side) for side in (before, now))
    ratio = statistics.median(old[0] / new[0] for old, new in zip(before, now))
    return (*seconds, ratio), before[-1][1:], now[-1][1:]


def _arrays(rays: Rays) -> dict[str, Any]:
    return {name: getattr(rays, name) for name in ("origins", "directions", "cameras")}


def matching_work(
    options: argparse.Namespace,
) -> Iterator[tuple[str, synthetic.Scene, dict[str, Any]]]:
    for name, (full_count, ratio, rig, more) in WORK.items():
        particles = options.scaled(full_count)
        if rig == "glass":
            scene = importlib.import_module("tests.matching.rigs").scene_with(rig, particles, ratio)
        else:
            scene = synthetic.scene(particles, ratio, rig)
        yield name, scene, more
    for name, (scene, changes) in awkward_scenes(options).items():
        yield f"50,000 at 0.09, {name}", replace(scene, **changes), {"min_cameras": 3}


def matching_rows(pythons: list[Path], folder: str, options: argparse.Namespace) -> Iterator[Row]:
    path = f"{folder}/scene.npz"
    for name, scene, more in matching_work(options):
        np.savez(path, volume=scene.volume, tolerance=scene.tolerance, **_arrays(scene.rays))
        task = (path, len(scene.points), more | {"threads": options.threads})
        turns = 3 if options.small or len(scene.points) > 100_000 else 15
        times, (old_bits, old_mb), (bits, mb) = take_turns(pythons, MATCHING, task, folder, turns)
        yield name, *times, round(old_mb), round(mb), "yes" if old_bits == bits else "no"


def calibration_rows(
    pythons: list[Path], folder: str, options: argparse.Namespace
) -> Iterator[Row]:
    """On three frames of 12,500 particles, through cameras that are 2 px off."""
    for rig in "tetrahedral", "one_sided":
        scenes = [imaged(options, 12_500, rig, seed=seed) for seed in range(3)]
        cameras = synthetic.miscalibrated(scenes[0], 2)
        paths = [f"{folder}/frame_{number}.npz" for number in range(len(scenes))]
        for path, scene in zip(paths, scenes):
            np.savez(path, **_arrays(scene.rays(cameras)))

        for inspects in False, True:
            task = (paths, inspects, {"backend": "cpu", "threads": options.threads})
            times, [old], [new] = take_turns(pythons, CALIBRATING, task, folder, 3)
            name = f"{rig}, then the volume" if inspects else rig
            yield name, *times, old / scenes[0].pixel, new / scenes[0].pixel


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
        times = ("Release, s", "Now, s", "Times as fast")
        print_table(
            f"Matching, beside {options.commit or options.release}",
            ("Work", *times, "Release, MB", "Now, MB", "Same bits"),
            matching_rows(pythons, folder, options),
        )
        print_table(
            "Self-calibration",
            ("Rig", *times, "Disparity, px: release", "Now"),
            calibration_rows(pythons, folder, options),
        )


if __name__ == "__main__":
    main()
