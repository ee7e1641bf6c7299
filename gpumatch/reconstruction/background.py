"""An image's smooth background and its noise, from the darkest pixels of each tile."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import sample_step
from .units import TILE


@dataclass(frozen=True)
class BackgroundParameters:
    """Quantiles of a tile. Even a crowd of particles leaves the lowest to the background."""

    low: float = 0.1
    lower: float = 0.02
    z_low: float = 1.282  # how far below the mean those lie, in a normal distribution
    z_lower: float = 2.054
    rank_spread: float = 0.4  # of a quantile; averaging over ranks gets past whole numbers' steps
    ranks: int = 9
    least_pixels: int = TILE * TILE // 4  # of a partly masked tile, for it to count
    quiet_tiles: float = 0.75  # the share that tells the noise, as crowded ones spread wider
    quiet_bias: float = 1.12  # by which those tiles' mean spread falls short of the noise
    rounding_noise: float = 0.3  # grey levels, of an image of whole numbers
    # For noise that is skewed or cut off at black. Ranks are among a tile's 256 pixels.
    extreme_rank: int = 8  # from either end; the range between tells how busy a tile is
    quietest_one_in: int = 3  # tiles, which hold no spot
    tested_tiles: int = 200
    white_correlation: float = 0.2  # between neighbours; spots give far more
    two_sigma_ranks: tuple[int, int] = (247, 253)
    median_ranks: tuple[int, int] = (120, 136)


BACKGROUND = BackgroundParameters()


def tiles_of(image: Array) -> Array:
    """(rows, columns, TILE²). The last tiles are filled by reflection."""
    if any(side % TILE for side in image.shape):
        image = np.pad(image, [(0, -side % TILE) for side in image.shape], "symmetric")
    rows, columns = (side // TILE for side in image.shape)
    return image.reshape(rows, TILE, columns, TILE).swapaxes(1, 2).reshape(rows, columns, -1)


def pixels_of(per_tile: Array, shape: tuple[int, ...]) -> Array:
    """An image of this shape, in which each pixel has its tile's value."""
    return per_tile.repeat(TILE, axis=0).repeat(TILE, axis=1)[: shape[0], : shape[1]]


def with_border(levels: Array) -> Array:
    """One more tile all round, which continues the slope."""
    if min(levels.shape) > 1:
        return np.pad(levels, 1, "reflect", reflect_type="odd")
    return np.pad(levels, 1, "edge")


def low_levels_and_noise(grey: Array, whole_numbers: bool) -> tuple[Array, float]:
    """Each tile's ``low`` quantile, smoothed, and the noise. Masked pixels are NaN."""
    tiles = tiles_of(grey)
    in_order = np.sort(tiles, axis=2)  # NaN goes last
    counts = np.full(tiles.shape[:2], TILE * TILE)
    partly_masked = np.isnan(in_order[..., -1])
    counts[partly_masked] = np.isfinite(in_order[partly_masked]).sum(axis=1)
    usable = counts >= BACKGROUND.least_pixels
    if not usable.any():
        return np.zeros(counts.shape), 0.0

    low = _quantiles(in_order, counts, BACKGROUND.low)
    lower = _quantiles(in_order, counts, BACKGROUND.lower)
    spreads = np.sort((low - lower)[usable] / (BACKGROUND.z_lower - BACKGROUND.z_low))
    quiet = spreads[: max(1, int(len(spreads) * BACKGROUND.quiet_tiles))]
    noise = max(float(np.mean(quiet)) * BACKGROUND.quiet_bias, _noise_above_median(tiles, in_order))
    if whole_numbers:
        noise = max(noise, BACKGROUND.rounding_noise)
    return _median_of_neighbours(low, usable), noise


def _quantiles(in_order: Array, counts: Array, share: float) -> Array:
    """(rows, columns): of sorted tiles with so many pixels each."""
    around = np.linspace(1 - BACKGROUND.rank_spread, 1 + BACKGROUND.rank_spread, BACKGROUND.ranks)
    ranks = (counts[..., None] * share * around).astype(int)
    return np.take_along_axis(in_order, ranks, axis=2).mean(axis=2)


def _median_of_neighbours(values: Array, usable: Array) -> Array:
    """Of each tile's 3 by 3 usable ones. With none of those, it is the median of all."""
    padded = np.pad(np.where(usable, values, np.nan), 1, "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))
    nine = np.sort(windows.reshape(*values.shape, 9), axis=2)
    middles = (np.isfinite(nine).sum(axis=2, keepdims=True) - 1).clip(0) // 2
    smooth = np.take_along_axis(nine, middles, axis=2)[..., 0]
    smooth[np.isnan(smooth)] = np.median(values[usable])
    return smooth


def _noise_above_median(tiles: Array, in_order: Array) -> float:
    """Noise that is skewed, or cut off at black, is wider above its median.

    It is known by being white.
    """
    tiles = tiles.reshape(-1, TILE * TILE)
    in_order = in_order.reshape(-1, TILE * TILE)
    ranges = in_order[:, -BACKGROUND.extreme_rank] - in_order[:, BACKGROUND.extreme_rank]
    lively = np.flatnonzero((ranges > 0) & ~np.isnan(in_order[:, -1]))
    quiet = lively[
        ranges[lively].argsort(kind="stable")[: len(lively) // BACKGROUND.quietest_one_in]
    ]
    if not len(quiet):
        return 0
    quiet = quiet[:: sample_step(len(quiet), BACKGROUND.tested_tiles)]
    offsets = (tiles[quiet] - tiles[quiet].mean(axis=1, keepdims=True)).astype(float)
    if (offsets[:, 1:] * offsets[:, :-1]).sum() > BACKGROUND.white_correlation * np.square(
        offsets
    ).sum():
        return 0
    at_two_sigma = in_order[quiet, slice(*BACKGROUND.two_sigma_ranks)].mean()
    median = in_order[quiet, slice(*BACKGROUND.median_ranks)].mean()
    return float((at_two_sigma - median) / 2)
