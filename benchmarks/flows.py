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
from gpumatch.synthetic import MovingScene
from gpumatch.synthetic.flows import RADII
from gpumatch.synthetic.ideal import HALF_SIDE, rig_directions
from gpumatch.synthetic.imaged import SceneOptics, brightness_of, is_in_sight, photograph
from gpumatch.synthetic.moving import linked_by_band, true_rows_of
from gpumatch.tracks import rows_of_tracks
from gpumatch.vectors import unit

from . import openlpt
from .common import Row, alone, parse_options, print_table
from .tracking import PEER_FRAMES, PEER_LAG, SCORES, before_frame, moving, scored, tracked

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
        yield flow, *scored(scene, tracks), *bands, seconds


def bodies(options: argparse.Namespace) -> Iterator[Row]:
    """Only the particles that three cameras see have to be found."""
    for name, (flow, rig) in BODIES.items():
        scene = moving(options, particles=8000, frames=10, lens="real", flow=flow, rig=rig)
        tracks, seconds, _ = alone(tracked, scene, options.threads)
        directions = unit(rig_directions(rig))
        seen_by = sum(is_in_sight(scene.truth.points, each, RADII[flow][0]) for each in directions)
        rows = true_rows_of(scene, tracks)
        is_found = np.isin(np.arange(len(scene.truth)), rows)
        shares = np.mean(seen_by >= 3), is_found[seen_by >= 3].mean(), np.mean(rows < 0)
        yield name, *(f"{share:.2%}" for share in shares), seconds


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
    header = ("Flow", *SCORES, "Weakest band", "Of particles that last", "s")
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
