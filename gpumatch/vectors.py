"""Arithmetic on rows of 3D vectors."""

import numpy as np

from .checks import Array


def dot(a: Array, b: Array) -> Array:
    """Row-wise products, summed in a fixed order so that no row depends on its neighbours."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def unit(vectors: Array) -> Array:
    """Rows of length 1. They are scaled first, so that no square overflows."""
    scaled = vectors / np.abs(vectors).max(axis=-1, keepdims=True)
    return scaled / np.sqrt(dot(scaled, scaled))[..., None]


def axes_across(direction: Array) -> Array:
    """(3, 3): orthonormal rows, of which the last is along ``direction``."""
    ahead = direction / np.linalg.norm(direction)
    right = np.cross(ahead, np.eye(3)[np.abs(ahead).argmin()])
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(ahead, right), ahead])


def principal_axis(vectors: Array) -> Array:
    """The unit vector, of either sign, along which (n, 3) vectors reach farthest."""
    return np.linalg.eigh(vectors.T @ vectors).eigenvectors[:, 2]


def morton_codes(cells: Array) -> Array:
    """(n,): the bits of (n, 3) cell numbers below 1024, interleaved so that neighbours sort
    together.
    """
    codes = np.zeros(len(cells), np.int64)
    for bit in range(10):
        for axis in range(3):
            codes |= (cells[:, axis] >> bit & 1) << (3 * bit + axis)
    return codes


def sample_step(count: int, most: int) -> int:
    """The step of a slice that takes at most ``most`` of ``count`` rows, evenly."""
    return count // most + 1
