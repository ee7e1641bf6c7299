"""Model selection by cross-validation: a correction is as rich as the held-out tuples bear out."""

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


SELECTION = SelectionParameters()


@dataclass(frozen=True, eq=False)
class SelectedModel:
    """The correction, fitted to all tuples."""

    name: str  # a key of MODELS
    coefficients: Array  # (cameras, 2, TERMS)
    before: Triangulation
    after: Triangulation


def select_model(fit: CalibrationFit) -> SelectedModel:
    """Go from the poorest model to the richest, and take each that clearly does better."""
    adjustment = fit.adjustment
    points = fit.triangulation.points
    weights = robust_weights(fit.triangulation, fit.probabilities)
    held_out = fit.is_held_out(points)

    def held_out_losses(name: str) -> Array:
        coefficients = adjustment.fit(points, weights * ~held_out, fit.noise, name)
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

    coefficients = adjustment.fit(points, weights, fit.noise, best)
    before = adjustment.triangulate(0 * coefficients, fit.noise)
    return SelectedModel(
        best, coefficients, before, adjustment.triangulate(coefficients, fit.noise)
    )
