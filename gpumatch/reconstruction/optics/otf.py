"""The optical transfer function, OTF (Schanz et al., Meas. Sci. Technol. 24, 2013).

It gives each camera a spot's covariance and its light, as polynomials in the particle's place.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...checks import Array
from ...vectors import monomials, product_on_one_thread

SHAPE = slice(0, 3)  # of the four quantities: a covariance's uu, uv and vv
LIGHT = 3  # a spot's gain times its area, which defocus does not change
MOST_CORRELATION = 0.9  # between a spot's axes, as in the kernels, so that no spot is a line
RANGE_STEPS = 9  # along each axis of the volume, to find the range of the widths
RANGE_TAIL = 0.02  # that is left out at either end, since the corners may hold no particles


@dataclass(frozen=True, eq=False)
class Otf:
    """Places are in the kernels' units. The quantities are held within what has been seen."""

    degree: int
    coefficients: Array  # (cameras, terms, 4)
    lowest: Array  # (cameras, 4)
    highest: Array

    @classmethod
    def uniform(cls, widths: Sequence[tuple[float, float]]) -> Self:
        """An OTF with each camera's standard deviations along u and v, everywhere."""
        values = np.array([[u * u, 0, v * v, np.pi * u * v] for u, v in widths])
        return cls(0, values[:, None], values, values)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        arrays = (np.array(fields[name]) for name in ("coefficients", "lowest", "highest"))
        return cls(fields["degree"], *arrays)

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    def table(self) -> Array:
        """A float32 row for each camera, as the kernels' ``Space`` describes it."""
        flat = self.coefficients.reshape(len(self.lowest), -1)
        return np.hstack([self.lowest, self.highest, flat]).astype(np.float32)

    def at(self, positions: Array) -> Array:
        """(cameras, n, 4): the quantities at (n, 3) positions."""
        terms = monomials(positions, self.degree)
        values = polynomials_at(terms, self.coefficients)
        values = values.clip(self.lowest[:, None], self.highest[:, None])
        most = MOST_CORRELATION * np.sqrt(values[..., 0] * values[..., 2])
        values[..., 1] = values[..., 1].clip(-most, most)
        return values

    def width_range(self, half: Array) -> tuple[float, float]:
        """The least and the greatest standard deviation, in a volume with these half sides."""
        steps = np.linspace(-1, 1, RANGE_STEPS)
        places = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3) * half
        widths = principal_widths(self.at(places)[..., SHAPE])
        least, greatest = np.quantile(widths, [RANGE_TAIL, 1 - RANGE_TAIL])
        return float(least), float(greatest)


def polynomials_at(terms: Array, coefficients: Array) -> Array:
    """(cameras, n, 4), from (n, terms) monomials and (cameras, terms, 4) coefficients."""
    values = product_on_one_thread(terms, np.hstack(list(coefficients)))
    return values.reshape(len(terms), len(coefficients), -1).swapaxes(0, 1)


def principal_widths(covariances: Array) -> Array:
    """(..., 2): the standard deviations along the short and the long axis of (..., 3) spots."""
    uu, uv, vv = np.moveaxis(covariances, -1, 0)
    spread = np.hypot((uu - vv) / 2, uv)
    return np.sqrt(np.stack([(uu + vv) / 2 - spread, (uu + vv) / 2 + spread], axis=-1).clip(0))
