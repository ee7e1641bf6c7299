"""Tracking: its accuracy, its speed beside OpenLPT's in one run, and linking beside trackpy's."""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import gpumatch
from gpumatch import Matches, Tracks, synthetic
from gpumatch.io.images.formats import ImageReader
from gpumatch.io.labs.recognition import open_experiment
from gpumatch.synthetic import MovingScene
from gpumatch.synthetic.moving import linked_by_band, true_rows_of
from gpumatch.tracks import rows_of_tracks
from gpumatch.vectors import lengths_of

from . import openlpt
from .common import Row, alone, parse_options, peak_mb, print_table

THREE = synthetic.RIGS["one_sided"][:3]
RECORDINGS: dict[str, dict[str, Any]] = {
    "25,000, real lens": {"particles": 25_000, "lens": "real"},
    "50,000, real lens": {"particles": 50_000, "lens": "real"},
    "100,000, ideal spots, 40 frames": {"particles": 100_000, "frames": 40},
    "100,000, real lens": {"particles": 100_000, "lens": "real"},
    "12,500, real lens, one-sided, 8 px a frame": {"rig": "one_sided", "lens": "real", "step": 8},
    "12,500, real lens, three cameras": {"rig": THREE, "lens": "real"},
    "12,500, curved focus, drifting 30 px a frame": {"lens": "curved", "drift": (28, 10, 0)},
}
TAIL = 0.999  # the quantile of the acceleration that is compared with the truth
PEER_FRAMES = 7  # of which it spends four on finding its first tracks
PEER_LAG = 3  # frames at the end, whose new tracks it has not reported yet
TIMED_FRAMES = (12, 40)  # of two runs, whose difference is the time of further frames
PROJECT_FRAMES = 8
SEARCH_RANGES = (3, 5, 8)  # px, that trackpy is given
SCORES = ("Found / ghosts", "Linked / wrong")
COVERAGES = ("Within one standard error", "At the ends")


def moving(options: argparse.Namespace, particles: int = 12_500, **more: Any) -> MovingScene:
    """A small run takes a smaller sensor and fewer frames too."""
    if options.small:
        particles //= 100
        more |= {"frames": 6, "zoom": 0.15, "step": 1}
    return synthetic.moving_scene(particles, **more)


def scored(scene: MovingScene, tracks: Tracks) -> tuple[str, str]:
    score = synthetic.score_tracks(scene, tracks)
    return f"{score.found:.2%} / {score.ghosts:.2%}", f"{score.linked:.2%} / {score.wrong:.2%}"


def covered(scene: MovingScene, tracks: Tracks) -> Iterator[str]:
    """The shares of the true errors that lie within one standard error: of all points, and of ends.

    Each is for position, velocity and acceleration.
    """
    true_rows = true_rows_of(scene, tracks)
    goes_on = tracks.ids[1:] == tracks.ids[:-1]
    is_end = ~(np.append(goes_on, False) & np.append(False, goes_on))
    for is_counted in true_rows >= 0, (true_rows >= 0) & is_end:
        ours = rows_of_tracks(tracks, np.flatnonzero(is_counted))
        truth = rows_of_tracks(scene.truth, true_rows[is_counted])
        shares = (
            np.mean(abs(ours.points - truth.points) < ours.point_sigmas),
            np.mean(abs(ours.velocities - truth.velocities) < ours.velocity_sigmas),
            np.mean(abs(ours.accelerations - truth.accelerations) < ours.acceleration_sigmas),
        )
        yield ", ".join(f"{share:.0%}" for share in shares)


def tracked(
    scene: MovingScene, threads: int, frames: int | None = None
) -> tuple[Tracks, float, float]:
    """The tracks, their seconds, and the peak memory beyond what holds the scene."""
    with suppress(OSError):  # forget the peak of receiving the scene
        Path("/proc/self/clear_refs").write_text("5")
    before = peak_mb()
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        tracks = gpumatch.track(
            scene.frames[:frames], scene.cameras, scene.volume, backend="cpu", threads=threads
        )
    return tracks, time.perf_counter() - began, peak_mb() - before


def derivatives(scene: MovingScene, tracks: Tracks) -> Iterator[Row]:
    """Within the tracks, where there are finite differences to compare with."""
    true_rows = true_rows_of(scene, tracks)
    rows = np.flatnonzero((tracks.ids[:-2] == tracks.ids[2:]) & (true_rows[1:-1] >= 0)) + 1
    before, here, after = (tracks.raw_points[rows + step] for step in (-1, 0, 1))
    fit = rows_of_tracks(tracks, rows)
    truth = rows_of_tracks(scene.truth, true_rows[rows])
    true = truth.points, truth.velocities, truth.accelerations
    for name, ours in [
        ("Finite differences", (here, (after - before) / 2, before - 2 * here + after)),
        ("The fit", (fit.points, fit.velocities, fit.accelerations)),
    ]:
        errors = [np.median(lengths_of(a - b)) / scene.pixel for a, b in zip(ours, true)]
        tails = [np.quantile(lengths_of(each[2]), TAIL) for each in (ours, true)]
        flatness = [np.mean(each[2] ** 4) / np.mean(each[2] ** 2) ** 2 for each in (ours, true)]
        yield name, *errors, tails[0] / tails[1], flatness[0] / flatness[1]


