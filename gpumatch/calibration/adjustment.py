"""Bundle adjustment: all cameras' corrections at once, from weighted tuples of rays.

Each tuple's point is eliminated, which leaves a linear problem. Any smooth warp of space fits
equally well, and shrinking fits better. So the points' movement is penalised: its affine part
firmly, as that costs no fit, and the rest slightly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from .views import TERMS, View

# The terms of ``View.terms`` in each model of the correction, from the poorest to the richest.
MODELS = {
    "none": [],
    "shift": [0],
    "linear": [0, 1, 2, 10, 11, 12],
    "quadratic": [*range(6), 10, 11, 12],
    "cubic": list(range(TERMS)),
}


@dataclass(frozen=True)
class AdjustmentParameters:
    """What is assumed before the particles are seen."""

    movement_penalty: float = 1e-3  # beside the disparities' weight; it only has to stop drift
    # How far a term of each degree may be expected to move a ray, as a share of the view's radius.
    # Calibrations are mostly off by a shift, and ever less by the higher terms.
    shift_priors: tuple[float, ...] = (0.03, 0.01, 0.004, 0.002)
    tilt_priors: tuple[float, ...] = (0.01, 0.005)
    point_ridge: float = 1e-12  # so that parallel rays still have a point
    ridge: float = 1e-10  # of the largest diagonal entry, so that rounding cannot make it singular
    # The particles from which the linear, quadratic and cubic models are fitted.
    particles_needed: tuple[int, ...] = (12, 80, 250)


ADJUSTMENT = AdjustmentParameters()


@dataclass(frozen=True, eq=False)
class RayTuples:
    """Rays as they were before any correction."""

    frames: Array  # (tuples,) places in the sample
    rows: Array  # (tuples, cameras) in the frame's rays, or -1
    places: Array  # (tuples, cameras, 2)
    slopes: Array  # (tuples, cameras, 2)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array | slice) -> "RayTuples":
        """Some of the tuples."""
        return RayTuples(
            self.frames[which], self.rows[which], self.places[which], self.slopes[which]
        )

    def of_cameras(self, columns: list[int]) -> "RayTuples":
        """All tuples, with these cameras' columns only."""
        return RayTuples(
            self.frames, self.rows[:, columns], self.places[:, columns], self.slopes[:, columns]
        )

    def without(self, columns: Sequence[int]) -> "RayTuples":
        """Those that still have two rays, once these cameras' are taken out."""
        rows = self.rows.copy()
        rows[:, list(columns)] = -1
        return replace(self, rows=rows).take((rows >= 0).sum(axis=1) >= 2)


@dataclass(frozen=True, eq=False)
class Triangulation:
    """The tuples' points, under some correction."""

    points: Array  # (tuples, 3)
    # (tuples, cameras, 2): from the point to each ray, in its view; 0 where absent.
    disparities: Array
    # (tuples, cameras): how much of a ray's variance, per axis, is left in its disparity.
    shares: Array
    squares: Array  # (tuples,) the sum of the squared disparities, in units of the noise
    freedom: Array  # (tuples,) the degrees of freedom of that sum


