"""Arithmetic on rows of 3D vectors."""

import itertools
from functools import cache

import numpy as np

from .checks import Array

BLAS_PIECE = 240_000  # multiplications, which is under the size at which OpenBLAS starts threads


def dot(a: Array, b: Array) -> Array:
    """Row-wise products, summed in a fixed order so that no row depends on its neighbours."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def lengths_of(vectors: Array) -> Array:
    """The lengths of (..., 3) vectors."""
    return np.sqrt(dot(vectors, vectors))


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


@cache
def powers_up_to(degree: int) -> tuple[tuple[int, ...], ...]:
    """The exponents of x, y and z in each monomial, in the order that the kernels take."""
    every = itertools.product(range(degree + 1), repeat=3)
    return tuple(each for each in every if sum(each) <= degree)


def raised_to(points: Array, degree: int) -> Array:
    """(degree + 1, 3, n): the powers of the coordinates of (n, 3) points."""
    raised = np.ones((degree + 1, 3, len(points)))
    for power in range(degree):
        raised[power + 1] = raised[power] * points.T
    return raised


def monomials(points: Array, degree: int) -> Array:
    """(n, terms): those of ``powers_up_to``, at (n, 3) points."""
    raised = raised_to(points, degree)
    a, b, c = np.transpose(powers_up_to(degree))
    return (raised[a, 0] * raised[b, 1] * raised[c, 2]).T


def product_on_one_thread(left: Array, right: Array) -> Array:
    """``left @ right`` for matrices with one long side, in pieces that BLAS does not share out.

    Its threads would go on spinning on the kernels' cores, and their number would change the bits.
    """
    piece = max(1, BLAS_PIECE // max(1, min(left.shape) * right.shape[1]))
    if len(left) > len(right):
        return np.vstack([left[at : at + piece] @ right for at in range(0, len(left), piece)])
    total = np.zeros((len(left), right.shape[1]))
    for at in range(0, len(right), piece):
        total += left[:, at : at + piece] @ right[at : at + piece]
    return total
