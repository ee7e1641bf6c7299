"""What a camera's frames have in common, such as reflections and dirt."""

from collections.abc import Sequence

import numpy as np

from ..checks import Array
from .layout import TILE
from .optics import Overrides, learn_optics, tiles_of

# The least of the frames over their median, where something stands still: in a whole tile, and in one bright patch.
STEADY_TILE = 0.85
STEADY_PATCH = 0.9


def static_background(frames: Sequence[Array]) -> Array | None:
    """Its grey levels above the smooth background, or None if there is nothing.

    The least of a few frames also holds particles that crawl, and in a crowd, chance ones. So only steady light counts.
    """
    from scipy import ndimage

    if len(frames) < 3:
        return None
    optics = learn_optics("an image", frames[0], Overrides())
    height, width = frames[0].shape
    level = ndimage.zoom(optics.image.levels, TILE, order=1, mode="nearest", grid_mode=True)
    level = level[TILE : TILE + height, TILE : TILE + width]
    stack = np.sort(frames, axis=0)

    def above(lowest: Array) -> Array:
        light = np.nan_to_num(lowest - level + np.float32(optics.noise))  # the least of several lies that far below
        return np.where(light > 2.5 * optics.noise, light, np.float32(0))

    shifted = [np.roll(frame, (3 * place, 6 * place), axis=(0, 1)) for place, frame in enumerate(frames)]
    common = above(stack[0])
    by_chance = above(np.minimum.reduce(shifted))
    lower_median, upper_median = (np.nan_to_num(stack[(len(frames) - less) // 2] - level) for less in (1, 0))
    common *= _steady_tiles(common, upper_median, by_chance) | _steady_patches(common, lower_median, optics.threshold)
    own, left = (
        np.count_nonzero(np.nan_to_num(frames[0] - level - each) > 2 * optics.threshold) for each in (0, common)
    )
    return common if common.any() and left > 0.02 * own else None  # if nothing moves, the particles stand still


def _steady_tiles(common: Array, median: Array, by_chance: Array) -> Array:
    """Reflections. Their light must also be much more than the frames share when they are shifted apart."""
    from scipy import ndimage

    light, usual, chance = (tiles_of(each**2).sum(axis=2) for each in (common, median * (common > 0), by_chance))
    steady = (light > STEADY_TILE**2 * usual) & (light > 1.5 * ndimage.uniform_filter(chance, 3))
    return steady.repeat(TILE, axis=0).repeat(TILE, axis=1)[: len(common), : common.shape[1]]


def _steady_patches(common: Array, median: Array, threshold: float) -> Array:
    """Specks of dirt, also amid particles."""
    from scipy import ndimage

    patches = ndimage.label(common > 0)[0]
    light, usual = (np.bincount(patches.ravel(), each.ravel() ** 2) for each in (common, median))
    return ((light > STEADY_PATCH**2 * usual) & (light > (2.5 * threshold) ** 2))[patches]
