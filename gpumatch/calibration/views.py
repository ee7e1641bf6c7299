"""How a camera's rays are described and moved, whatever its model.

A ray is known by its *place*, where it crosses a plane that faces the camera, and by its slope. A
correction moves the place by a cubic of it, and changes the slope by a linear function of it.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import axes_across, principal_axis, product_on_one_thread

SHIFTS = 10  # the cubic's terms
TERMS = 13  # those, and the tilt's three


@dataclass(frozen=True)
class ViewParameters:
    """The extent of a view."""

    outliers: float = 0.002  # the share of the rays, at each side, that lie beyond its bounds
    margin: float = 1.1  # on those bounds; farther out, a cubic would swing wildly
    least_radius: float = 1e-6  # of the distance to the camera, for rays that all coincide
    smallest_radius: float = 1e-90  # as a length, so that its square is still no zero
    least_cosine: float = 0.05  # with the normal; it bounds the slope of a ray along the plane


VIEWS = ViewParameters()


@dataclass(frozen=True, eq=False)
class View:
    """The plane on which one camera's rays have their places."""

    origin: Array  # on the plane, amid the rays
    axes: Array  # (3, 3): two rows in the plane, and its normal
    radius: float  # about half of the width that the rays cover there
    bounds: Array  # (2, 2): the lowest and the highest place at which the correction still varies

    @classmethod
    def of(cls, origins: Array, directions: Array, centre: Array) -> "View":
        """The view of (n, 3) rays with unit directions, on a plane through ``centre``."""
        axis = principal_axis(directions)
        axes = axes_across(axis * np.sign(axis[np.abs(axis).argmax()]))
        places, _ = cls(centre, axes, 1, np.empty(0)).describe(origins, directions)
        low, middle, high = np.quantile(places, [VIEWS.outliers, 1 / 2, 1 - VIEWS.outliers], axis=0)
        radius = max(
            2 * float(np.median(np.abs(places - middle))),
            VIEWS.least_radius * float(np.abs(origins - centre).max()),
            VIEWS.smallest_radius,
        )
        bounds = VIEWS.margin * (np.array([low, high]) - middle)
        return cls(centre + middle @ axes[:2], axes, radius, bounds)

    def describe(self, origins: Array, directions: Array) -> tuple[Array, Array]:
        """(n, 2) places and slopes."""
        offsets = (origins - self.origin) @ self.axes.T
        along = directions @ self.axes.T
        least = VIEWS.least_cosine * np.abs(along).max(axis=1, initial=0)
        speeds = np.copysign(np.maximum(np.abs(along[:, 2]), least), along[:, 2])
        slopes = along[:, :2] / speeds[:, None]
        return offsets[:, :2] - slopes * offsets[:, 2:], slopes

    def terms(self, places: Array, depths: Array | float) -> Array:
        """(n, TERMS): what the coefficients multiply, to give a ray's sideways movement
        at a depth.
        """
        a, b = np.ascontiguousarray(places.clip(*self.bounds).T) / self.radius
        one = np.ones(len(a))
        z = depths / self.radius
        aa = a * a
        bb = b * b
        shifts = [one, a, b, aa, a * b, bb, aa * a, aa * b, a * bb, bb * b]
        tilts = [one * z, a * z, b * z]
        return np.array([*shifts, *tilts]).T

    def correct(
        self, coefficients: Array, origins: Array, directions: Array
    ) -> tuple[Array, Array]:
        """The moved rays, for coefficients (2, TERMS). Each origin keeps its depth."""
        places, _ = self.describe(origins, directions)
        terms = self.terms(places, 1)
        moves = coefficients.T @ self.axes[:2]
        shifts = np.einsum("nt,tx->nx", terms[:, :SHIFTS], moves[:SHIFTS])
        tilts = np.einsum("nt,tx->nx", terms[:, SHIFTS:], moves[SHIFTS:])
        depths = (origins - self.origin) @ self.axes[2]
        speeds = directions @ self.axes[2]
        return origins + shifts + tilts * depths[:, None], directions + tilts * speeds[:, None]


class MovableRays:
    """One camera's rays, with what any correction of them needs. ``View.correct`` does the same
    once, in a way that gives each ray the same bits among any others.
    """

    def __init__(self, view: View, origins: Array, directions: Array) -> None:
        self._axes = view.axes[:2]
        self._origins = origins
        self._directions = directions
        places, _ = view.describe(origins, directions)
        self._of_origins = np.ascontiguousarray(
            view.terms(places, (origins - view.origin) @ view.axes[2])
        )
        self._of_directions = view.terms(places, directions @ view.axes[2])[:, SHIFTS:].copy()

    def corrected(self, coefficients: Array) -> tuple[Array, Array]:
        """The (n, 3) origins and directions, for coefficients (2, TERMS)."""
        moves = coefficients.T @ self._axes
        return (
            self._origins + product_on_one_thread(self._of_origins, moves),
            self._directions + product_on_one_thread(self._of_directions, moves[SHIFTS:]),
        )
