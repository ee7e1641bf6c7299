"""Tracking where the flow is not alike everywhere, around bodies, and in bursts.

With --data, also the tracers of a simulation of convection, beside OpenLPT.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import gpumatch
from gpumatch import Tracks, synthetic
from gpumatch.cameras.camera import windowed
from gpumatch.checks import Array
from gpumatch.synthetic import MovingScene
from gpumatch.synthetic.clutter import bubble_cover
from gpumatch.synthetic.flows import RADII
from gpumatch.synthetic.ideal import HALF_SIDE, rig_directions
from gpumatch.synthetic.imaged import SceneOptics, brightness_of, is_in_sight, photograph
from gpumatch.synthetic.moving import linked_by_band, true_rows_of
from gpumatch.tracks import rows_of_tracks
from gpumatch.vectors import unit

from . import openlpt
from .common import Row, alone, parse_options, print_table
from .tracking import (
    COVERAGES,
    PEER_FRAMES,
    PEER_LAG,
    SCORES,
    before_frame,
    covered,
    moving,
    scored,
    tracked,
)

FLOWS = ("jet", "wall", "vortex", "swing", "start")
BURSTS: dict[str, dict[str, Any]] = {
    "12,500, turbulence of 6 px": {"frames": 2, "step": 6},
    "12,500, jet": {"frames": 2, "flow": "jet"},
    "50,000, turbulence of 6 px": {"particles": 50_000, "frames": 2, "step": 6},
    "12,500, turbulence of 6 px, four pulses": {"frames": 4, "step": 6},
}
TURNS = np.arange(8) * np.pi / 4
RING = np.column_stack([np.cos(TURNS), np.sin(TURNS), 0.3 * (-1) ** np.arange(8)])
BODIES: dict[str, tuple[str, Any]] = {
    "Taylor-Couette cell, a ring of 8": ("couette", RING),
    "Taylor-Couette cell, tetrahedral": ("couette", "tetrahedral"),
    "Cylinder in a stream, tetrahedral": ("body", "tetrahedral"),
}
FACILITIES: dict[str, dict[str, Any]] = {
    "Bubbles among the tracers": {"bubbles": 30},
    "A bright foil behind them": {"foil": True},
    "Faint spots of 1.8 px": {"particles": 2500, "lens": "ideal", "spot": 1.8, "noise": 30},
    "Streaks of 8 px": {"particles": 3000, "step": 10, "exposure": 1},
}
RIM = 3  # px around a bubble, in which a spot is cut
BANDS = ("slowest 2%", "next slowest 8%", "middle", "next fastest 8%", "fastest 2%")
MIN_LENGTH = 4  # the default
PIXEL = 1 / 720  # of the cube's side
NOISE = 0.1  # px, on the simulation's points


def weakest_band(scene: MovingScene, tracks: Tracks) -> str:
    shares = linked_by_band(scene, tracks)
    return f"{min(shares):.2%}, the {BANDS[int(np.argmin(shares))]}"


def flows(options: argparse.Namespace) -> Iterator[Row]:
    """The last column leaves out the particles that are in the cube for too few frames."""
    for flow in FLOWS:
        scene = moving(options, lens="real", flow=flow)
        tracks, seconds, _ = alone(tracked, scene, options.threads)
        ids = scene.truth.ids
        lasting = rows_of_tracks(scene.truth, np.flatnonzero(np.bincount(ids)[ids] >= MIN_LENGTH))
        bands = (weakest_band(each, tracks) for each in (scene, replace(scene, truth=lasting)))
        yield flow, *scored(scene, tracks), *bands, *covered(scene, tracks), seconds


def cut_to_overlap(scene: MovingScene) -> tuple[MovingScene, Array]:
    """Each camera keeps two thirds of its columns. Also returns how many see each true point."""
    side = len(scene.frames[0][0])
    firsts = [label % 2 * side // 3 for label in range(len(scene.cameras))]
    width = 2 * side // 3
    frames = [
        [image[:, first : first + width] for image, first in zip(images, firsts)]
        for images in scene.frames
    ]
    cameras = [windowed(camera, (first, 0)) for camera, first in zip(scene.cameras, firsts)]
    columns = np.array([camera.project(scene.truth.points)[:, 0] for camera in cameras])
    seen_by = ((columns > 0) & (columns < width - 1)).sum(axis=0)
    return replace(scene, frames=frames, cameras=cameras), seen_by


def uncovered(scene: MovingScene) -> Array:
    """How many cameras see each true point clear of the bubbles."""
    assert scene.bubbles
    seen_by = np.zeros(len(scene.truth), int)
    for frame, images in enumerate(scene.frames):
        now, rows = scene.bubbles.frames == frame, scene.truth.frames == frame
        wider = scene.bubbles.diameters[now] + 2 * RIM * scene.pixel
        for camera, image in zip(scene.cameras, images):
            cover = bubble_cover(camera, scene.bubbles.points[now], wider, len(image))
            pixels = np.rint(camera.project(scene.truth.points[rows])).astype(int)
            seen_by[rows] += cover[*pixels.clip(0, len(image) - 1).T[::-1]] == 0
    return seen_by


def found_of_those_seen(scene: MovingScene, seen_by: Array, threads: int) -> tuple[Any, ...]:
    """Only the particles that three cameras see have to be found."""
    tracks, seconds, _ = alone(tracked, scene, threads)
    rows = true_rows_of(scene, tracks)
    is_found = np.isin(np.arange(len(scene.truth)), rows)
    shares = np.mean(seen_by >= 3), is_found[seen_by >= 3].mean(), np.mean(rows < 0)
    return *(f"{share:.2%}" for share in shares), seconds


def bodies(options: argparse.Namespace) -> Iterator[Row]:
    size: dict[str, Any] = {"particles": 8000, "frames": 10, "lens": "real"}
    for name, (flow, rig) in BODIES.items():
        scene = moving(options, **size, flow=flow, rig=rig)
        directions = unit(rig_directions(rig))
        seen_by = sum(is_in_sight(scene.truth.points, each, RADII[flow][0]) for each in directions)
        yield name, *found_of_those_seen(scene, np.asarray(seen_by), options.threads)
    scene, seen_by = cut_to_overlap(moving(options, **size, rig=RING))
    yield (
        "Views that overlap in part, a ring of 8",
        *found_of_those_seen(scene, seen_by, options.threads),
    )
    for name, arguments in FACILITIES.items():
        scene = moving(options, **size | arguments)
        seen_by = uncovered(scene) if scene.bubbles else np.full(len(scene.truth), 4)
        yield name, *found_of_those_seen(scene, seen_by, options.threads)


def bursts(options: argparse.Namespace) -> Iterator[Row]:
    for name, arguments in BURSTS.items():
        scene = moving(options, lens="real", **arguments)
        scene = replace(scene, truth=before_frame(scene.truth, arguments["frames"]))
        frames = scene.frames[: arguments["frames"]]
        given = scene.cameras, scene.volume
        began = time.perf_counter()
        tracks = gpumatch.track(frames, *given, burst=len(frames), threads=options.threads)
        seconds = time.perf_counter() - began
        alone_in_frame = gpumatch.reconstruct(frames[0], *given, threads=options.threads).points
        first = synthetic.imaged_scene(scene.truth.points[scene.truth.frames == 0], zoom=0.01)
        single = synthetic.score_positions(replace(first, pixel=scene.pixel), alone_in_frame)
        yield name, *scored(scene, tracks), f"{single.found:.2%} / {single.ghosts:.2%}", seconds


def convection(path: Path, every: int) -> MovingScene:
    """The simulation's tracers in so many frames, without images."""
    with np.load(path) as stored:
        paths = stored["points"][::every].astype(float) - HALF_SIDE
        velocities = every * stored["velocities"][::every].reshape(-1, 3)
    frames, ids = np.indices(paths.shape[:2]).reshape(2, -1)
    points = paths.reshape(-1, 3)
    truth = Tracks(ids, frames, points, velocities, 0 * points, points, ids < 0, 1.0 * frames)
    return MovingScene([], [], synthetic.imaged_scene(0).volume, PIXEL, truth)


