"""What a camera's frames have in common, such as reflections and dirt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...checks import Array
from ..units import TILE
from .background import pixels_of, tiles_of
from .bodies import moving_bodies
from .options import OpticsOptions
from .polarity import inverted
from .preprocessing import PREPROCESSING, Preprocessed, preprocess, pulse_strength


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
    flicker: float = 1.15  # the brightest pulse over the dimmest, beyond which they are unequal
    least_moving: float = 0.02  # of the clear patches; if fewer move, the particles stand still


STATIC = StaticParameters()
PLAIN = OpticsOptions(bodies_move=False, filter_width=0)


def with_static_background(options: OpticsOptions, frames: Sequence[Array]) -> OpticsOptions:
    """A camera's options, with what these frames of it share beyond the static light
    that is known, and with whether bodies move in them.
    """
    if options.background is not None:
        return options
    if options.invert:
        frames = list(map(inverted, frames))
    if covered := moving_bodies(frames):
        frames = [np.where(body, np.nan, frame) for body, frame in zip(covered, frames)]
    options = replace(options, bodies_move=True if covered else None)
    if options.static is None:
        static, flickers = static_background(frames)
        return replace(options, static=static, static_flickers=flickers)
    more, _ = static_background([frame - options.static for frame in frames])
    return options if more is None else replace(options, static=options.static + more)


def static_background(frames: Sequence[Array]) -> tuple[Array | None, bool]:
    """The light that stands still above the smooth background, and whether it follows the pulses.

    The least of a few frames also holds particles that crawl, and in a crowd, chance ones. So only
    steady light counts.
    """
    if len(frames) < 3:
        return None, False
    first = preprocess("an image", frames[0], PLAIN)
    if first.blobs:
        return None, False
    level = _smooth_background(first)
    lights = [np.nan_to_num(frame - level, copy=False) for frame in frames]
    strengths = _pulse_strengths(frames, _above_noise(reduce(np.minimum, lights), first))
    flickers = strengths.max() > STATIC.flicker * strengths.min() > 0
    if flickers:
        levels = (_smooth_background(preprocess("an image", each, PLAIN)) for each in frames)
        scales = (strengths[0] / strengths).astype(np.float32)
        lights = [
            np.nan_to_num(frame - pulse_level, copy=False) * scale
            for frame, pulse_level, scale in zip(frames, levels, scales)
        ]
    common = _steady_light(lights, first)
    if not common.any() or not _have_moving_spots(lights[0], common, first.threshold):
        return None, False
    # In a crowd, chance overlaps pass for a reflection that flickers, but leave no steady light.
    return common, bool(flickers and np.count_nonzero(common) >= PREPROCESSING.flicker_pixels)


def _have_moving_spots(light: Array, common: Array, threshold: float) -> bool:
    """Patches are counted, and not pixels, since one reflection may outshine all particles."""
    from scipy import ndimage

    clear = STATIC.clear_pixel * threshold
    patches, count = ndimage.label(light > clear)
    has_moved = light - common > np.maximum(clear, light / 2)
    return len(np.unique(patches[has_moved])) > STATIC.least_moving * count


def _above_noise(lowest: Array, image: Preprocessed) -> Array:
    """The light that the least of several frames shows, which lies one noise below it."""
    noise = image.noise * pixels_of(image.thresholds / image.threshold, lowest.shape).astype(
        np.float32
    )
    light = lowest + noise
    return np.where(light > STATIC.least_light * noise, light, np.float32(0))


def _pulse_strengths(frames: Sequence[Array], common: Array) -> Array:
    """Each frame's, if they share a reflection that is large enough to tell."""
    if np.count_nonzero(common) < PREPROCESSING.flicker_pixels:
        return np.ones(len(frames))
    return np.array([pulse_strength(frame.astype(np.float32), common) for frame in frames])


def _steady_light(lights: list[Array], first: Preprocessed) -> Array:
    """What stands still in frames without their smooth background."""
    in_order = np.sort(lights, axis=0)
    common = _above_noise(in_order[0], first)
    shifted = (
        np.roll(light, place * np.array(STATIC.shift), axis=(0, 1))
        for place, light in enumerate(lights)
    )
    by_chance = _above_noise(reduce(np.minimum, shifted), first)
    in_tiles = _steady_tiles(common, in_order[len(lights) // 2], by_chance)
    in_patches = _steady_patches(common, in_order[(len(lights) - 1) // 2], first.threshold)
    return common * (in_tiles | in_patches)


def _smooth_background(image: Preprocessed) -> Array:
    """The smooth background's level at each pixel."""
    from scipy import ndimage

    height, width = image.grey.shape
    with_margin = ndimage.zoom(image.levels, TILE, order=1, mode="nearest", grid_mode=True)
    level = with_margin[TILE : TILE + height, TILE : TILE + width]
    return level if image.glow is None else level + image.glow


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
