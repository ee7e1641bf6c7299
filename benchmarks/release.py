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

TIMED_FRAMES = (10, 34)  # of two runs, whose difference is the time of further frames
CONVECTION_NOISE = 0.1 / 720  # a tenth of a pixel, if the cube's side has 720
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


# For each line, it links a file's clouds and prints the seconds.
LINKING = """
import ast, sys, time, gpumatch, numpy
clouds = numpy.load(ast.literal_eval(sys.argv[1]))
none = numpy.empty((clouds.shape[1], 0), int)
frames = [
    gpumatch.Matches(cloud, numpy.zeros(len(cloud)), none, none[0], none, number)
    for number, cloud in enumerate(clouds)
]
for _ in sys.stdin:
    began = time.perf_counter()
    gpumatch.link(frames)
    print(time.perf_counter() - began, flush=True)
"""
# For each line, it tracks a few frames and then all, and prints the seconds of a further one.
TRACKING = """
import ast, sys, time, gpumatch.synthetic, numpy
path, few = ast.literal_eval(sys.argv[1])
frames = numpy.load(path)
scene = gpumatch.synthetic.imaged_scene(1)
def seconds(count):
    began = time.perf_counter()
    gpumatch.track(frames[:count], scene.cameras, scene.volume, backend="cpu")
    return time.perf_counter() - began
for _ in sys.stdin:
    print((seconds(len(frames)) - seconds(few)) / (len(frames) - few), flush=True)
"""
# For each line, it starts the command anew, and prints the seconds until it follows any tracks.
WAITING = """
import ast, subprocess, sys, time
command = '''
import os, gpumatch.cli, gpumatch.tracking.shake_the_box as tracker
tracker.ShakeTheBox._follow = lambda *arguments: os._exit(0)
gpumatch.cli.main()
os._exit(1)
'''
flags = ["--calibrate", "--backend", "cpu", "--quiet", "--overwrite", "-o", f"{time.time()}.h5"]
for _ in sys.stdin:
    began = time.perf_counter()
    words = [sys.executable, "-I", "-c", command, "track", ast.literal_eval(sys.argv[1]), *flags]
    subprocess.run(words, check=True, stderr=subprocess.DEVNULL)
    print(time.perf_counter() - began, flush=True)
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
        subprocess.Popen([each, "-I", "-c", script, repr(task)], cwd=folder, **pipes)
        for each in pythons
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


def tracking_rows(pythons: list[Path], folder: str, options: argparse.Namespace) -> Iterator[Row]:
    """The real recordings are left out if they are not there."""
    path = f"{folder}/frames.npy"
    few, many = (6, 8) if options.small else TIMED_FRAMES
    np.save(path, synthetic.moving_scene(options.scaled(25_000), many).frames)
    yield "A further frame of 25,000", *take_turns(pythons, TRACKING, (path, few), folder, 3)[0]
    if not options.data:
        return
    tracers = np.load(options.data / "convection/tracers.npz")["points"]
    random = np.random.default_rng(0)
    np.save(path, [random.permutation(cloud) for cloud in random.normal(tracers, CONVECTION_NOISE)])
    yield "`link` on the convection", *take_turns(pythons, LINKING, path, folder, 5)[0]
    splitter = str(options.data.resolve() / "labs/pyptv_splitter")
    yield "The splitter's first track", *take_turns(pythons, WAITING, splitter, folder, 3)[0]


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
        print_table("Tracking", ("Work", *times), tracking_rows(pythons, folder, options))


if __name__ == "__main__":
    main()
