"""The host's share of each job: the time of one thread that would be left if kernels were free."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import gpumatch
from gpumatch import synthetic
from gpumatch.devices import cpu
from gpumatch.matching.engine import Engine
from gpumatch.reconstruction.images.options import OpticsOptions
from gpumatch.reconstruction.job import ImageFrame, ReconstructionJob, settings_for

from .common import Row, imaged, parse_options, print_table

ONE_THREAD: dict[str, Any] = {"backend": "cpu", "threads": 1}
TRACKED_FRAMES = 16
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

    zoom = 0.2 if options.small else 1
    film = synthetic.moving_scene(round(25_000 * zoom**2), TRACKED_FRAMES, zoom=zoom)
    frames_of_film = list(film.frames)
    tracking = partial(gpumatch.track, frames_of_film, film.cameras, film.volume, **ONE_THREAD)
    yield f"Tracking {TRACKED_FRAMES} frames of 25,000, with preparing and smoothing", tracking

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


def measure(work: Work, clock: KernelClock, repeats: int) -> Row:
    """Medians, after a call that allocates."""
    work()
    totals = []
    hosts = []
    for _ in range(repeats):
        clock.seconds = 0
        began = time.perf_counter()
        work()
        totals.append(time.perf_counter() - began)
        hosts.append(totals[-1] - clock.seconds)
    share = statistics.median(host / total for host, total in zip(hosts, totals))
    total, host = (round(1000 * statistics.median(each)) for each in (totals, hosts))
    return f"{total:,}", f"{host:,}", f"{share:.1%}"


def main() -> None:
    options = parse_options(__doc__)
    kernels, run = cpu._entries()
    clock = KernelClock(run)
    repeats = 1 if options.small else 3
    with mock.patch.object(cpu, "_entries", lambda: (kernels, clock)):
        rows = ((name, *measure(work, clock, repeats)) for name, work in jobs(options))
        print_table("On one thread", ("Work", "All, ms", "Host, ms", "Share"), rows)


if __name__ == "__main__":
    main()
