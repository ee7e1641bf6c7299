"""The paper's baseline: take a ray of the first camera, and add the best ray of each other camera
in turn.

Arrays hold many frames at once, as (frames, cameras, particles, ...). Nothing is missed or
spurious.
"""

import numpy as np

from gpumatch.checks import Array


def _terms(origins: Array, directions: Array) -> Array:
    """Each ray's squared distance to a point p, as a 4x4 form in (p, 1).

    Sums of them describe tuples.
    """
    projectors = np.eye(3) - directions[..., :, None] * directions[..., None, :]
    half = np.concatenate([projectors, -projectors @ origins[..., None]], axis=-1)
    return half.swapaxes(-1, -2) @ half


def _one_pass(terms: Array) -> tuple[Array, Array]:
    """For every ray of the first camera in turn: its partners (frames, cameras, particles), and
    their error.
    """
    frames, cameras, count = terms.shape[:3]
    each = np.arange(frames)
    used = np.zeros((frames, cameras, count), bool)
    partners = np.empty((frames, cameras, count), int)
    errors = np.empty((frames, count))
    for first in range(count):
        total = terms[:, 0, first]
        partners[:, 0, first] = first
        for camera in range(1, cameras):
            trials = total[:, None] + terms[:, camera]
            squares = np.where(
                used[:, camera], np.inf, np.linalg.det(trials) / np.linalg.det(trials[..., :3, :3])
            )
            partners[:, camera, first] = best = squares.argmin(axis=1)
            used[each, camera, best] = True
            total = trials[each, best]
            errors[:, first] = squares[each, best]
    return partners, errors


def share_found(origins: Array, directions: Array, particles: Array, keep: int) -> float:
    """Each pass keeps its ``keep`` best matches, and the other rays are shuffled for the next."""
    terms = _terms(origins, directions)
    random = np.random.default_rng(0)
    right = 0
    total = particles[:, 0].size
    while particles.size:
        partners, errors = _one_pass(terms)
        ranked = np.take_along_axis(partners, errors.argsort(axis=1)[:, None], axis=2)
        kept = np.take_along_axis(particles, ranked[..., :keep], axis=2)
        right += int((kept == kept[:, :1]).all(axis=1).sum())
        rest = random.permuted(ranked[..., keep:], axis=2)
        particles = np.take_along_axis(particles, rest, 2)
        terms = np.take_along_axis(terms, rest[..., None, None], 2)
    return right / total
