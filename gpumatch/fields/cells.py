"""An even grid over the particles."""

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import GpumatchError

ROUNDING = 1e-9  # of a cell, by which a side may exceed a whole number of them


class Grid(NamedTuple):
    """Cells, whose centres carry the values."""

    corner: Array  # (3,), the lowest
    spacing: Array  # (3,)
    shape: tuple[int, ...]

    @property
    def axes(self) -> tuple[Array, ...]:
        """The centres along x, y and z."""
        return tuple(low + step * (np.arange(count) + 1 / 2) for low, step, count in zip(*self))

    def cells_of(self, points: Array) -> Array:
        """(n,) flat indices, or -1 outside. The upper faces belong to the last cells."""
        places = (points - self.corner) / self.spacing
        is_inside = ((places >= -ROUNDING) & (places <= np.add(self.shape, ROUNDING))).all(axis=1)
        indices = (places * is_inside[:, None]).astype(np.int64)
        return np.where(is_inside, np.ravel_multi_index(indices.T, self.shape, "clip"), -1)


def checked_spacing(spacing: Any) -> Array:
    """(3,), from one length or three. An infinite one makes a single cell."""
    values = checks.host_array("spacing", spacing).astype(float).ravel()
    if len(values) not in (1, 3) or not (values > 0).all():
        raise ValueError(f"spacing must be one positive length or three, not {spacing!r}")
    return np.resize(values, 3)


def grid_over(bounds: Array, spacing: Array, is_given: bool, most: int) -> Grid:
    """From the corner of (3, 2) bounds that are given, or else from a multiple of the spacing."""
    low, high = bounds.T
    is_whole = np.isinf(spacing)
    spacing = np.where(is_whole, np.where(high > low, high - low, 1), spacing)
    with np.errstate(over="ignore", invalid="ignore"):
        corner = np.where(is_whole | is_given, low, np.floor(low / spacing) * spacing)
        counts = np.ceil((high - corner) / spacing - ROUNDING).clip(1)
        if not (np.isfinite(corner).all() and counts.prod() <= most):
            raise GpumatchError(
                f"a grid of {' by '.join(f'{each:.6g}' for each in counts)} cells is too large; "
                f"the limit is {most:,}. Give a wider spacing or a smaller volume"
            )
    return Grid(corner, spacing, tuple(counts.astype(int).tolist()))
