"""Fits one camera to labelled dots. The model is the simplest that predicts left-out dots well."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import rq
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ..cameras.camera import Camera, pixels_or_nan
from ..cameras.lenses import Lens
from ..cameras.model import CameraModel
from ..cameras.models.bent import BentPinhole, terms_of
from ..cameras.models.pinhole import Pinhole
from ..checks import Array
from .projective import are_inliers, fit_matrix, homogeneous


@dataclass(frozen=True)
class FittingParameters:
    """The ladder of models."""

    # Of the polynomial that moves the rays amid the dots, and of the one that tilts them.
    degrees: tuple[tuple[int, int], ...] = ((2, 0), (3, 1), (3, 3), (5, 3), (5, 5), (7, 5))
    dots_per_unknown: float = 2  # at the least
    gain: float = 1.05  # by which a richer model must predict better
    farthest: float = 300  # the target's sizes; beyond that a lens counts as telecentric
    flattest: float = 1e-3  # the target's depth over its width
    most_evaluations: int = 60  # of a lens's fit, whose last steps change nothing that is seen
    ridge: float = 1e-3  # keeps a polynomial small where no dot holds it


FITTING = FittingParameters()
PINHOLE_UNKNOWNS = 11
LENS_UNKNOWNS = 15  # with k1, k2, p1 and p2


class CameraFit(NamedTuple):
    """A model, and what it leaves."""

    model: CameraModel
    kind: str
    error: float  # px, RMS, at a dot that is left out of the fit


def is_flat(points: Array) -> bool:
    """Whether points lie in one plane, and so do not fix a camera."""
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(sizes[-1] <= FITTING.flattest * sizes[0])


def mirroring(points: Array, pixels: Array) -> int:
    """1 if the perspective is that of right-handed axes, -1 if of mirrored ones, or 0 if none."""
    matrix = fit_matrix(points, pixels)
    weights = homogeneous(points) @ matrix[2]
    if np.ptp(weights) * FITTING.farthest < weights.mean():
        return 0
    return int(np.sign(np.linalg.det(matrix[:, :3])))


def misses_of(model: CameraModel, points: Array, pixels: Array) -> Array:
    """(n, 2): from where a model puts the points to where they were seen."""
    return pixels - pixels_or_nan(Camera(model), points)


def fit_camera(points: Array, pixels: Array) -> tuple[CameraFit, Array]:
    """The best model, and which dots it was fitted to. The others are outliers."""
    used = np.ones(len(points), bool)
    for _ in range(3):
        fitted = used
        fits = list(_ladder(points[fitted], pixels[fitted]))
        least = min(each.error for each in fits)
        best = next(each for each in fits if each.error <= FITTING.gain * least)
        used = are_inliers(misses_of(best.model, points, pixels))
        if (used == fitted).all() or is_flat(points[used]):
            break
    return best, fitted


def _ladder(points: Array, pixels: Array) -> Iterator[CameraFit]:
    """All models that the dots suffice for, the simplest first."""
    lens = _Lens(points, pixels)
    yield (base := lens.fit(PINHOLE_UNKNOWNS, "a pinhole"))
    if len(points) >= FITTING.dots_per_unknown * LENS_UNKNOWNS:
        distorted = lens.fit(LENS_UNKNOWNS, "a pinhole with distortion")
        yield distorted
        base = distorted if FITTING.gain * distorted.error < base.error else base
    assert isinstance(base.model, Pinhole)
    for degrees in FITTING.degrees:
        unknowns = sum((each + 1) * (each + 2) // 2 for each in degrees)
        if len(points) >= FITTING.dots_per_unknown * unknowns:
            yield _bent(base.model, points, pixels, degrees)


def _left_out(misses: Array, terms: Array) -> float:
    """The RMS miss if each row were left out of a linear fit in turn."""
    leverages = (np.linalg.qr(terms).Q[: len(misses)] ** 2).sum(axis=1)
    return float(np.sqrt(((misses.T / (1 - leverages).clip(1e-3)) ** 2).sum()))


class _Lens:
    """A pinhole's unknowns: the five of its matrix, its turn and place, and its distortion."""

    def __init__(self, points: Array, pixels: Array) -> None:
        self._middle = points.mean(axis=0)
        self._points = points - self._middle
        self._pixels = pixels
        matrix = fit_matrix(self._points, pixels)
        if not mirroring(points, pixels):  # any far centre serves, on the right-handed side
            view = np.cross(matrix[0, :3], matrix[1, :3])
            distance = FITTING.farthest**2 * np.ptp(points, axis=0).max()
            matrix[2, :3] = view / np.linalg.norm(view) / distance * matrix[2, 3]
        intrinsics, axes = rq(matrix[:, :3])
        signs = np.sign(np.diag(intrinsics))
        self._axes = signs[:, None] * axes  # left-handed behind a mirror
        intrinsics = intrinsics * signs
        place = np.linalg.solve(intrinsics, matrix[:, 3])
        upper = (intrinsics / intrinsics[2, 2])[np.triu_indices(3)][:5]
        self._unknowns = np.concatenate([upper, np.zeros(3), place, np.zeros(4)])

    def _parts(self, unknowns: Array) -> tuple[Array, Lens, Array, Array]:
        fx, skew, cx, fy, cy = unknowns[:5]
        lens = Lens((*unknowns[PINHOLE_UNKNOWNS:].tolist(), *(0,) * 12)[:12])
        axes = Rotation.from_rotvec(unknowns[5:8]).as_matrix() @ self._axes
        return np.array([[fx, skew, cx], [0, fy, cy], [0, 0, 1]]), lens, axes, unknowns[8:11]

    def _misses(self, unknowns: Array) -> Array:
        intrinsics, lens, axes, place = self._parts(unknowns)
        x, y, depth = (self._points @ axes.T + place).T
        seen = lens.polynomial(np.array([x, y]) / depth)
        return (homogeneous(seen.T) @ intrinsics[:2].T - self._pixels).ravel()

    def fit(self, count: int, kind: str) -> CameraFit:
        """Fit the first unknowns, from where the fit before left them."""
        result = least_squares(
            self._misses, self._unknowns[:count], x_scale="jac", max_nfev=FITTING.most_evaluations
        )
        self._unknowns[:count] = result.x
        intrinsics, lens, axes, place = self._parts(result.x)
        model = Pinhole(np.linalg.inv(intrinsics)[:2], lens, axes.T, self._middle - place @ axes)
        has_rays = np.isfinite(misses_of(model, self._points + self._middle, self._pixels)).all()
        error = _left_out(result.fun, result.jac) / np.sqrt(len(self._pixels))
        return CameraFit(model, kind, error if has_rays else np.inf)


