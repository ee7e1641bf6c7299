"""Judges a survey on the tuples that it held out, and keeps only as much of the correction as they bear out."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .fit import FREEDOM, ORDERS, Solution, robust
from .growth import Survey

LEAST_GAIN = 0.02  # in the log-likelihood of a tuple


@dataclass(frozen=True, eq=False)
class Verdict:
    order: str  # a key of ORDERS
    coefficients: Array
    before: Solution
    after: Solution
    trusted: Array  # which tuples are probably particles


def judge(survey: Survey) -> Verdict:
    problem = survey.problem
    noise = survey.noise
    solution = survey.solution
    weights = robust(solution, survey.chance)
    out = survey.is_held_out(solution.points)

    def losses(order: str) -> Array:
        fitted = problem.solve(problem.coefficients(solution, weights * ~out, noise, order), noise)
        return (survey.chance * (FREEDOM + fitted.freedom) / 2 * np.log1p(fitted.squares / FREEDOM))[out]

    best = "none"
    least = losses("none")
    for order in list(ORDERS)[1:]:
        gains = least - (loss := losses(order))
        sure = gains.sum() > (2.5 if best == "none" else 1) * np.sqrt(np.square(gains).sum())
        if sure and gains.sum() > LEAST_GAIN * survey.chance[out].sum() * (best == "none"):
            best = order
            least = loss
    coefficients = problem.coefficients(solution, weights, noise, best)
    before = problem.solve(0 * coefficients, noise)
    after = problem.solve(coefficients, noise)
    return Verdict(best, coefficients, before, after, survey.trusted)


def rms(vectors: Array, counted: Array) -> Array:
    """Per camera, over the ``counted`` (tuples, cameras). NaN where there are none."""
    with np.errstate(invalid="ignore"):
        return np.sqrt((np.square(vectors).sum(axis=2) * counted).sum(axis=0) / counted.sum(axis=0))


def out_of_step(survey: Survey, verdict: Verdict) -> list[int]:
    """The cameras whose corrected residuals are both large and alike among neighbours, as a flow makes them."""
    from scipy.spatial import KDTree

    late = []
    finest = survey.noise[survey.columns].min()
    for column in survey.columns:
        rows = np.flatnonzero(verdict.trusted & survey.problem.present[:, column])
        if survey.noise[column] > 3 * finest and len(rows) > 30:
            points = verdict.after.points[rows]
            residuals = verdict.after.residuals[rows, column]
            apart = np.column_stack([points, survey.tuples.frames[rows] * 10 * survey.scene.radius])
            neighbours = residuals[KDTree(apart).query(apart, [2])[1][:, 0]]
            if (np.einsum("ij,ij->i", residuals, neighbours) > 0).mean() > 0.6 + 1.5 / np.sqrt(len(rows)):
                late.append(column)
    return late
