"""The host's share of each job: the time of one thread that would be left if kernels were free."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import gpumatch
from gpumatch import synthetic
from gpumatch.checks import Array
from gpumatch.devices import cpu
from gpumatch.matching.engine import Engine
from gpumatch.reconstruction.images.options import OpticsOptions
from gpumatch.reconstruction.job import ImageFrame, ReconstructionJob, settings_for

from .common import Row, imaged, parse_options, print_table

ONE_THREAD: dict[str, Any] = {"backend": "cpu", "threads": 1}
TIMED_FRAMES = (8, 24)  # of two runs, whose difference is the time of further frames
Work = Callable[[], object]


class KernelClock:
    """Stands before the entry through which the cpu back end runs its kernels, sorts and scans."""

    def __init__(self, run: Callable[..., None]) -> None:
        self._run = run
        self.seconds = 0.0

    def __call__(self, *arguments: int) -> None:
        began = time.perf_counter()
        self._run(*arguments)
        self.seconds += time.perf_counter() - began


def jobs(options: argparse.Namespace) -> Iterator[tuple[str, Work]]:
    scene = synthetic.scene(options.scaled(50_000))
    for select in "best_first", "joint":
        matcher = gpumatch.Matcher(scene.volume, scene.tolerance, select=select, **ONE_THREAD)
        yield f"The headline frame, {select}", partial(matcher.match, scene.rays)

    for lens in "ideal", "real":
        first, second = (imaged(options, 50_000, lens=lens, seed=seed) for seed in range(2))
        yield f"A further frame of 50,000, {lens} lens", further_frame(first, second)
    alone = gpumatch.Reconstructor(second.cameras, second.volume, **ONE_THREAD)
    yield "The same, learning its own optics", partial(alone.reconstruct, second.images)

    scenes = [imaged(options, 12_500, seed=seed) for seed in range(3)]
    cameras = synthetic.miscalibrated(scenes[0], 2)
    frames = [each.rays(cameras) for each in scenes]
    yield "Self-calibration", partial(gpumatch.calibrate, frames, **ONE_THREAD)


def further_frame(first: synthetic.ImagedScene, second: synthetic.ImagedScene) -> Work:
    """As in the command, which has learnt the recording's optics and OTF beforehand."""
    count = len(first.cameras)
    settings = settings_for(count, first.volume, None, **ONE_THREAD)
    engine = Engine(settings)
    job = ReconstructionJob(settings, first.cameras, None, [OpticsOptions()] * count)
    learnt = job.preprocess(first.images, 1)
    job = job.learnt_from(engine, [learnt]).with_optics_of(learnt)
    return partial(job.run, engine, ImageFrame(1, second.images))


def measure(work: Work, clock: KernelClock, repeats: int) -> Array:
    """The median seconds in all and on the host, after a call that allocates."""
    work()
    seconds = []
    for _ in range(repeats):
        clock.seconds = 0
        began = time.perf_counter()
        work()
        total = time.perf_counter() - began
        seconds.append((total, total - clock.seconds))
    return np.median(seconds, axis=0)


def tracked_frame(options: argparse.Namespace, clock: KernelClock) -> Array:
    """The same for a further frame of tracks, with smoothing and writing them."""
    zoom = 0.2 if options.small else 1
    few, many = TIMED_FRAMES
    film = synthetic.moving_scene(round(25_000 * zoom**2), many, zoom=zoom)
    with tempfile.TemporaryDirectory() as folder:
        output: dict[str, Any] = {"output": f"{folder}/tracks.h5", "overwrite": True}
        track = partial(
            gpumatch.track, cameras=film.cameras, volume=film.volume, **output, **ONE_THREAD
        )
        short, long = (measure(partial(track, film.frames[:n]), clock, 1) for n in (few, many))
    return (long - short) / (many - few)


def rows(options: argparse.Namespace, clock: KernelClock) -> Iterator[Row]:
    repeats = 1 if options.small else 3
    seconds = {name: measure(work, clock, repeats) for name, work in jobs(options)}
    seconds["A further tracked frame of 25,000, written"] = tracked_frame(options, clock)
    for name, (total, host) in seconds.items():
        yield name, f"{1000 * total:,.0f}", f"{1000 * host:,.0f}", f"{host / total:.1%}"


def main() -> None:
    options = parse_options(__doc__)
    kernels, run = cpu._entries()
    clock = KernelClock(run)
    with mock.patch.object(cpu, "_entries", lambda: (kernels, clock)):
        print_table("On one thread", ("Work", "All, ms", "Host, ms", "Share"), rows(options, clock))


if __name__ == "__main__":
    main()
