"""The experiments of Bourgoin & Huisman's paper, under its shared-voxel rule with at least three
cameras.
"""

import argparse
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import gpumatch
from gpumatch import SharedVoxel, synthetic

from . import pair_matching
from .common import Row, alone, measure, parse_options, print_table

NO_LIMIT = 1.0  # the paper sets no largest error
PAPER: dict[str, Any] = {"color": "black", "linestyle": ":"}


def found(scenes: list[synthetic.Scene], divisions: int) -> float:
    rule = SharedVoxel(NO_LIMIT, divisions)
    matcher = gpumatch.Matcher(scenes[0].volume, rule=rule, min_cameras=3, max_candidates=10**9)
    return 100 * float(
        np.mean([synthetic.score(scene, matcher.match(scene.rays)).found for scene in scenes])
    )


def against_divisions(options: argparse.Namespace, time: Axes, memory: Axes) -> Iterator[Row]:
    scene = synthetic.scene(options.scaled(256), 0)
    grids = [16, 24, 34, 48, 58, 68, 80, 96, 136, 192, 272]
    runs = [
        alone(measure, scene, 9, rule=SharedVoxel(NO_LIMIT, n), threads=1)
        for n in grids[:: 5 if options.small else 1]
    ]
    grids = [run.stats.grid[0] for run in runs]
    time.loglog(grids, [1000 * run.seconds for run in runs], "o-", label="gpumatch")
    time.axvline(68, label="the paper's optimum", **PAPER)
    time.set(xlabel="divisions", ylabel="ms", title="Time, 256 particles")
    memory.semilogx(grids, [run.peak_mb for run in runs], "o-", label="gpumatch")
    memory.set(
        xlabel="divisions", ylabel="MB of the process", title="Peak memory, 256 particles", ylim=0
    )
    memory.axvline(52, label="the paper's optimum", **PAPER)
    for axes in time, memory:
        axes.set_xticks([16, 32, 64, 128, 256], ["16", "32", "64", "128", "256"])
        axes.set_xticks([], minor=True)
    yield (
        "Fastest divisions for 256 particles",
        68,
        min(runs, key=lambda run: run.seconds).stats.grid[0],
    )


def against_particles(options: argparse.Namespace, grid: Axes, time: Axes) -> Iterator[Row]:
    counts = 2 ** np.arange(*(4, 7) if options.small else (7, 15))
    best = []
    seconds = []
    for count in counts:
        scene = synthetic.scene(count, 0)
        best.append(
            gpumatch.tune_divisions(
                scene.rays, scene.volume, rule=SharedVoxel(1e-4, 1), threads=1, backend="cpu"
            )[0]
        )
        seconds.append(measure(scene, rule=SharedVoxel(NO_LIMIT, best[-1]), threads=1).seconds)
    for axes, values, power, name in (
        (grid, best, 0.461, "fastest divisions"),
        (time, seconds, 1.429, "seconds"),
    ):
        ours = float(np.polyfit(np.log(counts), np.log(values), 1)[0])
        axes.loglog(counts, values, "o-", label=f"gpumatch, power {ours:.2f}")
        anchor = 68 if axes is grid else values[1]
        axes.loglog(
            counts, anchor * (counts / 256) ** power, label=f"the paper's power, {power}", **PAPER
        )
        axes.set(xlabel="particles", ylabel=name, title=f"{name.capitalize()} against particles")
        yield f"Power of the particle count: {name}", power, ours


def against_disturbance(options: argparse.Namespace, axes: Axes) -> Iterator[Row]:
    ratios = [0.05, 0.1, 0.18, 0.2, 0.3, 0.4, 0.5]
    for particles, frames, divisions, claim in (256, 50, 68, 0.2), (50_000, 1, 758, 0.18):
        if options.small:
            particles = particles // 100 + 20
            frames = 1
            divisions = divisions // 10
        shares = [
            found([synthetic.scene(particles, r, seed=s) for s in range(frames)], divisions)
            for r in ratios
        ]
        axes.plot(ratios, shares, "o-", label=f"{particles:,} particles")
        yield (
            f"Found for {particles:,} particles at ratio {claim}",
            "over 90%",
            f"{shares[ratios.index(claim)]:.1f}%",
        )
    axes.plot([0.18, 0.2], [90, 90], "k^", label="the paper: above this")
    axes.set(xlabel="disturbance / spacing", ylabel="found, %", title="Accuracy")


