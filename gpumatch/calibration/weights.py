"""Tells particles from ghosts by their disparities, and learns each camera's noise.

A particle's disparities have a Student distribution. A ghost's fill the tolerance evenly.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .adjustment import MODELS, Triangulation


@dataclass(frozen=True)
class WeightParameters:
    """How the mixture of particles and ghosts is fitted."""

    tails: int = 5  # the Student's degrees of freedom; spots that overlap give such heavy tails
    # The disparities that a tolerance admits fill about a ball. Its squared radius, in tolerances,
    # is that of a pair at least, and grows so with the degrees of freedom.
    ball_of_a_pair: float = 2
    ball_at_zero: float = 1.35
    ball_per_freedom: float = 0.25
    log_range: float = 200  # of the odds, so that they stay finite
    steps: int = 25  # of expectation-maximisation for the particles' share, at most
    steady_share: float = 1e-5  # a change in it that ends them
    largest_share: float = 0.999  # of particles, so that a gross outlier is still a ghost
    least_left: float = 0.5  # of the disparities' variance, after the fit has taken up its part
    borrowed_rays: float = 10  # by which a camera with few of its own leans on the others' noise
    # Cameras that face each other can trade their noise almost freely. A slight pull, on ratios up
    # to the second number, keeps like cameras alike.
    pull_to_median: float = 0.12
    pulled_ratio: float = 2
    most_unequal: float = 50  # between two cameras' noise, so that none drops out of the fit
    no_freedom: float = 1e-9  # stands in for zero, for a camera without rays


WEIGHTS = WeightParameters()


def particle_probabilities(triangulation: Triangulation, width: float) -> Array:
    """(tuples,): of being a particle, for those found within a tolerance of ``width`` times the
    noise.
    """
    probabilities = np.ones(len(triangulation.squares))
    for freedom in np.unique(triangulation.freedom).tolist():
        rows = triangulation.freedom == freedom
        log_odds = _log_student(triangulation.squares[rows], freedom) - _log_even(width, freedom)
        odds = np.exp(np.clip(log_odds, -WEIGHTS.log_range, WEIGHTS.log_range))
        share = 1 / 2
        for _ in range(WEIGHTS.steps):
            weighted = share * odds
            of_particle = weighted / (weighted + (1 - share))
            before = share
            share = min(float(of_particle.sum()) / len(of_particle), WEIGHTS.largest_share)
            if abs(share - before) < WEIGHTS.steady_share:
                break
        probabilities[rows] = of_particle
    return probabilities


def _log_student(squares: Array, freedom: int) -> Array:
    """The logarithm of a particle's density, at disparities with these sums of squares."""
    tails = WEIGHTS.tails
    half = freedom / 2
    at_zero = (
        math.lgamma(tails / 2 + half) - math.lgamma(tails / 2) - half * math.log(tails * math.pi)
    )
    return at_zero - (tails / 2 + half) * np.log1p(squares / tails)


def _log_even(width: float, freedom: int) -> float:
    """The logarithm of a ghost's density."""
    half = freedom / 2
    ball = max(WEIGHTS.ball_of_a_pair, WEIGHTS.ball_at_zero + WEIGHTS.ball_per_freedom * freedom)
    return math.lgamma(half + 1) - half * math.log(math.pi * width**2 * ball)


def robust_weights(triangulation: Triangulation, probabilities: Array) -> Array:
    """(tuples,): the weights with which least squares fits the Student distribution."""
    return (
        probabilities
        * (WEIGHTS.tails + triangulation.freedom)
        / (WEIGHTS.tails + triangulation.squares)
    )


def losses(triangulation: Triangulation, probabilities: Array) -> Array:
    """(tuples,): minus the log-likelihood, but for a constant."""
    exponents = probabilities * (WEIGHTS.tails + triangulation.freedom) / 2
    return exponents * np.log1p(triangulation.squares / WEIGHTS.tails)


def learn_noise(
    triangulation: Triangulation, weights: Array, noise: Array, least: float, model: str
) -> Array:
    """(cameras,): a better estimate of ``noise``, after a fit of this model."""
    squares = weights @ np.square(triangulation.disparities).sum(axis=2) / noise**2
    freedom = 2 * weights @ triangulation.shares
    left_by_the_fit = 1 - len(MODELS[model]) / freedom.clip(WEIGHTS.no_freedom)
    squares /= np.maximum(left_by_the_fit, WEIGHTS.least_left)
    overall = squares.sum() / max(freedom.sum(), WEIGHTS.no_freedom) or 1
    borrowed = WEIGHTS.borrowed_rays
    learnt = noise * np.sqrt((squares + borrowed * overall) / (freedom + borrowed))
    active = freedom > 0
    if active.any():
        ratios = np.clip(
            np.median(learnt[active]) / learnt, 1 / WEIGHTS.pulled_ratio, WEIGHTS.pulled_ratio
        )
        learnt *= ratios**WEIGHTS.pull_to_median
    floor = max(least, learnt[active].max(initial=0) / WEIGHTS.most_unequal)
    return np.maximum(learnt, floor)