def linking_convection(path: Path) -> Iterator[Row]:
    random = np.random.default_rng(0)
    for every, name in (1, "Points"), (2, "Points of every second frame"):
        scene = convection(path, every)
        paths = scene.truth.points.reshape(scene.truth.frames[-1] + 1, -1, 3)
        clouds = list(map(random.permutation, random.normal(paths, NOISE * PIXEL)))
        began = time.perf_counter()
        tracks = gpumatch.link(clouds)
        seconds = time.perf_counter() - began
        yield name, *scored(scene, tracks), weakest_band(scene, tracks), seconds


def filming_convection(path: Path, threads: int) -> Iterator[Row]:
    """Both programs get the first frames as ideal spots. OpenLPT reports only some of them."""
    random = np.random.default_rng(0)
    scene = convection(path, 1)
    paths = scene.truth.points.reshape(scene.truth.frames[-1] + 1, -1, 3)[:PEER_FRAMES]
    brightness = brightness_of(paths.shape[1], "ideal", random)
    optics = unit(rig_directions("tetrahedral")), SceneOptics(0.6, 3, 1, "ideal")
    shots = [photograph(points, brightness, *optics, random) for points in paths]
    stop = PEER_FRAMES - PEER_LAG
    frames = [shot.images for shot in shots]
    scene = replace(scene, frames=frames, cameras=shots[0].cameras)
    scene = replace(scene, truth=before_frame(scene.truth, stop))
    ours, seconds, _ = alone(tracked, scene, threads)
    times, theirs = alone(openlpt.track, scene, shots[0].poses, threads)
    for name, tracks, spent in (
        ("Images", ours, seconds),
        ("Images, by OpenLPT", theirs, sum(times)),
    ):
        first = before_frame(tracks, stop)
        yield name, *scored(scene, first), weakest_band(scene, first), spent


def main() -> None:
    options = parse_options(__doc__)
    header = ("Flow", *SCORES, "Weakest band", "Of particles that last", *COVERAGES, "s")
    print_table("Flows", header, flows(options))
    print_table(
        "Bodies", ("Scene", "Seen by three", "Found, of those", "Ghosts", "s"), bodies(options)
    )
    print_table("Bursts", ("Recording", *SCORES, "One frame alone", "s"), bursts(options))
    if options.data:
        path = options.data / "convection/tracers.npz"
        rows = [*linking_convection(path), *filming_convection(path, options.threads)]
        print_table("Convection", ("Input", *SCORES, "Weakest band", "s"), rows)


if __name__ == "__main__":
    main()
