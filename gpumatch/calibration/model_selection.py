"""Model selection by cross-validation: a correction is as rich as the held-out tuples bear out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .adjustment import MODELS, Triangulation
from .fit_state import CalibrationFit
from .weights import losses, robust_weights


@dataclass(frozen=True)
class SelectionParameters:
    """What it takes to correct at all, and then to take a richer model."""

    first_significance: float = 2.5  # standard errors, so that a sound calibration is left alone
    later_significance: float = 1  # a term too many costs little
    least_gain: float = 0.02  # in the log-likelihood of a tuple; less would not change a match
    # One camera is to blame if correcting it alone leaves this share of the squares that can go,
    unexplained: float = 0.1
    next_best: float = 3  # and correcting any other leaves so many times more.


SELECTION = SelectionParameters()


@dataclass(frozen=True, eq=False)
class SelectedModel:
    """The correction, fitted to all tuples."""

    name: str  # a key of MODELS
    coefficients: Array  # (cameras, 2, TERMS)
    before: Triangulation
    after: Triangulation
    knocked: int | None  # the camera that explains the disparities, if one does


def select_model(fit: CalibrationFit, fixed: Sequence[int] = ()) -> SelectedModel:
    """The correction that moves the cloud least, or that leaves the ``fixed`` cameras alone.

    Where one camera explains the disparities, it is corrected first and by itself. The others keep
    the lab's frame, and get only what is still needed then.
    """
    nothing = np.zeros_like(fit.coefficients)
    name, coefficients = _best_model(fit, nothing, fixed)
    knocked = None if fixed or name == "none" else _knocked_camera(fit, name, coefficients)
    if knocked is not None:
        name, alone = _best_model(fit, nothing, _all_but(fit, knocked))
        further, coefficients = _best_model(fit, alone, ())
        name = max(name, further, key=list(MODELS).index)
    before, after = (fit.adjustment.triangulate(own, fit.noise) for own in (nothing, coefficients))
    return SelectedModel(name, coefficients, before, after, knocked)


def _all_but(fit: CalibrationFit, column: int) -> list[int]:
    return [other for other in range(len(fit.noise)) if other != column]


def _knocked_camera(fit: CalibrationFit, name: str, of_all: Array) -> int | None:
    """The one camera whose correction does nearly all that correcting every camera does."""
    if len(fit.columns) < 3:
        return None
    points = fit.triangulation.points
    weights = robust_weights(fit.triangulation, fit.probabilities)

    def squares(coefficients: Array) -> float:
        return float(weights @ fit.adjustment.triangulate(coefficients, fit.noise).squares)

    alone = (
        fit.adjustment.fit(points, weights, fit.noise, name, fixed=_all_but(fit, column))
        for column in fit.columns
    )
    left = np.array(list(map(squares, alone))) - squares(of_all)
    least, second = np.sort(left)[:2]
    is_enough = least < SELECTION.unexplained * (squares(0 * of_all) - squares(of_all))
    # Each unknown that is not fitted leaves about one square by chance.
    is_clear = second > SELECTION.next_best * max(least, np.count_nonzero(of_all))
    return fit.columns[left.argmin()] if is_enough and is_clear else None


def _best_model(fit: CalibrationFit, start: Array, fixed: Sequence[int]) -> tuple[str, Array]:
    """Go from the poorest model to the richest, and take each that clearly does better."""
    adjustment = fit.adjustment
    points = fit.triangulation.points
    weights = robust_weights(fit.triangulation, fit.probabilities)
    held_out = fit.is_held_out(points)

    def held_out_losses(name: str) -> Array:
        coefficients = adjustment.fit(points, weights * ~held_out, fit.noise, name, start, fixed)
        return losses(adjustment.triangulate(coefficients, fit.noise), fit.probabilities)[held_out]

    best, *richer = MODELS
    least = held_out_losses(best)
    for name in richer:
        model_losses = held_out_losses(name)
        gains = least - model_losses
        standard_error = np.sqrt(np.square(gains).sum())
        if best == "none":
            worthwhile = SELECTION.least_gain * fit.probabilities[held_out].sum()
            needed = max(SELECTION.first_significance * standard_error, worthwhile)
        else:
            needed = SELECTION.later_significance * standard_error
        if gains.sum() > needed:
            best = name
            least = model_losses
    return best, adjustment.fit(points, weights, fit.noise, best, start, fixed)
