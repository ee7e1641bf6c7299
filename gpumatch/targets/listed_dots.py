"""Labels the dots of a body from a list of them, starting at a few marks."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..checks import Array
from ..errors import GpumatchError
from .dots import BlobList, find_blobs, measure
from .fitting import is_flat
from .photograph import LabelledView, Photograph
from .projective import are_inliers, fit_matrix, homogeneous, projected


@dataclass(frozen=True)
class GatheringParameters:
    """A first camera comes from the marks, and gathers dots, which give a better one."""

    fewest_marks: int = 4
    fewest_dots: int = 12
    least_share: float = 1 / 3  # of the dots in view, which must be found
    distances: tuple[float, ...] = (2, 6, 20)  # the body's sizes, from which first cameras look
    tilt: float = 0.5  # radians, by which they look at marks that lie in a plane
    gate: float = 0.3  # of the distance between dots in the image
    like_radii: float = 2  # the ratio of two dots' radii, at most
    faintest: float = 0.05  # of the marked dots' strength
    rounds: int = 6


GATHERING = GatheringParameters()


def label_body(photograph: Photograph, points: Array, marks: Array) -> LabelledView:
    """``marks`` has rows of column, row, x, y and z."""
    marks = marks[(marks[:, :2] >= 0).all(axis=1)]  # MyPTV saves a dot without a click at -1
    if len(marks) < GATHERING.fewest_marks:
        raise GpumatchError(
            f"{photograph.name}: the labels of a body's dots are ambiguous. Give marks: the pixels "
            f"and the places of {GATHERING.fewest_marks} dots or more, far apart, for each camera"
        )
    image = photograph.read()
    size = image.shape[1], image.shape[0]
    both = find_blobs(image)
    trials = []
    for matrix in _first_cameras(marks[:, 2:], marks[:, :2], size):
        gate = GATHERING.gate * _spacings(projected(matrix, points))
        blobs = _like_the_marked(both, marks[:, :2], float(np.median(gate)))
        trials.append((blobs, *_gather(matrix, points, blobs, size)))
    blobs, labels, chosen, in_view = max(trials, key=lambda each: len(each[1]))
    centres = measure(image, blobs, chosen).centres
    is_whole = np.isfinite(centres[:, 0])
    if is_whole.sum() < max(GATHERING.fewest_dots, GATHERING.least_share * in_view):
        raise GpumatchError(
            f"{photograph.name}: only {is_whole.sum()} of the {len(points)} dots were found where "
            "the marks put them; check the marks and the list"
        )
    return LabelledView(photograph, size, points[labels[is_whole]], centres[is_whole])


def _spacings(pixels: Array) -> Array:
    return KDTree(pixels).query(pixels, [2])[0][:, 0]


def _like_the_marked(both: list[BlobList], pixels: Array, gate: float) -> BlobList:
    """The blobs that have the polarity and about the size of those at the marks."""
    found = []
    for blobs in both:
        near = KDTree(blobs.places).query_ball_point(pixels, gate)
        marked = np.array([min(each) for each in near if each], int)
        found.append((blobs.strengths[marked].sum(), blobs, marked))
    _, blobs, marked = max(found, key=lambda each: each[0])
    is_like = np.zeros(len(blobs.radii), bool)
    if len(marked):
        ratios = blobs.radii / np.median(blobs.radii[marked])
        is_like = np.maximum(ratios, 1 / ratios) < GATHERING.like_radii
        is_like &= blobs.strengths > GATHERING.faintest * np.median(blobs.strengths[marked])
    return BlobList(blobs.polarity, *(each[is_like] for each in blobs[1:]))


def _first_cameras(points: Array, pixels: Array, size: tuple[int, int]) -> Iterator[Array]:
    """The (3, 4) matrices of plain pinholes that fit the marks, from several starts."""
    middle = points.mean(axis=0)
    offsets = points - middle
    centre = (np.array(size) - 1) / 2
    affine = np.linalg.lstsq(homogeneous(offsets), pixels - centre, rcond=1e-6)[0]
    scale = np.linalg.norm(affine[:3], 2)
    right, down = affine[:3].T / scale
    upright = Rotation.from_matrix([right, down, np.cross(right, down)])
    tilts = np.vstack([np.zeros(3), *[GATHERING.tilt * np.eye(3)[:2] * each for each in (1, -1)]])

    def matrix_of(unknowns: Array) -> Array:
        """From a turn, the middle's pixel, the scale there, and the inverse of the distance."""
        axes = (Rotation.from_rotvec(unknowns[:3]) * upright).as_matrix()
        rows = np.column_stack([axes * unknowns[[5, 5, 6], None], [*unknowns[3:5], 1]])
        rows[:2] += np.outer(centre, rows[2])
        rows[:, 3] -= rows[:, :3] @ middle
        return rows

    for distance, tilt in itertools.product(GATHERING.distances, tilts):
        start = [*tilt, *affine[3], scale, 1 / (distance * np.ptp(points, axis=0).max())]
        fit = least_squares(
            lambda unknowns: (projected(matrix_of(unknowns), points) - pixels).ravel(),
            start,
            x_scale="jac",
            max_nfev=30,
        )
        yield matrix_of(fit.x)


def _gather(
    matrix: Array, points: Array, blobs: BlobList, size: tuple[int, int]
) -> tuple[Array, Array, int]:
    """The rows of the points that are found, their blobs, and how many points are in view."""
    tree = KDTree(blobs.places)
    for _ in range(GATHERING.rounds):
        expected = projected(matrix, points)
        near = tree.query_ball_point(expected, GATHERING.gate * _spacings(expected))
        labels = np.flatnonzero([bool(each) for each in near])
        chosen = np.array([min(near[each]) for each in labels], int)  # the strongest
        if len(labels):
            fits = are_inliers(blobs.places[chosen] - expected[labels])
            labels, chosen = labels[fits], chosen[fits]
        if len(set(chosen)) < GATHERING.fewest_dots:
            return labels[:0], chosen[:0], 0
        if is_flat(points[labels]):  # then they would not fix a camera
            break
        matrix = fit_matrix(points[labels], blobs.places[chosen])
    return labels, chosen, int(((expected >= 0) & (expected < size)).all(axis=1).sum())
