"""How a camera's rays are described and moved, whatever its model.

A ray is known by its *place*, where it crosses a plane that faces the camera, and by its slope. A correction moves
the place by a cubic of it, and changes the slope by a linear function of it.
"""

from dataclasses import dataclass

import numpy as np

from ..cameras.camera import axes_across
from ..checks import Array

SHIFTS = 10
TERMS = 13  # the cubic's terms, and those with the tilt's
LEAST_COSINE = 0.05


@dataclass(frozen=True, eq=False)
class View:
    origin: Array  # on the plane, amid the rays
    axes: Array  # (3, 3): two rows in the plane, and its normal
    radius: float  # about half of the width that the rays cover there
    bounds: Array  # (2, 2): the lowest and the highest place at which the correction still varies

    @classmethod
    def of(cls, origins: Array, directions: Array, centre: Array) -> "View":
        axis = np.linalg.eigh(directions.T @ directions)[1][:, 2]
        axes = axes_across(axis * np.sign(axis[np.abs(axis).argmax()]))
        places = cls(centre, axes, 1, np.empty(0)).describe(origins, directions)[0]
        low, middle, high = np.quantile(places, [0.002, 0.5, 0.998], axis=0)
        radius = max(2 * float(np.median(np.abs(places - middle))), 1e-6 * float(np.abs(origins - centre).max()), 1e-90)
        return cls(centre + middle @ axes[:2], axes, radius, 1.1 * (np.array([low, high]) - middle))

    def describe(self, origins: Array, directions: Array) -> tuple[Array, Array]:
        """(n, 2) places and slopes."""
        offsets = (origins - self.origin) @ self.axes.T
        along = directions @ self.axes.T
        least = LEAST_COSINE * np.abs(along).max(axis=1, initial=0)
        slopes = along[:, :2] / np.copysign(np.maximum(np.abs(along[:, 2]), least), along[:, 2])[:, None]
        return offsets[:, :2] - slopes * offsets[:, 2:], slopes

    def terms(self, places: Array, depths: Array | float) -> Array:
        """(n, TERMS): what the coefficients multiply, to give a ray's sideways movement at a depth."""
        a, b = np.ascontiguousarray(places.clip(*self.bounds).T) / self.radius
        one = np.ones(len(a))
        z = depths / self.radius
        aa = a * a
        bb = b * b
        return np.array([one, a, b, aa, a * b, bb, aa * a, aa * b, a * bb, bb * b, one * z, a * z, b * z]).T

    def correct(self, coefficients: Array, origins: Array, directions: Array) -> tuple[Array, Array]:
        """The moved rays, for coefficients (2, TERMS). Each origin keeps its depth."""
        terms = self.terms(self.describe(origins, directions)[0], 1.0)
        moves = coefficients.T @ self.axes[:2]
        shifts = np.einsum("nt,tx->nx", terms[:, :SHIFTS], moves[:SHIFTS])
        tilts = np.einsum("nt,tx->nx", terms[:, SHIFTS:], moves[SHIFTS:])
        depths = (origins - self.origin) @ self.axes[2]
        speeds = directions @ self.axes[2]
        return origins + shifts + tilts * depths[:, None], directions + tilts * speeds[:, None]
