"""The paper's search for the fastest grid."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from .checks import MOST_DIVISIONS
from .errors import TooManyCandidates
from .matching.engine import Engine
from .matching.rules import Rule, SharedVoxel, Tolerance
from .matching.settings import Settings, choose_rule
from .rays import Rays
from .volumes import Cylinder, as_volume

Grid = tuple[int, int, int]

GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class TuningParameters:
    """How the fastest grid is sought."""

    first_step: float = 1.6  # in the divisions; a longer one could land on a very slow grid
    precision: float = 0.08  # in the logarithm of the divisions; timings cannot tell finer ones
    voxels_per_spacing: float = 4  # the first guess for shared voxels, across the rays' spacing
    enough_seconds: float = 0.3  # of timings of one grid, to see past their noise
    most_timings: int = 5


TUNING = TuningParameters()


def tune_divisions(
    rays: Rays,
    volume: ArrayLike | Cylinder,
    tolerance: float | None = None,
    *,
    rule: SharedVoxel | None = None,
    min_cameras: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Grid:
    """The divisions that match a sample frame fastest, by golden-section search on measured times.

    With ``rule``, its own divisions are ignored; the voxels are cubes, and never smaller than its
    ``max_error``. With ``tolerance`` they keep the proportions of the automatic grid.
    """
    first = choose_rule(tolerance, rule, None)
    settings = Settings(as_volume(volume), first, min_cameras, backend=backend, threads=threads)
    engine = Engine(settings)
    sides = 2 * settings.box.half

    def run(with_rule: Rule) -> tuple[float, Grid]:
        began = time.perf_counter()
        stats = engine.match_only(rays, replace(settings, rule=with_rule))[0].stats
        return time.perf_counter() - began, stats.grid if stats else (1, 1, 1)

    if isinstance(first, Tolerance):
        guess = np.array(run(first)[1], float)
        smallest = first.tolerance
    else:
        smallest = first.max_error
        if smallest > sides.min():
            raise ValueError(
                f"max_error={smallest:g} is more than the volume's width, so no voxel is large "
                "enough"
            )
        mean_side = math.sqrt((sides * np.roll(sides, 1)).mean())
        rays_across = math.sqrt(len(rays) / max(len(rays.rig), 1) + 1)
        guess = sides / mean_side * TUNING.voxels_per_spacing * rays_across
    finest = np.clip(np.floor(sides / smallest), 1, MOST_DIVISIONS)

    def grid_at(log_factor: float) -> Grid:
        x, y, z = np.clip(np.rint(guess * math.exp(log_factor)), 1, finest).astype(int).tolist()
        return x, y, z

    @cache
    def seconds(grid: Grid) -> float:
        on_grid = (
            Tolerance(first.tolerance, grid)
            if isinstance(first, Tolerance)
            else SharedVoxel(first.max_error, grid, first.neighbours)
        )
        try:
            times = [run(on_grid)[0]]
        except TooManyCandidates:
            if grid == tuple(finest):
                raise
            return math.inf
        while sum(times) < TUNING.enough_seconds and len(times) < TUNING.most_timings:
            times.append(run(on_grid)[0])
        return min(times)

    bounds = (-math.log(guess.max()), math.log((finest / guess).max()))
    return grid_at(minimise(lambda at: seconds(grid_at(at)), *bounds))


def minimise(cost: Callable[[float], float], least: float, most: float) -> float:
    """The minimum of a function with one valley, which is infinite only to the left of it.

    Starts near 0, since far from the valley one evaluation can take very long.
    """
    step = math.log(TUNING.first_step)
    middle = min(max(0, least), most)
    for direction in (1, -1):
        while True:
            beside = min(max(middle + direction * step, least), most)
            if beside == middle or not (cost(beside) < cost(middle) or cost(middle) == math.inf):
                break
            middle = beside
    low = max(middle - step, least)
    high = min(middle + step, most)
    left = high - GOLDEN * (high - low)
    right = low + GOLDEN * (high - low)
    while high - low > TUNING.precision:
        if cost(left) < cost(right):
            high = right
            right = left
            left = high - GOLDEN * (high - low)
        else:
            low = left
            left = right
            right = low + GOLDEN * (high - low)
    return min((middle, left, right), key=cost)
