"""Newton's method for many pairs of equations at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..checks import Array

MOST_STEPS = 60
NUDGE = 1e-7
CONVERGED = 1e-10  # of the unknowns' scale


def solve(miss: Callable[[Array, Any], Array], start: Array, scale: float) -> Array:
    """The (2, n) unknowns at which ``miss(unknowns, rows)`` is zero, or NaN. ``rows`` tells which are asked for.

    A step that makes things worse, or leaves the function's domain, is taken back by half.
    """
    solved = np.full(start.shape, np.nan)
    now = start
    step = np.zeros(start.shape)
    live = np.arange(start.shape[1])
    best = np.full(start.shape[1], np.inf)
    nudge = NUDGE * scale
    for _ in range(MOST_STEPS):
        rows = live if len(live) < start.shape[1] else slice(None)
        x, y = error = miss(now, rows)
        (a, c), (b, d) = (miss(now + nudge * axis[:, None], rows) - error for axis in np.eye(2))
        newton = np.array([b * y - d * x, c * x - a * y]) * (nudge / (a * d - b * c))
        size = x * x + y * y
        done = np.abs(newton).max(axis=0) < CONVERGED * scale
        better = (size < best) | done
        if better.all():
            now = now + newton
            step = newton
            best = size
        else:
            now = np.where(better, now + newton, now - step / 2)
            step = np.where(better, newton, step / 2)
            best = np.where(better, size, best)
        going = ~done & np.isfinite(step[0]) & (best < np.inf)
        if not going.all():
            solved[:, live[done]] = now[:, done]
            live = live[going]
            now = now[:, going]
            step = step[:, going]
            best = best[going]
            if not len(live):
                break
    return solved
