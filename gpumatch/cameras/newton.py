"""Newton's method for many pairs of equations at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..checks import Array

MOST_STEPS = 60  # a few do, but near a fold most are halved
NUDGE = 1e-7
CONVERGED = 1e-10  # of the unknowns' scale


def solve(error_of: Callable[[Array, Any], Array], start: Array, scale: float) -> Array:
    """The (2, n) unknowns at which ``error_of(unknowns, rows)`` is zero, or NaN.

    ``rows`` tells which pairs are asked for. A step that makes things worse, or leaves the
    function's domain, is taken back by half.
    """
    count = start.shape[1]
    solved = np.full(start.shape, np.nan)
    now = start
    step = np.zeros(start.shape)
    live = np.arange(count)
    least_error = np.full(count, np.inf)
    for _ in range(MOST_STEPS):
        rows = live if len(live) < count else slice(None)
        newton, error = _newton_step(error_of, now, rows, NUDGE * scale)
        done = np.abs(newton).max(axis=0) < CONVERGED * scale
        better = (error < least_error) | done
        if better.all():
            now = now + newton
            step = newton
            least_error = error
        else:
            now = np.where(better, now + newton, now - step / 2)
            step = np.where(better, newton, step / 2)
            least_error = np.where(better, error, least_error)
        going = ~done & np.isfinite(step[0]) & (least_error < np.inf)
        if not going.all():
            solved[:, live[done]] = now[:, done]
            live = live[going]
            now = now[:, going]
            step = step[:, going]
            least_error = least_error[going]
            if not len(live):
                break
    return solved


def _newton_step(
    error_of: Callable[[Array, Any], Array], now: Array, rows: Any, nudge: float
) -> tuple[Array, Array]:
    """The (2, n) step, with derivatives by finite differences, and the (n,) squared errors."""
    error = error_of(now, rows)
    xx, yx = error_of(now + np.array([[nudge], [0]]), rows) - error
    xy, yy = error_of(now + np.array([[0], [nudge]]), rows) - error
    x, y = error
    step = np.array([xy * y - yy * x, yx * x - xx * y]) * (nudge / (xx * yy - xy * yx))
    return step, x * x + y * y
