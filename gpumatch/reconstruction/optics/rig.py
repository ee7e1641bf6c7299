"""The cameras as a reconstruction needs them: rays for peaks, and a quick projection for the
kernels.

That projection is a pinhole's matrix, with a polynomial in its numerator for all that a pinhole
lacks.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ...cameras.camera import Camera, model_of, pixels_or_nan, rays_or_nan
from ...checks import TINY, Array
from ...errors import GpumatchError
from ...matches import Matches
from ...rays import Rays
from ...vectors import dot, monomials, powers_up_to, unit
from ...volumes import Box
from .horizons import Horizons
from .ray_table import RayTable, node_places


@dataclass(frozen=True)
class RigParameters:
    """How the projection is fitted to a camera."""

    degrees: tuple[int, ...] = (1, 3, 5, 7)  # tried in turn; lens distortion has odd ones
    close_enough: float = 0.02  # px RMS, a third of a particle's own error
    points: int = 1500  # drawn at a time, more densely near the faces, where a polynomial swings
    draws: int = 20  # for a camera that sees little of the volume
    enough_points: int = 800  # several for each term of the highest degree
    fewest_points: int = 30
    beyond_volume: float = 1.02  # since a particle may be shaken a little way out
    beyond_image: float = 0.03  # of its sides, for the same
    ridge: float = 1e-8  # keeps the parts that a camera does not see to the pinhole's matrix
    probes: int = 1000  # places in the volume, which tell a share of it within about 1%
    least_depth_scale: float = 0.02  # of the sideways one, for cameras that tell hardly any depth


RIG = RigParameters()
LINEAR_POWERS = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 0))  # as a matrix's columns


class RayCorrection(Protocol):
    """What volume self-calibration gives."""

    def apply(self, rays: Rays) -> Rays:
        """The corrected rays, in the same rows."""


class Correspondences(NamedTuple):
    """Points in the volume that a camera sees."""

    points: Array  # (n, 3), in the kernels' units
    places: Array  # (n, 2), in its image
    stray: float  # how far its rays pass from their own points, as chords of curved ones do


@dataclass(frozen=True, eq=False)
class Projection:
    """The cameras, as the kernels' ``Space`` describes them."""

    maps: Array  # (cameras, map size) float32
    degree: int
    half: Array  # of the volume, in units of its half diagonal
    horizons: Horizons | None = None  # where bodies hide some particles


