"""Reconstruction from images: its accuracy, its speed beside OpenLPT's in one run, and
its growth.
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import gpumatch
from gpumatch import synthetic
from gpumatch.checks import Array
from gpumatch.io.images.formats import Page, read_image
from gpumatch.synthetic import ImagedScene

from . import openlpt
from .common import Row, alone, imaged, parse_options, peak_mb, percent, print_table, seconds_of

WITH_TRUE_WIDTH = {"given the true width": openlpt.Ipr(spot=0.6)}
# Particles and lens, then OpenLPT's settings.
PEER = {
    (25_000, "real"): {
        "as in its test": openlpt.Ipr(),
        "given a middling width": openlpt.Ipr(spot=0.85),
        "the same, and a higher threshold": openlpt.Ipr(spot=0.85, peak_threshold=50),
    },
    (25_000, "ideal"): WITH_TRUE_WIDTH,
}


def ours(scene: ImagedScene, threads: int, repeats: int = 3) -> tuple[float, Array, float]:
    """The median seconds of a frame, learning the optics included; the points; and the process's
    peak memory.
    """
    reconstructor = gpumatch.Reconstructor(
        scene.cameras, scene.volume, backend="cpu", threads=threads
    )
    results = []
    seconds = seconds_of(
        lambda: results.append(reconstructor.reconstruct(scene.images).points), repeats
    )
    return seconds, results[0], peak_mb()


def scored(scene: ImagedScene, points: Array) -> tuple[str, str]:
    score = synthetic.score_positions(scene, points)
    return percent(score, 2), f"{score.error:.3f}"


def in_eight_bits(scene: ImagedScene) -> ImagedScene:
    """With twice the noise, a background that rises by 60 across the image, and a quarter of the
    spots saturated.
    """
    random = np.random.default_rng(0)
    slope = np.linspace(0, 60, len(scene.images[0]))
    images = [1.3 * image + slope + random.normal(0, 5, image.shape) for image in scene.images]
    return replace(scene, images=[np.rint(image).clip(0, 255).astype(np.uint8) for image in images])


def accuracy(options: argparse.Namespace) -> Iterator[Row]:
    scenes = {
        f"{count:,}, real lens": imaged(options, count, lens="real") for count in (12_500, 50_000)
    }
    scenes["25,000 one-sided, real lens"] = imaged(options, 25_000, "one_sided", lens="real")
    for lens, count in ("curved", 25_000), ("airy", 25_000), ("discs", 12_500), ("streaks", 12_500):
        scenes[f"{count:,}, {lens}"] = imaged(options, count, lens=lens)
    for count in 12_500, 50_000, 75_000, 100_000:
        scenes[f"{count:,} tetrahedral"] = imaged(options, count)
    for rig in "tetrahedral", "one_sided":
        scenes[f"15,000 {rig}, spots of 0.9 px"] = imaged(options, 15_000, rig, spot=0.9)
    for rig in synthetic.RIGS:
        scenes[f"12,000 {rig}, 8 bits"] = in_eight_bits(imaged(options, 12_000, rig))
    for name, scene in scenes.items():
        seconds, points, _ = alone(ours, scene, options.threads, 1)
        yield name, *scored(scene, points), seconds


def beside_the_peer(options: argparse.Namespace) -> Iterator[Row]:
    for (particles, lens), choices in PEER.items():
        # OpenLPT's driver has one size of sensor, so a small run keeps it.
        scene = synthetic.imaged_scene(options.scaled(particles), lens=lens)
        before, ours_found, mb = alone(ours, scene, options.threads)
        peers = {
            name: alone(openlpt.reconstruct, scene, ipr, options.threads)
            for name, ipr in choices.items()
        }
        # Since a shared machine's speed drifts.
        seconds = (before + alone(ours, scene, options.threads)[0]) / 2
        yield (
            f"{particles:,}, {lens}",
            f"gpumatch, in {mb:.0f} MB",
            *scored(scene, ours_found),
            seconds,
            "",
        )
        for name, (theirs, points) in peers.items():
            yield "", f"OpenLPT, {name}", *scored(scene, points), theirs, theirs / seconds


def on_the_peers_images(folder: Path, threads: int) -> Iterator[Row]:
    images = [read_image(Page(path)) for path in sorted(folder.glob("img_cam*"))]
    truth = np.loadtxt(folder / "pt3d_list_img.csv", delimiter=",")[:, :3]
    volume = np.array([[-20.1, 20.1]] * 3)
    scene = ImagedScene(
        images, gpumatch.read_cameras(folder), truth, np.ones(len(truth)), volume, 0.04, []
    )
    seconds, points, _ = alone(ours, scene, threads)
    yield "gpumatch", *scored(scene, points), seconds
    files = sorted(folder.resolve().glob("cam*.txt"))
    seconds, points = alone(
        openlpt.reconstruct_images, images, files, volume, scene.pixel, openlpt.Ipr(), threads
    )
    yield "OpenLPT", *scored(scene, points), seconds


def growth(options: argparse.Namespace) -> Iterator[Row]:
    """The matcher's own cost is that of one pass over the same frame's detections."""
    first = None
    for factor in 1, 10:
        scene = imaged(options, 12_500 * factor, zoom=math.sqrt(factor))
        seconds, points, mb = alone(ours, scene, options.threads)
        matcher = gpumatch.Matcher(
            scene.volume, 0.5 * scene.pixel, backend="cpu", threads=options.threads
        )
        matching = seconds_of(partial(matcher.match, scene.rays()), 3)
        first = first or (seconds, matching)
        name = f"{len(scene.points):,} on {len(scene.images[0])} px square"
        yield (
            name,
            scored(scene, points)[0],
            seconds,
            seconds / first[0],
            matching / first[1],
            round(mb),
        )


def main() -> None:
    options = parse_options(__doc__)
    scores = ("Found / ghosts", "Error, px", "s")
    print_table(
        "Beside OpenLPT",
        ("Particles", "Program", *scores, "Times as long"),
        beside_the_peer(options),
    )
    if options.data:
        rows = on_the_peers_images(options.data / "labs/openlpt_images", options.threads)
        print_table("OpenLPT's own test images", ("Program", *scores), rows)
    print_table("Other scenes", ("Scene", *scores), accuracy(options))
    header = ("Particles", "Found / ghosts", "s", "Times as long", "The matcher alone", "Peak MB")
    print_table("Ten times the particles on ten times the pixels", header, growth(options))


if __name__ == "__main__":
    main()
