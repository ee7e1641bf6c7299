"""Bundle adjustment: all cameras' corrections at once, from weighted tuples of rays.

Each tuple's point is eliminated, which leaves a linear problem. Any smooth warp of space fits
equally well, and shrinking fits better. So the points' movement is penalised: its affine part
firmly, as that costs no fit, and the rest slightly.
"""

import itertools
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
        """The tuples that still have two rays, once these cameras' are taken out."""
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
    Its own arrays have the tuples along their last axis, which makes each operation one long loop.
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
        jacobians *= self.present[..., None, None]
        targets = tuples.places + np.einsum("mcix,cx->mci", jacobians, origins - self._centre)
        self._jacobians = _tuples_last(jacobians)  # (cameras, 2, 3, tuples)
        self._targets = _tuples_last(targets * self.present[..., None])
        self._terms = np.zeros((len(views), TERMS, len(tuples)))
        self._has_terms = False
        self._weighed: tuple[bytes, Array] = b"", np.empty(0)

    def _to_points(self, noise: Array) -> Array:
        """(cameras, 2, 3, tuples): the map from targets to points. The last one is kept."""
        if self._weighed[0] != noise.tobytes():
            weighted = self._jacobians / noise[:, None, None, None] ** 2
            matrices = np.einsum("cixm,ciym->xym", weighted, self._jacobians)
            matrices += ADJUSTMENT.point_ridge / noise.max() ** 2 * np.eye(3)[..., None]
            self._weighed = (
                noise.tobytes(),
                np.einsum("xym,ciym->cixm", _inverses(matrices), weighted),
            )
        return self._weighed[1]

    def _intersect(self, to_points: Array, targets: Array) -> tuple[Array, Array]:
        """The (3, tuples) points, relative to the centre, and their disparities."""
        points = np.einsum("cixm,cim->xm", to_points, targets)
        return points, targets - np.einsum("cixm,xm->cim", self._jacobians, points)

    def _fill_terms(self, to_points: Array) -> None:
        """Once only: a tilt's effect depends on the point's depth, which a correction hardly
        changes.
        """
        points, _ = self._intersect(to_points, self._targets)
        depths = self._normals @ points - self._depths_of_origins[:, None]
        for column, view in enumerate(self._views):
            terms = view.terms(self._places[:, column], depths[column])
            self._terms[column] = terms.T * self.present[:, column]
        self._has_terms = True

    def uncorrected(self, noise: Array) -> tuple[Array, Array]:
        """The points and the disparities of the rays as they are.

        This is quicker than ``triangulate``.
        """
        points, disparities = self._intersect(self._to_points(noise), self._targets)
        return points.T + self._centre, _tuples_first(disparities)

    def movements(self, coefficients: Array) -> Array:
        """(tuples, cameras, 2): how far each ray moves, at its point."""
        return _tuples_first(coefficients @ self._terms)

    def triangulate(self, coefficients: Array, noise: Array) -> Triangulation:
        """The points of the corrected rays."""
        to_points = self._to_points(noise)
        if not self._has_terms:
            self._fill_terms(to_points)
        points, disparities = self._intersect(to_points, self._targets + coefficients @ self._terms)
        absorbed = np.einsum("cixm,cixm->cm", self._jacobians, to_points)
        return Triangulation(
            points=_tuples_first(points) + self._centre,
            disparities=_tuples_first(disparities),
            shares=self.present - absorbed.T / 2,
            squares=noise**-2 @ np.square(disparities).sum(axis=1),
            freedom=2 * self.present.sum(axis=1) - 3,
        )

    def fit(
        self,
        points: Array,
        weights: Array,
        noise: Array,
        model: str,
        start: Array | None = None,
        fixed: Sequence[int] = (),
    ) -> Array:
        """The coefficients of a model that fit best, given the tuples' present points and weights.

        Movement counts from the coefficients ``start``, which the ``fixed`` cameras keep.
        """
        cameras = len(self._views)
        used = MODELS[model]
        coefficients = np.zeros((cameras, 2, TERMS)) if start is None else start.copy()
        is_free = np.isin(range(cameras), fixed, invert=True).repeat(2 * len(used))
        if not is_free.any() or not weights.any():
            return coefficients
        to_points = self._to_points(noise)
        roots = np.sqrt(weights)
        terms = self._terms[:, used] * roots

        stiffness = ADJUSTMENT.movement_penalty / float(np.median(noise)) ** 2
        resisted = stiffness * to_points - self._jacobians / noise[:, None, None, None] ** 2
        normal = _normal_matrix(to_points, resisted, terms, noise)
        if not fixed:  # or else the points must go where those cameras see them
            drift = _affine_part(to_points, terms, points, roots)
            normal += stiffness / ADJUSTMENT.movement_penalty * drift.T @ drift
        normal += np.diag(self._priors(used) ** -2 + ADJUSTMENT.ridge * normal.diagonal().max())

        targets = self._targets + coefficients @ self._terms
        _, disparities = self._intersect(to_points, targets * roots)
        gradient = (disparities / noise[:, None, None] ** 2 @ terms.swapaxes(1, 2)).ravel()
        steps = np.zeros(len(gradient))
        steps[is_free] = np.linalg.solve(normal[np.ix_(is_free, is_free)], gradient[is_free])
        coefficients[..., used] -= steps.reshape(cameras, 2, -1)
        return coefficients

    def _priors(self, used: list[int]) -> Array:
        """(coefficients,): the standard deviation of each, as a length."""
        shifts = np.repeat(ADJUSTMENT.shift_priors, [1, 2, 3, 4])  # the terms of each degree
        tilts = np.repeat(ADJUSTMENT.tilt_priors, [1, 2])
        shares = np.append(shifts, tilts)[used]
        return np.outer([view.radius for view in self._views], np.tile(shares, 2)).ravel()


