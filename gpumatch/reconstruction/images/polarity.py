"""Whether particles are bright on a dark ground, or dark on a bright one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...checks import Array
from ...vectors import sample_step
from ..units import TILE
from .background import tiles_of


@dataclass(frozen=True)
class PolarityParameters:
    """A tile with a particle in it has grey levels that are skewed towards the particle's."""

    tiles: int = 800  # that are looked at, in rows across the image
    skewness: float = 1  # seven times what noise gives in one tile
    majority: float = 3  # dark tiles per bright one; edges of masks and shadows give both alike
    fewest: int = 4  # dark tiles, so that a few dead pixels say nothing
    least_share: float = 0.02  # of the tiles, for the same


POLARITY = PolarityParameters()


def white_level(dtype: np.dtype[Any]) -> float:
    """The level that an image is taken from, to invert it. It is the same for all frames."""
    return 0 if dtype.kind == "f" else min(np.iinfo(dtype).max, np.iinfo(np.uint16).max)


def inverted(image: Array) -> Array:
    """The negative of an image, as float32."""
    return np.float32(white_level(image.dtype)) - image.astype(np.float32)


def has_dark_particles(grey: Array) -> bool:
    """Whether an image's features are darker than their surroundings."""
    step = sample_step(grey.size // TILE**2, POLARITY.tiles)
    rows = np.flatnonzero(np.arange(len(grey)) // TILE % step == 0)
    tiles = tiles_of(grey[rows]).reshape(-1, TILE**2)
    offsets = tiles - tiles.mean(axis=1, keepdims=True, dtype=float)
    squares = offsets * offsets
    thirds = np.einsum("np,np->n", squares, offsets) / TILE**2
    limits = POLARITY.skewness * squares.mean(axis=1) ** (3 / 2)
    dark = np.count_nonzero(thirds < -limits)
    bright = np.count_nonzero(thirds > limits)
    return bool(
        dark >= max(POLARITY.majority * bright, POLARITY.fewest, POLARITY.least_share * len(tiles))
    )