def largest_run(options: argparse.Namespace) -> Iterator[Row]:
    scene = synthetic.scene(options.scaled(50_000))
    rule = SharedVoxel(scene.tolerance, 75 if options.small else 758)
    for cameras in 3, 4:
        run = alone(measure, scene, 0, rule=rule, min_cameras=cameras, max_candidates=10**9)
        name = f"Largest run, {cameras} cameras required, with the tolerance as the largest error"
        yield f"{name}: visits", "about 850 million", f"{run.stats.visits:,}"
        yield "Candidates", "about 16 million", f"{run.stats.candidates:,}"
        yield "Peak MB", "29,000", round(run.peak_mb)
        yield (
            "Particles found; matches that are right",
            "over 90%",
            f"{run.score.found:.1%}; {1 - run.score.wrong:.1%}",
        )


def accuracy_and_divisions(options: argparse.Namespace, axes: Axes) -> Iterator[Row]:
    ratios = [0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5]
    shares = np.full((4, 7), np.nan)
    for row, divisions in enumerate((34, 48, 68, 136)):
        for column, ratio in enumerate(ratios):
            scenes = [
                synthetic.scene(256, ratio, seed=seed) for seed in range(1 if options.small else 10)
            ]
            if scenes[0].disturbance <= np.ptp(scenes[0].volume) / divisions:  # as in the paper
                shares[row, column] = found(scenes, divisions)
        axes.plot(
            ratios, shares[row], "os^x"[row] + "-", fillstyle="none", label=f"{divisions} divisions"
        )
    axes.set(
        xlabel="disturbance / spacing",
        ylabel="found, %",
        title="Accuracy and divisions, 256 particles",
    )
    spread = (np.nanmax(shares, axis=0) - np.nanmin(shares, axis=0)).max()
    yield "Largest gap in found between grids", "none visible", f"{spread:.1f} points"


def against_pair_matching(options: argparse.Namespace, axes: Axes) -> Iterator[Row]:
    count, frames = (20, 2) if options.small else (100, 100)
    random = np.random.default_rng(0)
    ratios = [0.02, 0.05, 0.1, 0.2, 0.3, 0.4]
    keeps = {"pairs": count, "pairs, best 10": 10, "pairs, best 5": 5}
    curves: dict[str, list[float]] = {name: [] for name in ("voxels", *keeps)}
    for ratio in ratios:
        points = random.normal(size=(frames, count, 3))
        points *= (
            0.5
            * np.cbrt(random.random((frames, count, 1)))
            / np.linalg.norm(points, axis=2, keepdims=True)
        )
        scenes = [synthetic.scene(each, ratio, seed=seed) for seed, each in enumerate(points)]
        curves["voxels"].append(found(scenes, min(44, math.floor(1 / scenes[0].disturbance))))
        origins = np.reshape([scene.rays.origins for scene in scenes], (frames, 4, count, 3))
        directions = np.reshape([scene.rays.directions for scene in scenes], origins.shape)
        truth = np.reshape([scene.particle for scene in scenes], (frames, 4, count))
        for name, keep in keeps.items():
            curves[name].append(100 * pair_matching.share_found(origins, directions, truth, keep))
    for name, shares in curves.items():
        axes.plot(ratios, shares, "o-", label=name)
    axes.set(
        xlabel="disturbance / spacing",
        ylabel="found, %",
        title="Against pair matching, 100 particles",
        ylim=(-25, 105),
    )
    axes.set_yticks(range(0, 101, 20))
    at_one_ratio = "; ".join(
        f"{name} {shares[ratios.index(0.2)]:.0f}%" for name, shares in curves.items()
    )
    yield "Against pair matching, at ratio 0.2", "voxels are best", at_one_ratio


def experiments(options: argparse.Namespace) -> Iterator[Row]:
    cost = Figure(figsize=(9, 6.5), layout="constrained")
    accuracy = Figure(figsize=(12, 3.8), layout="constrained")
    yield from against_divisions(options, cost.add_subplot(221), cost.add_subplot(222))
    yield from against_particles(options, cost.add_subplot(223), cost.add_subplot(224))
    yield from against_disturbance(options, accuracy.add_subplot(131))
    yield from largest_run(options)
    yield from accuracy_and_divisions(options, accuracy.add_subplot(132))
    yield from against_pair_matching(options, accuracy.add_subplot(133))
    for figure, name in (cost, "paper_cost.png"), (accuracy, "paper_accuracy.png"):
        for axes in figure.axes:
            axes.legend(frameon=False)
        figure.savefig(options.figures / name, dpi=90)


if __name__ == "__main__":
    print_table(
        "The paper and gpumatch",
        ("Quantity", "Paper", "gpumatch"),
        experiments(parse_options(__doc__)),
    )
