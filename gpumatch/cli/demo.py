"""Match a synthetic frame, and score the result."""

import argparse

from .. import synthetic
from ..io import shell
from ..matcher import Matcher
from ..settings import SELECTIONS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--particles", type=shell.count, default=50_000, metavar="N", help="default: %(default)s")
    parser.add_argument("--select", choices=SELECTIONS, default="best_first", help="default: %(default)s")
    shell.add_backend(parser)


def main(options: argparse.Namespace) -> None:
    scene = synthetic.scene(options.particles)
    matcher = Matcher(
        scene.volume, scene.tolerance, select=options.select, backend=options.backend, threads=options.threads
    )
    matches = matcher.match(scene.rays)
    score, stats = synthetic.score(scene, matches), matches.stats
    assert stats
    print(f"scene: {len(scene.points)} particles, 4 cameras, disturbed by 0.18 of their spacing")
    print(f"back end: {stats.backend}" + (f" ({stats.fallback})" if stats.fallback else ""))
    print(f"time: {stats.seconds['total']:.2f} s")
    print(f"found: {score.found:.1%}")
    print(f"wrong: {score.wrong:.1%}")
