"""``gpumatch demo``."""

import argparse
import time

from .. import synthetic
from ..calibrator import calibrate
from ..matcher import Matcher
from ..matching.settings import SELECTIONS
from ..reconstructor import detect, reconstruct
from . import shell

VOLUME_MARGIN = 1.02  # since self-calibration leaves the cloud a few pixels off
TOLERANCE = 0.5  # px, which suits plain detections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--images", action="store_true", help="start from images, and cameras that are 2 px off"
    )
    parser.add_argument(
        "--particles", type=shell.count, metavar="N", help="default: 50000, or 12500 with --images"
    )
    parser.add_argument(
        "--select", choices=SELECTIONS, default="best_first", help="default: %(default)s"
    )
    shell.add_backend(parser)


def main(options: argparse.Namespace) -> None:
    if options.images:
        _from_images(12_500 if options.particles is None else options.particles, options)
    else:
        _from_rays(50_000 if options.particles is None else options.particles, options)


def _from_rays(particles: int, options: argparse.Namespace) -> None:
    """Match the paper's frame of ideal rays."""
    scene = synthetic.scene(particles)
    matcher = Matcher(
        scene.volume,
        scene.tolerance,
        select=options.select,
        backend=options.backend,
        threads=options.threads,
    )
    matches = matcher.match(scene.rays)
    score = synthetic.score(scene, matches)
    stats = matches.stats
    assert stats
    print(f"scene: {len(scene.points)} particles, 4 cameras, disturbed by 0.18 of their spacing")
    print(f"back end: {stats.backend}" + (f" ({stats.fallback})" if stats.fallback else ""))
    print(f"time: {stats.seconds['total']:.2f} s")
    print(f"found: {score.found:.1%}")
    print(f"wrong: {score.wrong:.1%}")


def _from_images(particles: int, options: argparse.Namespace) -> None:
    """Self-calibrate on three frames of images, then match and reconstruct the first."""
    scenes = [synthetic.imaged_scene(particles, seed=seed) for seed in range(3)]
    scene = scenes[0]
    speed = {"backend": options.backend, "threads": options.threads}
    cameras = synthetic.miscalibrated(scene)
    volume = VOLUME_MARGIN * scene.volume
    print(
        f"scene: {particles} particles, 4 images of 1280 by 1280 pixels, cameras about 2 px off",
        flush=True,
    )

    began = time.perf_counter()
    frames = [detect(each.images, cameras) for each in scenes]
    correction = calibrate(frames, **speed)
    before, after = (each.mean() / scene.pixel for each in (correction.before, correction.after))
    seconds = time.perf_counter() - began
    print(
        f"self-calibration on 3 frames: disparity from {before:.2f} to {after:.2f} px, in "
        f"{seconds:.1f} s"
    )

    matcher = Matcher(volume, TOLERANCE * scene.pixel, select=options.select, **speed)
    results = {
        "detections, matched": matcher.match(correction.apply(frames[0])),
        "reconstruction": reconstruct(scene.images, cameras, volume, correction, **speed),
    }
    for name, found in results.items():
        assert found.stats
        score = synthetic.score_positions(scene, found.points, align=True)
        print(
            f"{name}: found {score.found:.1%}, ghosts {score.ghosts:.1%}, error {score.error:.2f} "
            f"px, in {found.stats.seconds['total']:.2f} s on {found.stats.backend}"
        )
