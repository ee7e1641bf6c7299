"""Both rules from their definitions, with nothing of gpumatch's but the input arrays."""

import itertools
from collections import defaultdict

import numpy as np


def lines(rays):
    directions = rays.directions / np.abs(rays.directions).max(axis=1, keepdims=True)
    return rays.origins, directions / np.linalg.norm(directions, axis=1, keepdims=True)


def fit(origins, directions, weights=None):
    """For tuples (m, k, 3): the points, NaN for parallel rays, and the distances to their rays."""
    shift = origins[:, 0]
    projectors = np.eye(3) - directions[..., :, None] * directions[..., None, :]
    if weights is not None:
        projectors = projectors * weights[..., None, None]
    matrices = projectors.sum(axis=1)
    parallel = np.linalg.det(matrices) <= 1e-12
    matrices[parallel] = np.eye(3)
    targets = np.einsum("mkij,mkj->mi", projectors, origins - shift[:, None])
    points = np.linalg.solve(matrices, targets[..., None])[..., 0]
    points[parallel] = np.nan
    distances = np.linalg.norm(
        np.cross(points[:, None] + (shift[:, None] - origins), directions), axis=2
    )
    return points + shift, distances


def in_box(volume):
    low, high = np.asarray(volume, float).T
    return lambda rows, point: (low <= point).all() and (point <= high).all()


def fitted(rays, tuples, tolerance=np.inf, max_error=np.inf):
    """(rows, point, error) of the tuples that pass. The tolerance may be one per ray."""
    origins, directions = lines(rays)
    weights = (tolerance.min() / tolerance) ** 2 if np.ndim(tolerance) else np.ones(len(rays))
    tolerance = np.broadcast_to(tolerance, len(rays))
    for _, same_size in itertools.groupby(sorted(tuples, key=len), key=len):
        rows = np.array(list(same_size))
        points, distances = fit(origins[rows], directions[rows], weights[rows])
        errors = np.sqrt((weights[rows] * distances**2).mean(axis=1))
        for i in np.flatnonzero((distances <= tolerance[rows]).all(axis=1) & (errors < max_error)):
            yield tuple(rows[i].tolist()), points[i], errors[i]


def tolerance_candidates(rays, allowed, tolerance, min_cameras):
    """Every set of rays that are pairwise near is fitted.

    Pairs farther apart cannot share a point.
    """
    origins, directions = lines(rays)
    normals = np.cross(directions[:, None], directions[None])
    sines = np.linalg.norm(normals, axis=2)
    gaps = np.abs(((origins[:, None] - origins[None]) * normals).sum(axis=2))
    near = (rays.cameras[:, None] < rays.cameras[None]) & (
        (gaps <= 2.01 * np.max(tolerance) * sines) | (sines < 1e-5)
    )
    later = [set(np.flatnonzero(row).tolist()) for row in near]

    def extend(rows, options):
        if len(rows) >= min_cameras:
            yield rows
        if len(rows) + len(options) >= min_cameras:
            for row in options:
                yield from extend((*rows, row), options & later[row])

    tuples = extend((), set(range(len(rays))))
    return [each for each in fitted(rays, tuples, tolerance) if allowed(each[0], each[1])]


def shared_voxel_tuples(rays, volume, divisions, offsets, min_cameras, stops=None):
    """The distinct tuples and the count of visits, from testing every ray against every voxel."""
    low, high = np.asarray(volume, float).T
    cells = np.array(list(np.ndindex(*divisions)))
    lower = low + cells * (high - low) / divisions
    upper = low + (cells + 1) * (high - low) / divisions
    voxels = defaultdict(lambda: defaultdict(set))
    for row, (origin, direction) in enumerate(zip(*lines(rays))):
        a = (lower - origin) / direction
        b = (upper - origin) / direction
        leave = np.minimum(np.maximum(a, b).min(axis=1), np.inf if stops is None else stops[row])
        crossed = cells[np.minimum(a, b).max(axis=1) < leave]
        for voxel in (crossed[:, None] + np.array([(0, 0, 0), *offsets])).reshape(-1, 3).tolist():
            voxels[tuple(voxel)][rays.cameras[row]].add(row)
    tuples = set()
    for seen in voxels.values():
        if len(seen) >= min_cameras:
            tuples.update(itertools.product(*(seen[camera] for camera in sorted(seen))))
    return tuples, sum(len(rows) for seen in voxels.values() for rows in seen.values())


def best_first(candidate):
    return -len(candidate[0]), candidate[2]


def select(candidates, quota=1, min_separation=0, meet_once=True, key=best_first):
    accepted = []
    served = defaultdict(list)
    for rows, point, error in sorted(candidates, key=key):
        others = [other for row in rows for other in served[row]]
        if any(len(served[row]) >= quota for row in rows):
            continue
        if any(np.linalg.norm(point - other[1]) < min_separation for other in others):
            continue
        if meet_once and any(len(set(rows) & set(other[0])) > 1 for other in others):
            continue
        accepted.append((rows, point, error))
        for row in rows:
            served[row].append(accepted[-1])
    return accepted


def assert_same(matches, expected, scale=1.0, in_order=True):
    got = [tuple(row for row in rows if row >= 0) for rows in matches.rays.tolist()]
    order = list(range(len(got)))
    if not in_order:
        order = sorted(order, key=got.__getitem__)
        expected = sorted(expected, key=lambda each: each[0])
    assert [got[i] for i in order] == [rows for rows, _, _ in expected]
    points = np.reshape([point for _, point, _ in expected], (-1, 3))
    np.testing.assert_allclose(matches.points[order], points, rtol=1e-14, atol=1e-7 * scale)
    np.testing.assert_allclose(
        matches.errors[order], [error for _, _, error in expected], atol=1e-7 * scale
    )