class Adjustment:
    """The linear equations of some tuples.

    ``noise`` is (cameras,), per axis, and ``coefficients`` are (cameras, 2, TERMS) throughout.
    """

    def __init__(self, tuples: RayTuples, views: Sequence[View]) -> None:
        self.present = tuples.rows >= 0  # (tuples, cameras)
        self._views = views
        self._places = tuples.places
        axes = np.array([view.axes for view in views])
        origins = np.array([view.origin for view in views])
        self._centre = origins.mean(axis=0)
        self._normals = axes[:, 2]
        self._depths_of_origins = np.einsum("cx,cx->c", origins - self._centre, self._normals)
        # A ray passes through the point x if jacobian · x = target.
        jacobians = axes[:, :2] - tuples.slopes[..., None] * axes[:, 2:]
        self._jacobians = jacobians * self.present[..., None, None]
        targets = tuples.places + np.einsum("mcix,cx->mci", self._jacobians, origins - self._centre)
        self._targets = targets * self.present[..., None]
        self._terms = np.zeros((*self.present.shape, TERMS))

    def _weigh(self, noise: Array) -> tuple[Array, Array]:
        """(tuples, 3, 2 cameras) each: the map from targets to points, and the weighted
        Jacobians.
        """
        flat = self._jacobians.reshape(len(self.present), -1, 3)
        weighted = flat.transpose(0, 2, 1) * np.repeat(noise**-2, 2)
        matrices = weighted @ flat + ADJUSTMENT.point_ridge / noise.max() ** 2 * np.eye(3)
        return np.linalg.inv(matrices) @ weighted, weighted

    def _intersect(self, to_points: Array, targets: Array) -> tuple[Array, Array]:
        """The (tuples, 3) points, relative to the centre, and their disparities."""
        count, cameras = self.present.shape
        points = np.einsum("mxk,mk->mx", to_points, targets.reshape(count, 2 * cameras))
        return points, targets - np.einsum("mcix,mx->mci", self._jacobians, points)

    def _fill_terms(self, to_points: Array) -> None:
        """Once only: a tilt's effect depends on the point's depth, which a correction hardly
        changes.
        """
        points, _ = self._intersect(to_points, self._targets)
        depths = points @ self._normals.T
        for column, view in enumerate(self._views):
            terms = view.terms(
                self._places[:, column], depths[:, column] - self._depths_of_origins[column]
            )
            self._terms[:, column] = terms * self.present[:, column, None]

    def uncorrected(self, noise: Array) -> tuple[Array, Array]:
        """The points and the disparities of the rays as they are.

        This is quicker than ``triangulate``.
        """
        to_points, _ = self._weigh(noise)
        points, disparities = self._intersect(to_points, self._targets)
        return points + self._centre, disparities

    def movements(self, coefficients: Array) -> Array:
        """(tuples, cameras, 2): how far each ray moves, at its point."""
        return np.einsum("mct,cit->mci", self._terms, coefficients)

    def triangulate(self, coefficients: Array, noise: Array) -> Triangulation:
        """The points of the corrected rays."""
        count, cameras = self.present.shape
        to_points, _ = self._weigh(noise)
        if not self._terms.any():
            self._fill_terms(to_points)
        points, disparities = self._intersect(
            to_points, self._targets + self.movements(coefficients)
        )
        absorbed = np.einsum(
            "mcix,mxci->mc", self._jacobians, to_points.reshape(count, 3, cameras, 2)
        )
        return Triangulation(
            points=points + self._centre,
            disparities=disparities,
            shares=self.present - absorbed / 2,
            squares=np.einsum("mci,mci,c->m", disparities, disparities, noise**-2),
            freedom=2 * self.present.sum(axis=1) - 3,
        )

    def fit(self, points: Array, weights: Array, noise: Array, model: str) -> Array:
        """The coefficients of a model that fit best, given the tuples' present points
        and weights.
        """
        cameras = len(self._views)
        used = MODELS[model]
        coefficients = np.zeros((cameras, 2, TERMS))
        if not used or not weights.any():
            return coefficients
        to_points, weighted = self._weigh(noise)
        roots = np.sqrt(weights)
        terms = self._terms[..., used] * roots[:, None, None]

        moves = _times_terms(to_points, terms)  # of the points, per unit of each coefficient
        stiffness = ADJUSTMENT.movement_penalty / float(np.median(noise)) ** 2
        normal = -moves.T @ (_times_terms(weighted, terms) - stiffness * moves)
        _add_cameras_own_blocks(normal, terms, noise)
        drift = _affine_part(moves, points, roots)
        normal += stiffness / ADJUSTMENT.movement_penalty * drift.T @ drift
        normal += np.diag(self._priors(used) ** -2 + ADJUSTMENT.ridge * normal.diagonal().max())

        _, disparities = self._intersect(to_points, self._targets * roots[:, None, None])
        gradient = np.einsum("mci,mct->cit", disparities / noise[:, None] ** 2, terms).ravel()
        coefficients[..., used] = -np.linalg.solve(normal, gradient).reshape(cameras, 2, -1)
        return coefficients

    def _priors(self, used: list[int]) -> Array:
        """(coefficients,): the standard deviation of each, as a length."""
        shifts = np.repeat(ADJUSTMENT.shift_priors, [1, 2, 3, 4])  # the terms of each degree
        tilts = np.repeat(ADJUSTMENT.tilt_priors, [1, 2])
        shares = np.append(shifts, tilts)[used]
        return np.outer([view.radius for view in self._views], np.tile(shares, 2)).ravel()


def _times_terms(per_target: Array, terms: Array) -> Array:
    """(3 tuples, coefficients), from what is (tuples, 3, 2 cameras) per unit of each target."""
    count, cameras, width = terms.shape
    products = per_target.reshape(count, 3, cameras, 2, 1) * terms[:, None, :, None]
    return products.reshape(-1, 2 * cameras * width)


def _add_cameras_own_blocks(normal: Array, terms: Array, noise: Array) -> None:
    """The normal equations that would hold if the points stood still."""
    _, cameras, width = terms.shape
    for column in range(cameras):
        block = slice(2 * width * column, 2 * width * (column + 1))
        products = terms[:, column].T @ terms[:, column] / noise[column] ** 2
        normal[block, block] += np.kron(np.eye(2), products)


def _affine_part(moves: Array, points: Array, roots: Array) -> Array:
    """(12, coefficients): the affine map in the points' movement, on an orthonormal basis."""
    count = len(points)
    affine = np.column_stack([np.ones(count), points - points.mean(axis=0)]) * roots[:, None]
    basis = np.linalg.qr(affine).Q
    return (basis.T @ moves.reshape(count, -1)).reshape(-1, moves.shape[1])


def richest_model(particles: float) -> str:
    """The richest correction that so many can bear."""
    return list(MODELS)[1 + int(np.searchsorted(ADJUSTMENT.particles_needed, particles))]
