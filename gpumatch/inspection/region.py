"""The region that the cameras share, from their rays alone."""

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..volumes import dot

RAYS, POINTS = 600, 12_000  # sampled per camera, and in space


def shared_region(bundles: list[tuple[Array, Array]], needed: int) -> Array:
    """(3, 2): a box around the places that lie among the rays of at least ``needed`` cameras.

    ``bundles`` holds each camera's origins and unit directions.
    """
    random = np.random.default_rng(0)
    picks = [random.permutation(len(origins))[:RAYS] for origins, _ in bundles]
    bundles = [(origins[pick], directions[pick]) for (origins, directions), pick in zip(bundles, picks)]
    origins, directions = (np.vstack(parts) for parts in zip(*bundles))
    projectors = np.eye(3) - directions[:, :, None] * directions[:, None, :]
    centre = np.linalg.lstsq(projectors.sum(axis=0), np.einsum("nij,nj->i", projectors, origins))[0]
    feet = [o - centre - dot(o - centre, d)[:, None] * d for o, d in bundles]
    radius = max(np.quantile(np.linalg.norm(each, axis=1), 0.99) for each in feet)
    radius = max(radius, 1e-3 * np.linalg.norm(origins - centre, axis=1).mean(), 1e-30)
    # Among n rays spread over a disc, few gaps are wider than 2.5 radius / sqrt(n).
    gaps = [radius * min(2.5 / np.sqrt(len(each)), 0.5) for each in feet]

    box = np.array([[-1.5, 1.5]] * 3) * radius
    for _ in range(4):
        points = random.uniform(box[:, 0], box[:, 1], (POINTS, 3))
        seen = sum(_distances(points, f, d) < gap for f, (_, d), gap in zip(feet, bundles, gaps))
        inside = points[seen >= needed]
        if not len(inside):
            raise GpumatchError(f"no place is seen by {needed} cameras: check the calibration, and the rays' units")
        step = np.diff(box) / np.cbrt(POINTS)
        found = np.column_stack([inside.min(axis=0), inside.max(axis=0)]) + step * [-1, 1]
        touches = (found - box) * [-1, 1] > 0
        if not touches.any():
            break
        box = found + touches * np.diff(box) * [-0.4, 0.4]
    return found + centre[:, None]


def _distances(points: Array, feet: Array, directions: Array) -> Array:
    """From each point to the nearest line."""
    squares = dot(feet, feet) - 2 * points @ feet.T - (points @ directions.T) ** 2
    return np.sqrt(np.maximum(squares.min(axis=1) + dot(points, points), 0))