def accuracy(options: argparse.Namespace, fits: list[Row]) -> Iterator[Row]:
    """``fits`` receives the derivatives' errors in the first recording."""
    for name, arguments in RECORDINGS.items():
        scene = moving(options, **arguments)
        tracks, seconds, mb = alone(tracked, scene, options.threads)
        if not fits:
            fits += derivatives(scene, tracks)
        error = synthetic.score_tracks(scene, tracks).velocity_error
        weakest = min(linked_by_band(scene, tracks))
        quality = f"{weakest:.2%}", f"{error:.1%}", *covered(scene, tracks)
        yield name, *scored(scene, tracks), *quality, seconds, round(mb)


def before_frame(tracks: Tracks, stop: int) -> Tracks:
    return rows_of_tracks(tracks, np.flatnonzero(tracks.frames < stop))


def beside_the_peer(options: argparse.Namespace) -> Iterator[Row]:
    """OpenLPT's driver has one size of sensor, so a small run keeps it."""
    few, many = (6, 8) if options.small else TIMED_FRAMES
    scene = synthetic.moving_scene(options.scaled(25_000), many)
    start = replace(scene, frames=scene.frames[:PEER_FRAMES])
    start = replace(start, truth=before_frame(scene.truth, PEER_FRAMES - PEER_LAG))
    times, theirs = alone(openlpt.track, start, synthetic.imaged_scene(0).poses, options.threads)
    _, short, _ = alone(tracked, scene, options.threads, few)
    ours, long, _ = alone(tracked, scene, options.threads)
    seconds = [(long - short) / (many - few), statistics.median(times[-PEER_LAG:])]
    for name, tracks, own in zip(("gpumatch", "OpenLPT"), (ours, theirs), seconds):
        yield (
            name,
            *scored(start, before_frame(tracks, PEER_FRAMES - PEER_LAG)),
            own,
            own / seconds[0],
        )


def on_the_peers_project(folder: Path, threads: int) -> Iterator[Row]:
    """It has no truth, so the programs' points are compared with each other."""
    experiment = open_experiment(folder, None)
    sequences = experiment.images(lambda number: number < PROJECT_FRAMES)
    frames = [sequences.read(number, ImageReader()) for number in range(PROJECT_FRAMES)]
    times, theirs = alone(openlpt.track_project, folder, frames, threads)
    scene = MovingScene(
        frames, experiment.cameras, np.array(experiment.volume), openlpt.PROJECT_VOXEL, theirs
    )
    ours, seconds, _ = alone(tracked, scene, threads)
    stop = PROJECT_FRAMES - PEER_LAG
    both = before_frame(ours, stop), before_frame(theirs, stop)
    for name, (own, other), spent in zip(
        ("gpumatch", "OpenLPT"), (both, both[::-1]), (seconds, sum(times))
    ):
        shared = (true_rows_of(replace(scene, truth=other), own) >= 0).mean()
        yield name, len(own) // stop, f"{shared:.1%}", spent


def by_trackpy(frames: list[Matches], search_range: float, predicts: bool) -> Tracks:
    import trackpy

    trackpy.quiet()
    linker = trackpy.predict.NearestVelocityPredict() if predicts else trackpy
    linked = linker.link_df_iter(
        [matches.to_dataframe() for matches in frames],
        search_range,
        pos_columns=["x", "y", "z"],
        memory=2,
        adaptive_stop=search_range / 10,
    )
    table = np.vstack([each[["particle", "frame", "x", "y", "z"]].to_numpy() for each in linked])
    ids = table[:, 0].astype(int)
    table = table[np.bincount(ids)[ids] >= 4]
    points = table[:, 2:]
    ids, numbers = table[:, :2].astype(int).T
    return Tracks(ids, numbers, points, 0 * points, 0 * points, points, np.zeros(len(ids), bool))


def linking(options: argparse.Namespace) -> Iterator[Row]:
    """On plain detections, which are matched by joint selection."""
    scene = moving(options, frames=12)
    matcher = gpumatch.Matcher(scene.volume, 0.6 * scene.pixel, select="joint")
    frames = [
        matcher.match(gpumatch.detect(own, scene.cameras, frame=number))
        for number, own in enumerate(scene.frames)
    ]
    began = time.perf_counter()
    tracks = gpumatch.link(frames)
    seconds = time.perf_counter() - began
    yield "gpumatch.link", *scored(scene, tracks), seconds
    for predicts, pixels in itertools.product((False, True), SEARCH_RANGES):
        began = time.perf_counter()
        tracks = by_trackpy(frames, pixels * scene.pixel, predicts)
        seconds = time.perf_counter() - began
        yield (
            f"trackpy, {pixels} px" + (", predicting" if predicts else ""),
            *scored(scene, tracks),
            seconds,
        )


def main() -> None:
    options = parse_options(__doc__)
    fits: list[Row] = []
    print_table(
        "Recordings",
        ("Recording", *SCORES, "Weakest band", "Velocity error", *COVERAGES, "s", "MB"),
        accuracy(options, fits),
    )
    errors = ("Position", "Velocity", "Acceleration", "Its tail, over the truth's", "Its flatness")
    print_table("Median errors in the first, in pixels and frames", ("Method", *errors), fits)
    print_table(
        "Beside OpenLPT",
        ("Program", *SCORES, "s a frame", "Times as long"),
        beside_the_peer(options),
    )
    print_table("Linking plain detections", ("Program", *SCORES, "s"), linking(options))
    if options.data:
        rows = on_the_peers_project(options.data / "labs/openlpt_project", options.threads)
        print_table(
            "OpenLPT's own project", ("Program", "Points a frame", "That the other has", "s"), rows
        )


if __name__ == "__main__":
    main()