def _tuples_last(values: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _tuples_first(values: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))


def _inverses(matrices: Array) -> Array:
    """Invert (3, 3, tuples) positive matrices, by Cholesky's factors, which need no pivoting."""
    factor = np.zeros_like(matrices)
    inverse = np.zeros_like(matrices)  # of the factor
    least = np.finfo(float).eps * np.trace(matrices)
    for row in range(3):
        for column in range(row + 1):
            rest = matrices[row, column] - (factor[row, :column] * factor[column, :column]).sum(
                axis=0
            )
            factor[row, column] = (
                rest / factor[column, column] if column < row else np.sqrt(np.maximum(rest, least))
            )
        known = np.einsum("km,kcm->cm", factor[row, :row], inverse[:row])
        inverse[row] = (np.eye(3)[row, :, None] - known) / factor[row, row]
    return np.einsum("kxm,kym->xym", inverse, inverse)


def _normal_matrix(to_points: Array, resisted: Array, terms: Array, noise: Array) -> Array:
    """(coefficients, coefficients), a block for each two cameras, from (cameras, k, tuples) terms.

    ``resisted`` is what a point's movement costs at each target, less what it relieves there.
    """
    cameras, width, count = terms.shape
    blocks = np.empty((cameras, 2, width, cameras, 2, width))
    for one, other in itertools.combinations_with_replacement(range(cameras), 2):
        coupling = np.einsum("ixm,jxm->ijm", to_points[one], resisted[other])
        if one == other:
            coupling += np.eye(2)[..., None] / noise[one] ** 2
        block = (coupling[:, None] * terms[one, :, None]).reshape(-1, count) @ terms[other].T
        blocks[one, :, :, other] = block.reshape(2, width, 2, width)
        blocks[other, :, :, one] = blocks[one, :, :, other].transpose(2, 3, 0, 1)
    return blocks.reshape(2 * cameras * width, -1)


def _affine_part(to_points: Array, terms: Array, points: Array, roots: Array) -> Array:
    """(12, coefficients): the affine map in the points' movement, on an orthonormal basis."""
    affine = np.column_stack([np.ones(len(points)), points - points.mean(axis=0)]) * roots[:, None]
    basis = np.ascontiguousarray(np.linalg.qr(affine).Q.T)
    parts = [
        (camera_to_points[:, None] * basis[:, None]).reshape(-1, len(points)) @ own_terms.T
        for camera_to_points, own_terms in zip(to_points, terms)
    ]
    by_camera_and_axis = np.reshape(parts, (2 * len(terms), -1, terms.shape[1]))
    return np.hstack(list(by_camera_and_axis))


def richest_model(particles: float) -> str:
    """The richest correction that so many can bear."""
    return list(MODELS)[1 + int(np.searchsorted(ADJUSTMENT.particles_needed, particles))]
