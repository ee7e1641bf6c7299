"""Each camera's rays on a grid over its image, from which kernels find those of the peaks.

So any model of a camera, and any correction, costs the same in an iteration.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...checks import Array
from ..units import TILE

# Along each side. Parabolas between them follow a lens that moves the corners by a tenth of the
# side within 0.002 px.
NODES = 65
STENCIL = 2  # nodes, beyond which a place's ray depends on none


@dataclass(frozen=True, eq=False)
class RayTable:
    """The rays on a grid of pixels, as the kernel ``trace_peaks`` takes them."""

    nodes: Array  # (cameras, NODES, NODES, 6): origins and directions
    scales: Array  # (cameras, 2, 2): a factor and a term that turn u, and v, into nodes
    has_rays: Array  # per tile of all cameras; one outside a calibration has none

    @classmethod
    def of(cls, rays: Sequence[Array], shapes: Sequence[tuple[int, ...]]) -> "RayTable":
        """Tabulate each camera's (n, 6) rays through ``node_places``, which are NaN for none."""
        grids = [each.reshape(NODES, NODES, 6) for each in rays]
        scales = np.array([[(1 / spacing, 0) for spacing in _spacings(shape)] for shape in shapes])
        return cls(
            np.array(list(map(_continued, grids, shapes))),
            scales,
            np.concatenate(list(map(_tiles_with_rays, grids, shapes))),
        )

    def shifted(self, shifts: Array) -> "RayTable":
        """The table for images that have moved by (cameras, 2) pixels."""
        factors = self.scales[..., 0]
        return replace(self, scales=np.dstack([factors, -shifts * factors]))


def _spacings(shape: tuple[int, ...]) -> Array:
    """The pixels from node to node, along u and v."""
    return (np.array(shape[::-1]) - 1) / (NODES - 1)


def node_places(shape: tuple[int, ...]) -> Array:
    """(NODES², 2), row by row, from the centre of an image's first pixel to that of its last."""
    rows, columns = np.divmod(np.arange(NODES * NODES), NODES)
    return np.column_stack([columns, rows]) * _spacings(shape)


def _tiles_with_rays(grid: Array, shape: tuple[int, ...]) -> Array:
    """The tiles that have a ray at a corner."""
    across, down = (
        np.rint(np.arange(0, side + TILE, TILE) / spacing).clip(0, NODES - 1).astype(int)
        for side, spacing in zip(shape[::-1], _spacings(shape))
    )
    corners = ~np.isnan(grid[down[:, None], across, 0])
    return (corners[:-1, :-1] | corners[:-1, 1:] | corners[1:, :-1] | corners[1:, 1:]).ravel()


def _continued(grid: Array, shape: tuple[int, ...]) -> Array:
    """The nodes without a ray continue the others in straight lines, as far as any tile needs."""
    grid = grid.copy()
    for _ in range(math.ceil(TILE / _spacings(shape).min()) + 2 * STENCIL):
        lacking = np.isnan(grid[..., 0])
        if not lacking.any():
            break
        y, x = np.nonzero(lacking)
        padded = np.pad(grid, [(2, 2), (2, 2), (0, 0)], constant_values=np.nan)
        steps = [step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)]
        guesses = np.array(
            [
                2 * padded[y + 2 + dy, x + 2 + dx] - padded[y + 2 + 2 * dy, x + 2 + 2 * dx]
                for dy, dx in steps
            ]
        )
        with np.errstate(invalid="ignore"):
            grid[y, x] = np.nansum(guesses, axis=0) / np.isfinite(guesses).sum(axis=0)
    known = ~np.isnan(grid[..., 0])
    grid[~known] = grid[known][0] if known.any() else 1  # sound, though no peak asks for it
    return grid
