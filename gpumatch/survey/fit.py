"""Solves for all cameras' corrections at once, from tuples of rays of which some are ghosts.

Each tuple's point is eliminated, which leaves a linear problem. A tuple's weight is its chance of being a particle,
whose residuals have a Student distribution, rather than a ghost, whose residuals fill the tolerance evenly.

Any smooth warp of space fits equally well, and shrinking fits better. So the points' movement is penalised: its
affine part firmly, as that costs no fit, and the rest slightly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..checks import Array
from .views import TERMS, View

FREEDOM = 5  # of the Student distribution
MOVEMENT = 1e-3  # the weight of the points' movement, beside that of the residuals
# How far each term may be expected to move a ray, as a share of the view's radius.
PRIOR = np.array([0.03, 0.01, 0.01, *[0.004] * 3, *[0.002] * 4, 0.01, 0.005, 0.005])
ORDERS = {
    "none": [],
    "shift": [0],
    "linear": [0, 1, 2, 10, 11, 12],
    "quadratic": [*range(6), 10, 11, 12],
    "cubic": range(TERMS),
}
MOST_UNEQUAL = 50  # between two cameras' noise


@dataclass(frozen=True, eq=False)
class Tuples:
    """Rays as they were before any correction. Arrays begin with the axes (tuples, cameras)."""

    frames: Array  # (tuples,) places in the sample
    rows: Array  # in the frame's rays, or -1
    places: Array
    slopes: Array

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array | slice) -> "Tuples":
        return Tuples(*(getattr(self, field.name)[which] for field in fields(self)))

    def without(self, columns: Sequence[int]) -> "Tuples":
        """Those that still have two rays."""
        rows = self.rows.copy()
        rows[:, list(columns)] = -1
        return Tuples(self.frames, rows, self.places, self.slopes).take((rows >= 0).sum(axis=1) >= 2)


@dataclass(frozen=True, eq=False)
class Solution:
    points: Array
    residuals: Array  # (tuples, cameras, 2): from the point to each ray, in its view's plane; 0 where absent
    shares: Array  # (tuples, cameras): how much of a ray's variance, per axis, is left in its residual
    squares: Array  # (tuples,) the sum of the squared residuals, in units of the noise
    freedom: Array


class Problem:
    def __init__(self, tuples: Tuples, views: Sequence[View]) -> None:
        self.present = tuples.rows >= 0
        self._views = views
        self._places = tuples.places
        axes = np.array([view.axes for view in views])
        origins = np.array([view.origin for view in views])
        self._centre = origins.mean(axis=0)
        self._normals = axes[:, 2]
        self._depths_of_origins = np.einsum("cx,cx->c", origins - self._centre, self._normals)
        # A ray passes through the point x if jacobian · x = target.
        self._jacobians = (axes[:, :2] - tuples.slopes[..., None] * axes[:, 2:]) * self.present[..., None, None]
        self._targets = (
            tuples.places + np.einsum("mcix,cx->mci", self._jacobians, origins - self._centre)
        ) * self.present[..., None]
        self._terms = np.zeros((*self.present.shape, TERMS))

    def _weigh(self, noise: Array) -> tuple[Array, Array]:
        """(tuples, 3, 2 cameras) each: the map from targets to points, and the weighted Jacobians."""
        flat = self._jacobians.reshape(len(self.present), -1, 3)
        weighted = flat.transpose(0, 2, 1) * np.repeat(noise**-2.0, 2)
        matrices = weighted @ flat + 1e-12 / noise.max() ** 2 * np.eye(3)
        return np.linalg.inv(matrices) @ weighted, weighted

    def triangulate(self, noise: Array) -> tuple[Array, Array]:
        """The points and residuals of the rays as they are."""
        points = np.einsum("mxk,mk->mx", self._weigh(noise)[0], self._targets.reshape(len(self.present), -1))
        return points + self._centre, self._targets - np.einsum("mcix,mx->mci", self._jacobians, points)

    def movements(self, coefficients: Array) -> Array:
        """(tuples, cameras, 2): how far each ray moves, at its point."""
        return np.einsum("mct,cit->mci", self._terms, coefficients)

    def solve(self, coefficients: Array, noise: Array) -> Solution:
        to_points = self._weigh(noise)[0]
        count, cameras = self.present.shape
        if not self._terms.any():  # the tilt's effect depends on the point's depth, which a correction hardly changes
            depths = np.einsum("mxk,mk->mx", to_points, self._targets.reshape(count, 2 * cameras)) @ self._normals.T
            for c, view in enumerate(self._views):
                terms = view.terms(self._places[:, c], depths[:, c] - self._depths_of_origins[c])
                self._terms[:, c] = terms * self.present[:, c, None]
        targets = self._targets + self.movements(coefficients)
        points = np.einsum("mxk,mk->mx", to_points, targets.reshape(count, 2 * cameras))
        residuals = targets - np.einsum("mcix,mx->mci", self._jacobians, points)
        absorbed = np.einsum("mcix,mxci->mc", self._jacobians, to_points.reshape(count, 3, cameras, 2))
        squares = np.einsum("mci,mci,c->m", residuals, residuals, noise**-2.0)
        return Solution(
            points + self._centre, residuals, self.present - absorbed / 2, squares, 2 * self.present.sum(axis=1) - 3
        )

    def coefficients(self, solution: Solution, weights: Array, noise: Array, order: str = "cubic") -> Array:
        """(cameras, 2, TERMS), which replace those that ``solution`` had."""
        count, cameras = self.present.shape
        kept = list(ORDERS[order])
        coefficients = np.zeros((cameras, 2, TERMS))
        if not kept or not weights.any():
            return coefficients
        to_points, weighted = self._weigh(noise)
        roots = np.sqrt(weights)
        terms = self._terms[..., kept] * roots[:, None, None]
        targets = self._targets * roots[:, None, None]
        size = 2 * cameras * len(kept)
        per_camera = 2 * len(kept)
        moves, pulls = (
            (each.reshape(count, 3, cameras, 2, 1) * terms[:, None, :, None]).reshape(-1, size)
            for each in (to_points, weighted)
        )
        stiffness = MOVEMENT / float(np.median(noise)) ** 2
        pulls -= stiffness * moves
        normal = -moves.T @ pulls
        for c in range(cameras):
            block = slice(c * per_camera, (c + 1) * per_camera)
            normal[block, block] += np.kron(np.eye(2), terms[:, c].T @ terms[:, c] / noise[c] ** 2)
        affine = np.linalg.qr(
            np.column_stack([np.ones(count), solution.points - solution.points.mean(axis=0)]) * roots[:, None]
        )[0]
        drift = (affine.T @ moves.reshape(count, -1)).reshape(-1, size)
        normal += stiffness / MOVEMENT * drift.T @ drift
        prior = np.outer([view.radius for view in self._views], np.tile(PRIOR[kept], 2)).ravel()
        normal += np.diag(prior**-2.0 + 1e-10 * normal.diagonal().max())

        points = np.einsum("mxk,mk->mx", to_points, targets.reshape(count, -1))
        residuals = (targets - np.einsum("mcix,mx->mci", self._jacobians, points)) / noise[:, None] ** 2
        gradient = np.einsum("mci,mct->cit", residuals, terms).ravel()
        coefficients[..., kept] = -np.linalg.solve(normal, gradient).reshape(cameras, 2, -1)
        return coefficients


def chances(solution: Solution, width: float) -> Array:
    """Of being a particle, for tuples found within a tolerance of ``width`` times the noise."""
    result = np.ones(len(solution.squares))
    for freedom in np.unique(solution.freedom).tolist():
        rows = solution.freedom == freedom
        half = freedom / 2
        log_true = math.lgamma(FREEDOM / 2 + half) - math.lgamma(FREEDOM / 2) - half * math.log(FREEDOM * math.pi)
        log_true = log_true - (FREEDOM / 2 + half) * np.log1p(solution.squares[rows] / FREEDOM)
        # The residuals that a tolerance admits fill about a ball, with this squared radius.
        log_ghost = math.lgamma(half + 1) - half * math.log(math.pi * width**2 * max(2, 1.35 + 0.25 * freedom))
        odds = np.exp(np.clip(log_true - log_ghost, -200, 200))
        share = 0.5
        for _ in range(25):
            result[rows] = chance = share * odds / (share * odds + 1 - share)
            share = min(float(chance.mean()), 0.999)
    return result


def robust(solution: Solution, chance: Array) -> Array:
    return chance * (FREEDOM + solution.freedom) / (FREEDOM + solution.squares)


def order_for(particles: float) -> str:
    """The richest correction that so many can bear."""
    return list(ORDERS)[1 + int(np.searchsorted([12, 80, 250], particles))]


def learn_noise(solution: Solution, weights: Array, noise: Array, least: float, order: str) -> Array:
    """Each camera's, per axis. Those with few rays lean on the others."""
    squares = weights @ np.square(solution.residuals).sum(axis=2) / noise**2
    shares = 2 * weights @ solution.shares
    squares /= np.maximum(1 - len(ORDERS[order]) / shares.clip(1e-9), 0.5)  # the fit has taken some of them up
    overall = squares.sum() / max(shares.sum(), 1e-9) or 1
    learnt = noise * np.sqrt((squares + 10 * overall) / (shares + 10))
    # Cameras that face each other can trade their noise almost freely, so a slight pull keeps like cameras alike.
    if (shares > 0).any():
        learnt *= np.clip(np.median(learnt[shares > 0]) / learnt, 0.5, 2) ** 0.12
    return np.maximum(learnt, max(least, learnt[shares > 0].max(initial=0) / MOST_UNEQUAL))
