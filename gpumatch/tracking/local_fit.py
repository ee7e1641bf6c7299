"""Fits the vectors that a place's neighbours have, as an affine function of place.

The fit is robust, so that some neighbours may be linked wrongly, or move otherwise. Its residuals,
widened by its leverage, tell how far off its value at the place will be.
"""

import numpy as np

from ..checks import Array
from .backends import numpy_local_fit as reference
from .backends.launcher import Out, run

FIT_WORK = 40  # light items that a place is worth


def fit_locally(
    places: Array, neighbours: Array, points: Array, vectors: Array, least_width: float
) -> tuple[Array, Array]:
    """The (n, 3) vectors at some places, and the (n, 3, 3) matrices that whiten their errors.

    ``neighbours`` has (n, k) rows of the (m, 3) points and vectors. A row of -1 or a vector of NaN
    is left out. Both results are zero where too few are left.
    """
    fitted, whitening = run(
        reference.fit_locally,
        FIT_WORK * len(places),
        places=np.ascontiguousarray(places, float),
        count=len(places),
        neighbours=neighbours,
        wanted=neighbours.shape[1],
        points=points,
        vectors=vectors,
        least_variance=float(least_width) ** 2,
        kept=Out(neighbours.shape, "int32", is_scratch=True),
        weights=Out(neighbours.shape, is_scratch=True),
        fitted=Out((len(places), 3)),
        whitening=Out((len(places), 3, 3)),
    )
    return fitted, whitening
