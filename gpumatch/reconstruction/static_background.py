"""What a camera's frames have in common, such as reflections and dirt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from .background import pixels_of, tiles_of
from .options import OpticsOptions
from .polarity import inverted
from .preprocessing import Preprocessed, preprocess
from .units import TILE


@dataclass(frozen=True)
class StaticParameters:
    """Light stands still where the least of the frames is nearly their median."""

    frames: int = 9  # from across the recording; a particle seldom covers one pixel in all of them
    steady_tile: float = 0.85  # that ratio, over a whole tile
    steady_patch: float = 0.9  # over one bright patch, where less light tells it
    least_light: float = 2.5  # times the noise, in a pixel
    least_patch: float = 2.5  # times the threshold for peaks, so that a chance overlap is none
    above_chance: float = 1.5  # times what the frames share when they are shifted apart
    shift: tuple[int, int] = (3, 6)  # px from frame to frame, which is more than a spot
    clear_pixel: float = 2  # times the threshold
    least_moving: float = 0.02  # of the clear pixels; if fewer move, the particles stand still


STATIC = StaticParameters()


def with_static_background(options: OpticsOptions, frames: Sequence[Array]) -> OpticsOptions:
    """A camera's options, with what these frames of it share beyond the static light
    that is known.
    """
    if options.background is not None:
        return options
    if options.invert:
        frames = list(map(inverted, frames))
    if options.static is None:
        return replace(options, static=static_background(frames))
    more = static_background([frame - options.static for frame in frames])
    return options if more is None else replace(options, static=options.static + more)


def static_background(frames: Sequence[Array]) -> Array | None:
    """Its grey levels above the smooth background, or None if there is nothing.

    The least of a few frames also holds particles that crawl, and in a crowd, chance ones. So only
    steady light counts.
    """
    if len(frames) < 3:
        return None
    first = preprocess("an image", frames[0], OpticsOptions())
    level = _smooth_background(first)
    in_order = np.sort(frames, axis=0)

    def light_in(lowest: Array) -> Array:
        # The least of several lies that far below.
        light = np.nan_to_num(lowest - level + np.float32(first.noise))
        return np.where(light > STATIC.least_light * first.noise, light, np.float32(0))

    common = light_in(in_order[0])
    shifted = [
        np.roll(frame, place * np.array(STATIC.shift), axis=(0, 1))
        for place, frame in enumerate(frames)
    ]
    by_chance = light_in(np.minimum.reduce(shifted))
    lower_median = np.nan_to_num(in_order[(len(frames) - 1) // 2] - level)
    upper_median = np.nan_to_num(in_order[len(frames) // 2] - level)
    common *= _steady_tiles(common, upper_median, by_chance) | _steady_patches(
        common, lower_median, first.threshold
    )

    def clear_pixels(image: Array) -> int:
        return int(np.count_nonzero(np.nan_to_num(image) > STATIC.clear_pixel * first.threshold))

    moves = clear_pixels(frames[0] - level - common) > STATIC.least_moving * clear_pixels(
        frames[0] - level
    )
    return common if common.any() and moves else None


def _smooth_background(image: Preprocessed) -> Array:
    """Its level at each pixel."""
    from scipy import ndimage

    height, width = image.grey.shape
    with_margin = ndimage.zoom(image.levels, TILE, order=1, mode="nearest", grid_mode=True)
    return with_margin[TILE : TILE + height, TILE : TILE + width]


def _steady_tiles(common: Array, median: Array, by_chance: Array) -> Array:
    """The pixels of reflections. Their light must also be much more than chance gives."""
    from scipy import ndimage

    def per_tile(image: Array) -> Array:
        return tiles_of(image**2).sum(axis=2)

    light = per_tile(common)
    is_steady = light > STATIC.steady_tile**2 * per_tile(median * (common > 0))
    beats_chance = light > STATIC.above_chance * ndimage.uniform_filter(per_tile(by_chance), 3)
    return pixels_of(is_steady & beats_chance, common.shape)


def _steady_patches(common: Array, median: Array, threshold: float) -> Array:
    """The pixels of specks of dirt, also amid particles."""
    from scipy import ndimage

    patches, _ = ndimage.label(common > 0)
    light = np.bincount(patches.ravel(), common.ravel() ** 2)
    usual = np.bincount(patches.ravel(), median.ravel() ** 2)
    is_steady = light > STATIC.steady_patch**2 * usual
    is_bright = light > (STATIC.least_patch * threshold) ** 2
    return (is_steady & is_bright)[patches]
