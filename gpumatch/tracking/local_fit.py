"""Fits the vectors that a place's neighbours have, as an affine function of place.

The fit is robust, so that some neighbours may be linked wrongly, or move otherwise. Its residuals,
widened by its leverage, tell how far off its value at the place will be.
"""

from dataclasses import astuple, dataclass

import numpy as np

from ..checks import Array
from ..devices import host_library


@dataclass(frozen=True)
class LocalFitParameters:
    """As ``FitSettings`` in kernels/host/neighbours.cpp."""

    fewest: float = 4  # neighbours, below which their scatter tells nothing
    fewest_for_slopes: float = 8  # twice the affine function's terms
    ridge: float = 1e-3  # on the slopes, for neighbours that lie in a plane
    steps: float = 3  # of reweighting, from a start at the median
    freedom: float = 4  # of Student's distribution of the residuals
    round_weight: float = 10  # so many residuals' worth of a sphere, which steadies their shape


LOCAL_FIT = LocalFitParameters()


def fit_locally(
    places: Array, neighbours: Array, points: Array, vectors: Array, least_width: float
) -> tuple[Array, Array]:
    """The (n, 3) vectors at some places, and the (n, 3, 3) matrices that whiten their errors.

    ``neighbours`` has (n, k) rows of the (m, 3) points and vectors. A row of -1 or a vector of NaN
    is left out. Both results are zero where too few are left.
    """
    fitted = np.zeros((len(places), 3))
    whitening = np.zeros((len(places), 3, 3))
    host_library.call(
        "fit_locally",
        np.ascontiguousarray(places, float),
        len(places),
        np.ascontiguousarray(neighbours, np.int64),
        neighbours.shape[1],
        np.ascontiguousarray(points, float),
        np.ascontiguousarray(vectors, float),
        np.array(astuple(LOCAL_FIT), float),
        float(least_width) ** 2,
        fitted,
        whitening,
    )
    return fitted, whitening
