"""An image's smooth background and its noise, from the darkest pixels of each tile."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...vectors import sample_step
from ..units import TILE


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
    steep: float = 1.5  # times the noise, from tile to tile; such a slope spoils the quantiles
    # Times the noisiest tiles' spread. A crowd of particles lifts the level by less than half that.
    true_rise: float = 9
    steep_tiles: float = 0.02  # their share, from which the image is flattened first
    flattenings: int = 2  # each takes off most of what the last has left
    noise_tiles: int = 5  # the side of the square whose mean is a tile's noise, within 7%
    uneven_noise: float = 1.6  # the ratio of noisy to quiet tiles that chance does not reach
    outer_tiles: float = 0.05  # the share at either end that counts as noisy or quiet
    # The mean of the lower three quarters of |a - b - c + d|, over the noise.
    calm_chequer: float = 1.03
    local_margin: float = 1.1  # for the scatter of a tile's own noise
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


class Ground(NamedTuple):
    """What the darkest pixels tell."""

    low: Array  # each tile's ``low`` quantile, smoothed
    noise: float  # of the quieter parts of the image
    noises: Array  # of each tile
    rough: Array  # ``low`` before smoothing, which would cut off the crest of a glow
    is_steep: bool = False


def measure_ground(grey: Array, whole_numbers: bool, is_flattened: bool = False) -> Ground:
    """Masked pixels are NaN."""
    tiles = tiles_of(grey)
    in_order = np.sort(tiles, axis=2)  # NaN goes last
    counts = np.full(tiles.shape[:2], TILE * TILE)
    partly_masked = np.isnan(in_order[..., -1])
    counts[partly_masked] = np.isfinite(in_order[partly_masked]).sum(axis=1)
    usable = counts >= BACKGROUND.least_pixels
    if not usable.any():
        nothing = np.zeros(counts.shape)
        return Ground(nothing, 0.0, nothing, nothing)

    low = _quantiles(in_order, counts, BACKGROUND.low)
    lower = _quantiles(in_order, counts, BACKGROUND.lower)
    spreads = (low - lower) / (BACKGROUND.z_lower - BACKGROUND.z_low)
    quiet = np.sort(spreads[usable])[: max(1, int(usable.sum() * BACKGROUND.quiet_tiles))]
    least = max(_noise_above_median(tiles, in_order), BACKGROUND.rounding_noise * whole_numbers)
    noise = max(float(np.mean(quiet)) * BACKGROUND.quiet_bias, least)
    smooth = _median_of_neighbours(low, usable)
    local = _mean_of_neighbours(np.where(usable, spreads, noise), BACKGROUND.noise_tiles).clip(
        least
    )
    quietest, noisiest = np.quantile(local, [BACKGROUND.outer_tiles, 1 - BACKGROUND.outer_tiles])
    # A crowd of particles widens the spread too, but is neither white nor that bright.
    rises = is_flattened or np.ptp(smooth) > BACKGROUND.true_rise * noisiest
    noises = np.full(low.shape, noise)
    if noisiest > BACKGROUND.uneven_noise * quietest and (
        rises or _is_white(tiles[usable & (local >= noisiest)])
    ):
        finest = _mean_of_neighbours(_finest_noise(tiles), BACKGROUND.noise_tiles)
        noises = np.minimum(local, finest).clip(least) * BACKGROUND.local_margin
        noise = min(noise, float(np.quantile(noises, 1 / 4)))
        noises = noises.clip(noise)
    slopes = np.hypot(*np.gradient(with_border(smooth)))[1:-1, 1:-1]
    is_steep = rises and (slopes > BACKGROUND.steep * noises).mean() > BACKGROUND.steep_tiles
    return Ground(smooth, noise, noises, np.where(usable, low, smooth), bool(is_steep))


def _mean_of_neighbours(values: Array, side: int) -> Array:
    padded = np.pad(values, side // 2, "symmetric")
    rows, columns = values.shape
    down = np.sum([padded[first : first + rows] for first in range(side)], axis=0)
    return np.mean([down[:, first : first + columns] for first in range(side)], axis=0) / side


def _finest_noise(tiles: Array) -> Array:
    """Each tile's, from the chequered part of its squares of four pixels, which no edge has."""
    fours = np.nan_to_num(tiles).reshape(*tiles.shape[:2], TILE // 2, 2, TILE // 2, 2)
    along_rows = fours[..., 0] - fours[..., 1]
    chequers = np.abs(along_rows[..., 0, :] - along_rows[..., 1, :]).reshape(*tiles.shape[:2], -1)
    calmer = np.sort(chequers, axis=2)[..., : chequers.shape[2] * 3 // 4]
    return calmer.mean(axis=2) / BACKGROUND.calm_chequer


def _is_white(tiles: Array) -> bool:
    """Whether the darker halves of (n, TILE²) tiles are noise, with no likeness of neighbours."""
    tiles = tiles[~np.isnan(tiles).any(axis=1)].astype(float)
    if not len(tiles):
        return False
    dark = np.minimum(tiles, np.median(tiles, axis=1, keepdims=True))
    return _have_no_likeness(dark)


def _have_no_likeness(tiles: Array) -> bool:
    offsets = tiles - tiles.mean(axis=1, keepdims=True)
    shared = (offsets[:, 1:] * offsets[:, :-1]).sum()
    return bool(shared <= BACKGROUND.white_correlation * np.square(offsets).sum())


def flatten(grey: Array, ground: Ground, whole_numbers: bool) -> tuple[Ground, Array | None]:
    """Take a steep glow off ``grey``. Returns the ground that is left, and the glow."""
    if not ground.is_steep:
        return ground, None
    glow = np.zeros_like(grey)
    for _ in range(BACKGROUND.flattenings):
        surface = smooth_surface(ground.rough - ground.rough.min(), grey.shape)
        grey -= surface
        glow += surface
        ground = measure_ground(grey, whole_numbers, is_flattened=True)
    return ground, glow


def smooth_surface(levels: Array, shape: tuple[int, ...]) -> Array:
    """A float32 image through the levels at the tiles' middles, by Catmull-Rom splines."""
    t = ((np.arange(TILE) + 1 / 2) / TILE)[:, None] ** np.arange(4)
    weights = (t @ [[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]] / 2).astype(
        np.float32
    )
    surface = with_border(with_border(levels)).astype(np.float32)
    for side in shape:
        fours = np.lib.stride_tricks.sliding_window_view(surface, 4, axis=0)
        parts = (fours[:, None, :, node] * weights[:, node, None] for node in range(4))
        fine = reduce(np.add, parts).reshape(-1, surface.shape[1])
        surface = np.ascontiguousarray(fine[TILE // 2 :][:side].T)
    return surface


def _quantiles(in_order: Array, counts: Array, share: float) -> Array:
    """(rows, columns): of sorted tiles with so many pixels each."""
    around = np.linspace(1 - BACKGROUND.rank_spread, 1 + BACKGROUND.rank_spread, BACKGROUND.ranks)
    if (counts == TILE * TILE).all():
        return in_order[..., (TILE * TILE * share * around).astype(int)].mean(axis=2)
    ranks = (counts[..., None] * share * around).astype(int)
    return np.take_along_axis(in_order, ranks, axis=2).mean(axis=2)


def _median_of_neighbours(values: Array, usable: Array) -> Array:
    """The median of each tile's 3 by 3 usable ones. With none of those, it is the median of all."""
    padded = np.pad(np.where(usable, values, np.nan), 1, "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))
    nine = np.sort(windows.reshape(*values.shape, 9), axis=2)
    middles = (np.isfinite(nine).sum(axis=2, keepdims=True) - 1).clip(0) // 2
    smooth = np.take_along_axis(nine, middles, axis=2)[..., 0]
    if np.isnan(smooth).any():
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
    if not _have_no_likeness(tiles[quiet].astype(float)):
        return 0
    at_two_sigma = in_order[quiet, slice(*BACKGROUND.two_sigma_ranks)].mean()
    median = in_order[quiet, slice(*BACKGROUND.median_ranks)].mean()
    return float((at_two_sigma - median) / 2)
