"""On ideal rays: the selections against each other and against OpenLPT, and how far confidence can
be trusted.
"""

import argparse
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpumatch
from gpumatch import Matches, synthetic
from gpumatch.matching.settings import SELECTIONS

from . import openlpt
from .common import Row, alone, parse_options, percent, print_table

MESSY: dict[str, Any] = {"missed": 0.05, "spurious": 0.05}
SCENES: dict[str, tuple[int, dict[str, Any], int]] = {
    "headline frame, 4 cameras": (50_000, {}, 4),
    "50,000 at 0.3, 4 cameras": (50_000, {"ratio": 0.3}, 4),
    "10,000 at 0.18, 5% missed and spurious, 3 cameras": (10_000, MESSY, 3),
    "20,000 in line at 0.09, 4 cameras": (20_000, {"ratio": 0.09, "rig": "in_line"}, 4),
}


def match(scene: synthetic.Scene, needed: int, select: str, **more: Any) -> Matches:
    return gpumatch.match(
        scene.rays, scene.volume, scene.tolerance, min_cameras=needed, select=select, **more
    )


def selections(options: argparse.Namespace) -> Iterator[Row]:
    for name, (particles, more, needed) in SCENES.items():
        scenes = [
            synthetic.scene(options.scaled(particles), seed=seed, **more) for seed in range(3)
        ]
        scores = [
            [synthetic.score(scene, match(scene, needed, select)) for scene in scenes]
            for select in SELECTIONS
        ]
        means = (np.mean([(score.found, score.wrong) for score in each], axis=0) for each in scores)
        yield name, *(percent(synthetic.Score(*mean)) for mean in means)


def calibration(options: argparse.Namespace) -> Iterator[Row]:
    """Three seeds pooled."""
    columns = []
    for particles, more, needed in (50_000, {}, 4), (10_000, MESSY, 3):
        scenes = [
            synthetic.scene(options.scaled(particles), seed=seed, **more) for seed in range(3)
        ]
        results = [match(scene, needed, "joint") for scene in scenes]
        right = np.concatenate(
            [synthetic.right_particles(s, m.rays) >= 0 for s, m in zip(scenes, results)]
        )
        columns.append((np.concatenate([np.asarray(each.confidence) for each in results]), right))
    for low, high in itertools.pairwise([0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1]):
        cells: list[object] = []
        for confidence, right in columns:
            chosen = (low < confidence) & (confidence <= high)
            means = [each[chosen].sum() / max(chosen.sum(), 1) for each in (confidence, right)]
            cells += [f"{chosen.mean():.2%}", *(f"{mean:.3f}" for mean in means)]
        yield f"{low} to {high}", *cells


def sizes(options: argparse.Namespace) -> Iterator[Row]:
    scene = synthetic.scene(options.scaled(50_000))
    random = np.random.default_rng(0)
    measured = random.lognormal(0, 0.3, len(scene.points))[scene.particle] * random.uniform(
        0.9, 1.1, len(scene.rays)
    )
    scene = replace(
        scene,
        rays=gpumatch.Rays(
            scene.rays.origins, scene.rays.directions, scene.rays.cameras, sizes=measured
        ),
    )
    for ratio in None, 1.25:
        yield (
            ratio,
            *(
                percent(synthetic.score(scene, match(scene, 4, s, max_size_ratio=ratio)))
                for s in SELECTIONS
            ),
        )


def plot_against_noise(options: argparse.Namespace) -> None:
    particles = options.scaled(10_000)
    ratios = [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35]
    scenes = [synthetic.scene(particles, ratio) for ratio in ratios]
    curves = {
        select: [synthetic.score(scene, match(scene, 4, select)) for scene in scenes]
        for select in SELECTIONS
    }
    curves["OpenLPT"] = [
        synthetic.score(scene, alone(openlpt.match, scene, options.threads)[1]) for scene in scenes
    ]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"{particles:,} particles, tetrahedral rig, all four cameras required")
    for axes, measure in zip(figure.subplots(1, 2), ("found", "wrong")):
        for (name, scores), style in zip(curves.items(), ("o-", "+--", "s-", "x:")):
            axes.plot(
                ratios,
                [100 * getattr(score, measure) for score in scores],
                style,
                label=name,
                fillstyle="none",
            )
        axes.set(xlabel="disturbance / spacing", ylabel=f"{measure}, %")
        axes.legend(frameon=False)
    figure.savefig(options.figures / "selections.png", dpi=90)


def main() -> None:
    options = parse_options(__doc__)
    print_table("Found / wrong, mean of three seeds", ("Scene", *SELECTIONS), selections(options))
    header = [
        "Confidence",
        "Headline: share",
        "Mean",
        "Right",
        "Missed and spurious: share",
        "Mean",
        "Right",
    ]
    print_table("Calibration", header, calibration(options))
    print_table("Sizes", ("max_size_ratio", *SELECTIONS), sizes(options))
    plot_against_noise(options)


if __name__ == "__main__":
    main()
