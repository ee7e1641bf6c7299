"""Matching the plain detections of imaged scenes: accuracy, confidence, and self-calibration."""

import argparse
import time
from collections.abc import Iterator

import numpy as np

import gpumatch
from gpumatch import Matches, Rays, synthetic
from gpumatch.correction import Correction
from gpumatch.synthetic.imaged import nearest_to_a_particle

from .common import Row, alone, imaged, parse_options, peak_mb, percent, print_table

SCENES = [
    (12_500, "tetrahedral"),
    (12_500, "one_sided"),
    (25_000, "tetrahedral"),
    (50_000, "tetrahedral"),
]


def match(scene: synthetic.ImagedScene, rays: Rays, select: str = "joint") -> Matches:
    return gpumatch.match(rays, scene.volume, 0.5 * scene.pixel, select=select)


def selections(options: argparse.Namespace) -> Iterator[Row]:
    for particles, rig in SCENES:
        scene = imaged(options, particles, rig)
        first, joint = (match(scene, scene.rays(), select) for select in ("best_first", "joint"))
        right = nearest_to_a_particle(scene, joint.points)[0]
        confidence = np.asarray(joint.confidence)
        tenths = np.array_split(confidence.argsort(kind="stable"), 10)
        yield (
            f"{particles:,} {rig}",
            *(percent(synthetic.score_positions(scene, each.points)) for each in (first, joint)),
            f"{max(abs(confidence[each].mean() - right[each].mean()) for each in tenths):.3f}",
            f"{(confidence[right] < 0.5).mean():.1%}",
            f"{(~right[tenths[0]]).sum() / max((~right).sum(), 1):.0%}",
        )


def timed_calibration(frames: list[Rays], threads: int) -> tuple[Correction, float, float]:
    began = time.perf_counter()
    return (
        gpumatch.calibrate(frames, backend="cpu", threads=threads),
        time.perf_counter() - began,
        peak_mb(),
    )


def self_calibration(options: argparse.Namespace) -> Iterator[Row]:
    """Three frames to learn from, and a fourth to score."""
    for rig in "tetrahedral", "one_sided":
        *seen, new = (imaged(options, 12_500, rig, seed=seed) for seed in range(4))
        for off, bump in (0, 0), (2, 0), (2, 3):
            cameras = synthetic.miscalibrated(new, off, bump=bump)
            correction, seconds, mb = alone(
                timed_calibration, [each.rays(cameras) for each in seen], options.threads
            )
            rays = new.rays(cameras)
            before, after = (match(new, each) for each in (rays, correction.apply(rays)))
            scores = [synthetic.score_positions(new, before.points)]
            scores.append(synthetic.score_positions(new, after.points, align=bool(off)))
            disparities = " to ".join(
                f"{each.mean() / new.pixel:.2f}" for each in (correction.before, correction.after)
            )
            yield (
                f"{rig}, {off} px off" + f", one {bump} px more" * bool(bump),
                *map(percent, scores),
                disparities,
                f"{_spread(correction.apply(rays), after) / _spread(rays, after) - 1:+.2%}",
                seconds,
                round(mb),
            )


def _spread(rays: Rays, matches: Matches) -> float:
    """The RMS radius of the cloud that these rays give for the matches of all cameras."""
    rows = matches.rays[(matches.rays >= 0).all(axis=1)]
    directions = rays.directions[rows] / np.linalg.norm(
        rays.directions[rows], axis=2, keepdims=True
    )
    across = np.eye(3) - directions[..., None] * directions[..., None, :]
    points = np.linalg.solve(
        across.sum(axis=1), (across @ rays.origins[rows][..., None]).sum(axis=1)
    )
    return float(np.sqrt(points.var(axis=0).sum()))


def main() -> None:
    options = parse_options(__doc__)
    header = [
        "Scene",
        "Best first",
        "Joint",
        "Worst tenth's gap",
        "Lost by a cut at 0.5",
        "Ghosts in the lowest tenth",
    ]
    print_table("Found / ghosts at 0.5 px, and the confidence", header, selections(options))
    header = ["Cameras", "As they are", "Corrected", "Disparity, px", "Scale", "s", "Peak MB"]
    print_table("Self-calibration on 12,500 particles", header, self_calibration(options))


if __name__ == "__main__":
    main()
