"""What a camera's frames have in common, such as reflections and dirt."""

from collections.abc import Sequence

import numpy as np

from ..checks import Array
from .layout import TILE
from .optics import Overrides, learn_optics, tiles_of

STEADY = 0.85  # the least of the frames, over their median, where something stands still


def static_background(frames: Sequence[Array]) -> Array | None:
    """Its grey levels above the smooth background, or None if there is nothing.

    The least of a few frames also holds particles that crawl, and in a crowd, chance ones. So a tile counts only if
    its light is steady, and is much more than it would be with the frames shifted apart.
    """
    from scipy import ndimage

    if len(frames) < 3:
        return None
    optics, (height, width) = learn_optics("an image", frames[0], Overrides()), frames[0].shape
    level = ndimage.zoom(optics.image.levels, TILE, order=1, mode="nearest", grid_mode=True)[TILE:, TILE:][
        :height, :width
    ]
    stack = np.sort(frames, axis=0)

    def above(lowest: Array) -> Array:
        light = np.nan_to_num(lowest - level + np.float32(optics.noise))  # the least of several lies that far below
        return np.where(light > 2.5 * optics.noise, light, np.float32(0))

    shifted = np.minimum.reduce(
        [np.roll(frame, (3 * place, 6 * place), axis=(0, 1)) for place, frame in enumerate(frames)]
    )
    common, usual = above(stack[0]), np.nan_to_num(stack[len(frames) // 2] - level)
    light, chance, median = (
        tiles_of(each).sum(axis=2) for each in (common**2, above(shifted) ** 2, usual**2 * (common > 0))
    )
    counts = (light > STEADY**2 * median) & (light > 1.5 * ndimage.uniform_filter(chance, 3))
    common *= counts.repeat(TILE, axis=0).repeat(TILE, axis=1)[:height, :width]
    own, left = (
        np.count_nonzero(np.nan_to_num(frames[0] - level - each) > 2 * optics.threshold) for each in (0, common)
    )
    return common if common.any() and left > 0.02 * own else None  # if nothing moves, the particles stand still
