"""The two kinds of field that users hold."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..io.atomic import whole_file
from ..io.paths import PathLike
from .cells import Grid
from .files import StoredField, writer_for


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """Arrays over a grid, whose first three axes are x, y and z."""

    _grid: Grid
    unit: str  # of length, if the tracks have one
    velocity: Array

    @property
    def axes(self) -> tuple[Array, ...]:
        """The places of the values along x, y and z."""
        return self._grid.axes

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {' by '.join(map(str, self._grid.shape))} cells>"

    def save(self, path: PathLike) -> None:
        """Write a .vti file for ParaView or a .h5 file for xarray, in place of an earlier one."""
        write = writer_for(Path(path))
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        with whole_file(Path(path)) as temporary:
            write(temporary, StoredField(self._grid, self.unit, arrays))


@dataclass(frozen=True, eq=False, repr=False)
class MeanField(Field):
    """Statistics of the velocities in each cell, over time. What a cell cannot tell is NaN.

    Attributes:
        counts: (nx, ny, nz) samples.
        velocity, velocity_sigmas: (nx, ny, nz, 3) means, and their standard errors.
        stresses, stress_sigmas: (nx, ny, nz, 3, 3) covariances, and their standard errors.
    """

    counts: Array
    stresses: Array
    velocity_sigmas: Array
    stress_sigmas: Array


@dataclass(frozen=True, eq=False, repr=False)
class InstantField(Field):
    """One frame's flow, free of divergence. It is NaN far from any particle.

    Attributes:
        velocity, vorticity: (nx, ny, nz, 3).
        q: (nx, ny, nz), half the excess of rotation's square over strain's; positive in vortices.
        distances: (nx, ny, nz) to the nearest particle.
    """

    vorticity: Array
    q: Array
    distances: Array
    _velocity_at: Callable[[Array], Array]

    def at(self, points: ArrayLike) -> Array:
        """The (n, 3) velocities at (n, 3) points."""
        return self._velocity_at(checks.rows_of("points", points, 3))
