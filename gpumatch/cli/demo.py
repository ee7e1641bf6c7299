"""``gpumatch demo``."""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

from .. import synthetic
from ..calibrator import calibrate
from ..errors import GpumatchError
from ..io.atomic import whole_file
from ..io.paths import check_picture
from ..matcher import Matcher, match
from ..matching.settings import SELECTIONS
from ..reconstructor import detect, reconstruct
from ..tracker import track
from ..tracks import block_of
from . import shell
from .plot_tracks import draw_tracks, overview_of

VOLUME_MARGIN = 1.02  # since self-calibration leaves the cloud a few pixels off
TOLERANCE = 0.5  # px, which suits plain detections
# A recording that is quickly made: 4,500 particles on this sensor are as crowded as 12,500.
RECORDING: dict[str, Any] = {"frames": 20, "zoom": 0.6, "step": 3, "lens": "real"}
WHY_WRONG = (
    "why: at 50,000 particles this is the paper's hardest frame, in which some ghosts fit better "
    "than the particles. Joint selection weighs all candidates together"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--images", action="store_true", help="start from images, and cameras that are 2 px off"
    )
    kind.add_argument(
        "--tracks",
        action="store_true",
        help="go from a recording's images to tracks, and draw them",
    )
    parser.add_argument(
        "--particles",
        type=shell.count,
        metavar="N",
        help="default: 50000; 12500 with --images, and 4500 with --tracks",
    )
    parser.add_argument(
        "--select", choices=SELECTIONS, default="best_first", help="default: %(default)s"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE.png",
        help="the picture of --tracks; default: demo_tracks.png, or the next free name",
    )
    shell.add_backend(parser)


def main(options: argparse.Namespace) -> None:
    if options.output and not options.tracks:
        raise ValueError("--output goes with --tracks, which draws a picture")
    if options.tracks:
        _to_tracks(4500 if options.particles is None else options.particles, options)
    elif options.images:
        _from_images(12_500 if options.particles is None else options.particles, options)
    else:
        _from_rays(50_000 if options.particles is None else options.particles, options)


def _from_rays(particles: int, options: argparse.Namespace) -> None:
    """Match the paper's frame of ideal rays."""
    scene = synthetic.scene(particles)
    speed = {"backend": options.backend, "threads": options.threads}
    matches = match(scene.rays, scene.volume, scene.tolerance, select=options.select, **speed)
    score = synthetic.score(scene, matches)
    stats = matches.stats
    assert stats
    print(f"scene: {len(scene.points)} particles, 4 cameras, disturbed by 0.18 of their spacing")
    print(f"back end: {stats.backend}" + (f" ({stats.fallback})" if stats.fallback else ""))
    print(f"time: {stats.seconds['total']:.2f} s")
    print(f"found: {score.found:.1%}")
    print(f"wrong: {score.wrong:.1%}")
    print(WHY_WRONG)
    for name in dict.fromkeys((options.select, "best_first", "joint")):
        if name != options.select:
            matches = match(scene.rays, scene.volume, scene.tolerance, select=name, **speed)
            score = synthetic.score(scene, matches)
        print(f"--select {name}: {score.found:.1%} found, {score.wrong:.1%} wrong")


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


def _to_tracks(particles: int, options: argparse.Namespace) -> None:
    """Track a recording of turbulence, score the tracks, and draw them."""
    names = (Path(f"demo_tracks{number or ''}.png") for number in itertools.count())
    picture = options.output or next(path for path in names if not path.exists())
    check_picture(picture)
    if picture.exists():
        raise GpumatchError(f"{picture} exists; name a new file")
    scene = synthetic.moving_scene(particles, **RECORDING)
    side = len(scene.frames[0][0])
    print(
        f"scene: {particles} particles in turbulence, {len(scene.frames)} frames of 4 images of "
        f"{side} by {side} pixels, through a lens with defocus and astigmatism",
        flush=True,
    )

    began = time.perf_counter()
    tracks = track(
        scene.frames, scene.cameras, scene.volume, backend=options.backend, threads=options.threads
    )
    score = synthetic.score_tracks(scene, tracks)
    if not len(tracks):
        raise GpumatchError("there are no tracks to score or to draw")
    print(f"tracks: {tracks.ids.max() + 1}, in {time.perf_counter() - began:.1f} s")
    print(f"points: found {score.found:.1%}, ghosts {score.ghosts:.2%}, error {score.error:.2f} px")
    print(f"steps: linked {score.linked:.1%}, wrong {score.wrong:.2%}")
    print(f"velocity: median error {score.velocity_error:.1%} of its RMS")

    overview = overview_of([block_of(tracks)])
    with whole_file(picture) as temporary:
        draw_tracks(overview, "synthetic turbulence").savefig(temporary, dpi=100)
    print(f"wrote {picture}")