def _bent(base: Pinhole, points: Array, pixels: Array, degrees: tuple[int, int]) -> CameraFit:
    """The pinhole, with the moves that bring its rays to their dots."""
    middle = pixels.mean(axis=0)
    centre, corner = base.lines(*(middle + np.array([[0, 0], [1, 0], [0, 1]])).T)
    axes = np.linalg.qr(corner).Q.T[[1, 2, 0]]
    axes[2] *= np.sign(axes[2] @ corner[:, 0])
    places = axes @ (points.T - centre)
    slopes = axes @ base.lines(*pixels.T)[1]
    gaps = np.nan_to_num(places[:2] - slopes[:2] / slopes[2] * places[2]).T

    box = np.array([pixels.min(axis=0), pixels.max(axis=0)])
    depths = np.array([places[2].min(), places[2].max()])
    sides = 2 * (places[2] - depths.mean()) / np.ptp(depths)
    moving, tilting = (terms_of(pixels.T, box, degree) for degree in degrees)
    terms = np.vstack([moving, tilting * sides]).T
    damped = np.vstack([terms, FITTING.ridge * np.eye(terms.shape[1])])
    factors = np.linalg.pinv(damped)[:, : len(gaps)] @ gaps
    tilts = np.pad(factors[len(moving) :], ((0, len(moving) - len(tilting)), (0, 0)))
    moves = np.array([(factors[: len(moving)] + side * tilts).T for side in (-1, 1)])

    model = BentPinhole(base, axes, depths, box, moves)
    error = _left_out(misses_of(model, points, pixels), damped) / np.sqrt(len(pixels))
    kind = f"two planes of degree {degrees[0]}"
    return CameraFit(model, kind, error if np.isfinite(error) else np.inf)
