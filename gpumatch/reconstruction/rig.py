"""The cameras as a reconstruction needs them: rays for peaks, and a quick projection for the kernels."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..calibration.correction import Correction
from ..cameras.camera import Camera
from ..checks import Array
from ..errors import GpumatchError
from ..rays import Rays, with_notes
from ..volumes import Box, dot
from .layout import Projection

DEGREES = (1, 3, 5, 7)
CLOSE_ENOUGH = 0.02  # px RMS, between a polynomial and the camera


def place_peaks(peaks: Array) -> tuple[Array, Array]:
    """Places in the image and heights, by a three-point Gaussian fit to rows of ``list_peaks``."""
    logs = np.log(np.maximum(peaks[:, 2:], 0.02 * peaks[:, 2:3]))
    before = logs[:, [1, 3]]
    after = logs[:, [2, 4]]
    offsets = 0.5 * (before - after) / np.minimum(before - 2 * logs[:, :1] + after, -1e-9)
    return peaks[:, :2] + offsets, np.exp(logs[:, 0] + (0.25 * (after - before) * offsets).sum(axis=1))


def rays_of(
    cameras: Sequence[Camera], places: Sequence[Array], sizes: Sequence[Array], frame: int | None = None
) -> Rays:
    """Peaks without a ray, as outside a calibration, are left out."""
    views = [camera._rays_or_nan(each + camera._first_pixel) for camera, each in zip(cameras, places)]
    kept = [~np.isnan(directions[:, 0]) for _, directions in views]
    views = [view if rows.all() else (view[0][rows], view[1][rows]) for view, rows in zip(views, kept)]
    rays = Rays.from_cameras(views, sizes=[each[rows] for each, rows in zip(sizes, kept)], frame=frame)
    return with_notes(rays, facing=all(camera._facing for camera in cameras))


class Rig:
    """For images of the given (height, width). Kernels count from the volume's centre, in half diagonals."""

    def __init__(
        self, cameras: Sequence[Camera], shapes: Sequence[tuple[int, ...]], box: Box, correction: Correction | None
    ) -> None:
        self.cameras = cameras
        self.shapes = list(shapes)
        self.correction = correction
        self.centre = box.centre
        self.unit = float(np.linalg.norm(box.half))
        samples = [self._sample(label, box) for label in range(len(cameras))]
        matrices = [_projective(points, pixels) for points, pixels, _ in samples]
        for degree in DEGREES:
            fits = [
                _polynomial(points, pixels, matrix, degree) for (points, pixels, _), matrix in zip(samples, matrices)
            ]
            if max(error for _, error in fits) < CLOSE_ENOUGH:
                break
        maps = np.array([np.append(matrix, factors) for matrix, (factors, _) in zip(matrices, fits)], np.float32)
        self.projection = Projection(maps, degree, box.half / self.unit)
        # (cameras, 2, 3): pixels per unit of length, amid what each camera sees.
        slopes = (
            np.array([_slopes(matrix, points.mean(axis=0)) for matrix, (points, *_) in zip(matrices, samples)])
            / self.unit
        )
        self.pixel = np.sqrt(2 / np.square(slopes).sum(axis=(1, 2)))  # each camera's, as a length
        self.strays = np.array([stray for *_, stray in samples])  # how far rays pass from their own points
        # Points times this are as far apart as their spots are, in RMS pixels.
        _, stretches, axes = np.linalg.svd(slopes.reshape(-1, 3))
        self.to_pixels = axes.T * stretches * self.unit / np.sqrt(len(cameras))
        self.depth = float(np.sqrt(len(cameras)) / stretches.min().clip(0.02 / self.pixel.max()))

    def _sample(self, label: int, box: Box) -> tuple[Array, Array, float]:
        """Points in the volume that the camera sees, their places in its image, and how far their rays stray."""
        camera = self.cameras[label]
        size = np.array(self.shapes[label][::-1])
        random = np.random.default_rng(0)
        found = []
        for _ in range(20):
            points = box.centre + box.half * np.sin(np.pi * random.uniform(-0.5, 0.5, (1500, 3))) * 1.02
            places = camera._pixels_or_nan(points) - camera._first_pixel
            found.append(np.hstack([points, places])[((places > -0.03 * size) & (places < 1.03 * size)).all(axis=1)])
            if sum(map(len, found)) > 800:
                break
        points, places = np.hsplit(np.vstack(found), [3])
        origins, directions = camera._rays_or_nan(places + camera._first_pixel)
        sound = ~np.isnan(directions[:, 0])
        if sound.sum() < 30:
            raise GpumatchError(
                f"camera {label} sees none of the volume, or too little of it: check the volume, and its units"
            )
        points = points[sound]
        places = places[sound]
        origins = origins[sound]
        directions = directions[sound]
        if self.correction:  # that was learnt on the rays, so it is they that count
            origins, directions = self.correction._move(label, origins, directions)
        feet = origins + directions * (dot(points - origins, directions) / dot(directions, directions))[:, None]
        stray = 0.0 if self.correction else float(np.sqrt(np.square(feet - points).sum(axis=1).mean()))
        return ((feet if self.correction else points) - self.centre) / self.unit, places, stray

    def rays(self, places: Sequence[Array], sizes: Sequence[Array]) -> Rays:
        rays = rays_of(self.cameras, places, sizes)
        return self.correction.apply(rays) if self.correction else rays


def _projective(points: Array, pixels: Array) -> Array:
    """The (3, 4) matrix that fits best, whose last row gives 1 amid the points."""
    middle = points.mean(axis=0)
    centre = pixels.mean(axis=0)
    scale = pixels.std() or 1
    near = np.column_stack([points - middle, np.ones(len(points))])
    seen = (pixels - centre) / scale
    equations = np.block([[near, 0 * near, -seen[:, :1] * near[:, :3]], [0 * near, near, -seen[:, 1:] * near[:, :3]]])
    matrix = np.append(np.linalg.lstsq(equations, seen.T.ravel(), rcond=None)[0], 1).reshape(3, 4)
    matrix[:2] = scale * matrix[:2] + centre[:, None] * matrix[2]
    matrix[:, 3] -= matrix[:, :3] @ middle
    return matrix


def _slopes(matrix: Array, point: Array) -> Array:
    *scaled, depth = matrix @ np.append(point, 1)
    return (matrix[:2, :3] - np.outer(scaled, matrix[2, :3]) / depth) / depth


def _polynomial(points: Array, pixels: Array, matrix: Array, degree: int) -> tuple[Array, float]:
    """The coefficients that kernels/particles.cu takes, and their RMS error. Unseen parts keep to the matrix."""
    powers = [each for each in itertools.product(range(degree + 1), repeat=3) if sum(each) <= degree]
    scaled = np.column_stack([points, np.ones(len(points))]) @ matrix.T
    raised = points[:, :, None] ** np.arange(degree + 1)
    terms = np.column_stack([raised[:, 0, a] * raised[:, 1, b] * raised[:, 2, c] for a, b, c in powers])
    rest = pixels * scaled[:, 2:] - scaled[:, :2]
    factors = np.linalg.solve(terms.T @ terms + 1e-8 * np.eye(len(powers)), terms.T @ rest)
    error = float(np.sqrt(np.square((terms @ factors - rest) / scaled[:, 2:]).sum(axis=1).mean()))
    for column, power in enumerate([(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 0)]):
        factors[powers.index(power)] += matrix[:2, column]
    return factors, error