class Rig:
    """The cameras of a reconstruction, for images of the given (height, width).

    Kernels count from the volume's centre, in half diagonals.
    """

    def __init__(
        self,
        cameras: Sequence[Camera],
        shapes: Sequence[tuple[int, ...]],
        box: Box,
        correction: RayCorrection | None,
    ) -> None:
        self.cameras = cameras
        self.shapes = list(shapes)
        self.correction = correction
        self.centre = box.centre
        self.unit = float(np.linalg.norm(box.half))
        samples = [self._correspondences(label, box) for label in range(len(cameras))]
        matrices = [_pinhole_matrix(sample) for sample in samples]
        self.projection = _projection(samples, matrices, box.half / self.unit)
        self.table = RayTable.of(list(map(self._node_rays, range(len(cameras)))), self.shapes)
        self.shifts = np.zeros((len(cameras), 2))  # of the images, in this frame

        self._matrices = matrices
        self.probes = (
            np.random.default_rng(0).uniform(-1, 1, (RIG.probes, 3)) * box.half / self.unit
        )
        self.strays = np.array([sample.stray for sample in samples])

        # (cameras, 2, 3): pixels per unit of length, amid what each camera sees.
        slopes = np.array(
            [
                _slopes(matrix, sample.points.mean(axis=0))
                for matrix, sample in zip(matrices, samples)
            ]
        )
        slopes /= self.unit
        self.slopes = slopes
        self.pixel = np.sqrt(2 / np.square(slopes).sum(axis=(1, 2)))  # each camera's, as a length
        _, stretches, axes = np.linalg.svd(slopes.reshape(-1, 3))
        # Points times this are as far apart as their spots are, in RMS pixels.
        self.to_pixels = axes.T * stretches * self.unit / np.sqrt(len(cameras))
        # The length of one such pixel, in the direction that the cameras tell worst.
        weakest = stretches.min().clip(RIG.least_depth_scale / self.pixel.max())
        self.depth = float(np.sqrt(len(cameras)) / weakest)

    def _node_rays(self, label: int) -> Array:
        """(n, 6): a camera's corrected origins and directions at the table's nodes, or NaN."""
        camera = self.cameras[label]
        places = node_places(self.shapes[label]) + model_of(camera).first_pixel
        lines = np.hstack(rays_or_nan(camera, places))
        sound = ~np.isnan(lines[:, 0])
        if self.correction:
            rays = Rays(lines[sound, :3], lines[sound, 3:], np.full(sound.sum(), label))
            corrected = self.correction.apply(rays)
            lines[sound] = np.hstack([corrected.origins, corrected.directions])
        # A model's own origins may jump along the rays, from one pixel to the next.
        lines[:, :3] = _feet(self.centre, lines[:, :3], lines[:, 3:])
        return lines

    def shifted(self, shifts: Array) -> "Rig":
        """The rig for images that have moved by (cameras, 2) pixels."""
        moved = copy.copy(self)
        moved.shifts = shifts
        moved.table = self.table.shifted(shifts)
        maps = self.projection.maps.astype(float)
        powers = powers_up_to(self.projection.degree)
        linear = [powers.index(power) for power in LINEAR_POWERS]
        for camera_map, matrix, shift in zip(maps, self._matrices, shifts):
            gained = np.outer(shift, matrix[2])
            camera_map[: gained.size] += gained.ravel()
            camera_map[matrix.size :].reshape(-1, 2)[linear] += gained.T
        moved.projection = replace(self.projection, maps=maps.astype(np.float32))
        return moved

    def with_horizons(self, horizons: Horizons | None) -> "Rig":
        """The rig for a volume in which bodies hide some particles."""
        hindered = copy.copy(self)
        hindered.projection = replace(self.projection, horizons=horizons)
        return hindered

    def pixels(self, positions: Array) -> Array:
        """(n, cameras, 2): where the kernels draw (n, 3) positions."""
        terms = monomials(positions, self.projection.degree)
        maps = self.projection.maps.astype(float)
        scaled = np.einsum("nt,cta->nca", terms, maps[:, 12:].reshape(len(maps), -1, 2))
        depths = np.einsum("nj,cj->nc", positions, maps[:, 8:11]) + maps[:, 11]
        return np.where(depths[..., None] > 0, scaled / depths[..., None].clip(TINY), -1)

    def lines_of_sight(self) -> Array:
        """Each camera's unit direction of view. Only perspective tells its sign."""
        lines = unit(np.cross(self.slopes[:, 0], self.slopes[:, 1]))
        receding = dot(lines, np.array(self._matrices)[:, 2, :3])
        return np.where(receding[:, None] < 0, -lines, lines)

    def rough_pixels(self, positions: Array) -> Array:
        """(n, cameras, 2): where pinholes would see (n, 3) positions, or -1 behind them."""
        matrices = np.array(self._matrices)
        scaled = np.einsum("cij,nj->nci", matrices[..., :3], positions) + matrices[..., 3]
        depths = scaled[..., 2:]
        return np.where(depths > 0, scaled[..., :2] / depths.clip(TINY), -1)

    def disparities(self, rays: Rays, tuples: Matches) -> tuple[Array, Array]:
        """(n, 2 cameras) pixels from the points of tuples to their peaks, and (n, 2 cameras, 3)
        pixels per movement of a point. The tuples have all cameras of their rays.
        """
        points = (tuples.points - self.centre) / self.unit
        disparities = []
        slopes = []
        for label, rows in zip(tuples.cameras, tuples.rays.T):
            matrix = self._matrices[label]
            feet = _feet(tuples.points, rays.origins[rows], rays.directions[rows])
            slopes.append(_slopes(matrix, points))
            disparities.append(dot(slopes[-1], (feet - tuples.points)[:, None]) / self.unit)
        return np.hstack(disparities), np.hstack(slopes)

    def _correspondences(self, label: int, box: Box) -> Correspondences:
        """Random points, and their places under the correction."""
        camera = self.cameras[label]
        points, places = _seen_points(camera, self.shapes[label], box)
        origins, directions = rays_or_nan(camera, places + model_of(camera).first_pixel)
        sound = ~np.isnan(directions[:, 0])
        if sound.sum() < RIG.fewest_points:
            raise GpumatchError(
                f"camera {label} sees none of the volume, or too little of it: check the volume, "
                "and its units"
            )
        points = points[sound]
        rays = Rays(origins[sound], directions[sound], np.full(len(points), label))
        stray = 0.0
        if self.correction:  # that was learnt on the rays, so it is they that count
            corrected = self.correction.apply(rays)
            points = _feet(points, corrected.origins, corrected.directions)
        else:
            misses = _feet(points, rays.origins, rays.directions) - points
            stray = float(np.sqrt(dot(misses, misses).mean()))
        return Correspondences((points - self.centre) / self.unit, places[sound], stray)


