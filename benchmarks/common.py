"""Timing, memory and tables, as all benchmarks use them."""

import argparse
import multiprocessing
import platform
import re
import statistics
import time
import timeit
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from gpumatch import Matcher, Matches, Rays, synthetic
from gpumatch.devices import cards, cpu, host_library
from gpumatch.matches import Stats

Row = tuple[object, ...]
Result = TypeVar("Result")

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
# Particles, ratio and rig. The first three cover all rigs.
SCENES = [
    (50_000, 0.18, "tetrahedral"),
    (20_000, 0.09, "one_sided"),
    (20_000, 0.09, "in_line"),
    (5000, 0.18, "tetrahedral"),
]


@dataclass(frozen=True)
class Timing:
    first: float  # seconds of the first call, which compiles and allocates
    seconds: float  # the median of the later calls, or the first if there are none
    cpu_seconds: float
    stats: Stats
    score: synthetic.Score
    peak_mb: float  # of the whole process


def parse_options(description: str | None, **paths: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--small", action="store_true", help="shrink every scene, to check that this runs"
    )
    parser.add_argument("--threads", type=int, default=2, help="default: %(default)s")
    parser.add_argument("--data", type=Path, help="the folder of real recordings")
    parser.add_argument("--figures", type=Path, default=FIGURES, help="where plots go")
    for name, text in paths.items():
        parser.add_argument(f"--{name}", type=Path, help=text)
    options = parser.parse_args()
    options.scaled = lambda count: max(count // 100, 20) if options.small else count
    options.figures.mkdir(parents=True, exist_ok=True)
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(
        f"{model[1] if model else platform.machine()}, {host_library.usable_cores()} cores, "
        f"{cpu.instruction_set()}"
    )
    return options


def has_gpu() -> bool:
    return Matcher([[0, 1]] * 3, 1).match(Rays([], [], [])).stats.backend == "cuda"  # type: ignore[union-attr]


def _clock(on_gpu: bool, call: Callable[[], Matches]) -> tuple[float, float, Matches]:
    if on_gpu:
        cuda = cards.import_cupy().cuda
        start = cuda.Event()
        end = cuda.Event()
        start.record()
    began = time.perf_counter()
    cpu_began = time.process_time()
    matches = call()
    seconds = time.perf_counter() - began
    cpu_seconds = time.process_time() - cpu_began
    if on_gpu:
        end.record()
        end.synchronize()
        seconds = cuda.get_elapsed_time(start, end) / 1000
    return seconds, cpu_seconds, matches


def measure(scene: synthetic.Scene, repeats: int = 3, **options: Any) -> Timing:
    """Match a scene once, then ``repeats`` times more.

    On cuda the clock is a pair of CUDA events.
    """
    rule = {} if "rule" in options else {"tolerance": scene.tolerance}
    options = {"volume": scene.volume, "backend": "cpu", **rule, **options}
    matcher = Matcher(**options)
    calls = []
    for _ in range(repeats + 1):
        seconds, cpu_seconds, matches = _clock(
            options["backend"] == "cuda", lambda: matcher.match(scene.rays)
        )
        calls.append((seconds, cpu_seconds, matches.stats))
    later = sorted(calls[1:] or calls, key=lambda call: call[0])
    seconds, cpu_seconds, stats = later[len(later) // 2]
    assert stats
    return Timing(
        calls[0][0], seconds, cpu_seconds, stats, synthetic.score(scene, matches), peak_mb()
    )


def peak_mb() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 977


def imaged(
    options: argparse.Namespace,
    particles: int,
    rig: str = "tetrahedral",
    zoom: float = 1,
    **more: Any,
) -> synthetic.ImagedScene:
    """A small run takes a smaller sensor too, so that the images are as crowded."""
    shrink = 0.25 if options.small else 1
    return synthetic.imaged_scene(round(particles * shrink**2), rig, zoom=zoom * shrink, **more)


def ratio(scene: synthetic.Scene, slow: dict[str, Any], fast: dict[str, Any]) -> float:
    """The median over alternating runs, since a shared machine's speed drifts."""
    times = (
        [measure(scene, 1, **{"min_cameras": 4} | each).seconds for each in (slow, fast)]
        for _ in range(9)
    )
    return statistics.median(a / b for a, b in times)


def seconds_of(call: Callable[[], object], repeats: int = 5) -> float:
    return statistics.median(timeit.repeat(call, number=1, repeat=repeats))


def alone(function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Call a function in a fresh process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)


def percent(score: synthetic.Score | synthetic.PositionScore, digits: int = 1) -> str:
    wrong = score.wrong if isinstance(score, synthetic.Score) else score.ghosts
    return f"{score.found:.{digits}%} / {wrong:.{digits}%}"