def _seen_points(camera: Camera, shape: tuple[int, ...], box: Box) -> tuple[Array, Array]:
    """(n, 3) random points of a box that lie in a camera's image, and their (n, 2) places."""
    size = np.array(shape[::-1])
    random = np.random.default_rng(0)
    found = []
    for _ in range(RIG.draws):
        angles = np.pi * random.uniform(-1 / 2, 1 / 2, (RIG.points, 3))
        points = box.centre + box.half * np.sin(angles) * RIG.beyond_volume
        places = pixels_or_nan(camera, points) - model_of(camera).first_pixel
        inside = (places > -RIG.beyond_image * size) & (places < (1 + RIG.beyond_image) * size)
        found.append(np.hstack([points, places])[inside.all(axis=1)])
        if sum(map(len, found)) > RIG.enough_points:
            break
    points, places = np.hsplit(np.vstack(found), [3])
    return points, places


def _feet(points: Array, origins: Array, directions: Array) -> Array:
    """(n, 3): where each ray comes nearest to its point."""
    along = dot(points - origins, directions) / dot(directions, directions)
    return origins + directions * along[:, None]


def _pinhole_matrix(sample: Correspondences) -> Array:
    """The (3, 4) matrix that fits best, whose last row gives 1 amid the points."""
    middle = sample.points.mean(axis=0)
    centre = sample.places.mean(axis=0)
    scale = sample.places.std() or 1
    near = np.column_stack([sample.points - middle, np.ones(len(sample.points))])
    seen = (sample.places - centre) / scale
    for_u = [near, 0 * near, -seen[:, :1] * near[:, :3]]
    for_v = [0 * near, near, -seen[:, 1:] * near[:, :3]]
    entries, *_ = np.linalg.lstsq(np.block([for_u, for_v]), seen.T.ravel(), rcond=None)
    matrix = np.append(entries, 1).reshape(3, 4)
    matrix[:2] = scale * matrix[:2] + centre[:, None] * matrix[2]
    matrix[:, 3] -= matrix[:, :3] @ middle
    return matrix


def _slopes(matrix: Array, points: Array) -> Array:
    """(..., 2, 3): the derivatives of a pinhole's pixel at (..., 3) points."""
    scaled = (dot(matrix[:, :3], points[..., None, :]) + matrix[:, 3])[..., None]
    depths = scaled[..., 2:, :]
    return (matrix[:2, :3] - scaled[..., :2, :] * matrix[2, :3] / depths) / depths


def _projection(samples: list[Correspondences], matrices: list[Array], half: Array) -> Projection:
    """Fit the projection with the lowest degree that serves all cameras."""
    for degree in RIG.degrees:
        fits = [_numerators(sample, matrix, degree) for sample, matrix in zip(samples, matrices)]
        if max(error for _, error in fits) < RIG.close_enough:
            break
    maps = [np.append(matrix, factors) for matrix, (factors, _) in zip(matrices, fits)]
    return Projection(np.array(maps, np.float32), degree, half)


def _numerators(sample: Correspondences, matrix: Array, degree: int) -> tuple[Array, float]:
    """The (terms, 2) coefficients that the kernels take, and their RMS error in pixels."""
    powers = powers_up_to(degree)
    terms = monomials(sample.points, degree)
    scaled = np.column_stack([sample.points, np.ones(len(terms))]) @ matrix.T
    depths = scaled[:, 2:]
    beyond_pinhole = sample.places * depths - scaled[:, :2]
    factors = np.linalg.solve(
        terms.T @ terms + RIG.ridge * np.eye(len(powers)), terms.T @ beyond_pinhole
    )
    errors = (terms @ factors - beyond_pinhole) / depths
    for column, power in enumerate(LINEAR_POWERS):
        factors[powers.index(power)] += matrix[:2, column]
    return factors, float(np.sqrt(np.square(errors).sum(axis=1).mean()))
