"""Bright things among the tracers, such as bubbles or a foil, whose pixels tell nothing of them.

A *body* is solid, level and has a sharp rim. That tells it from a crowd, from a wide spot and from
a glow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...checks import Array
from .background import tiles_of
from .blobs import MAD_TO_SIGMA, discs_in


@dataclass(frozen=True)
class BodyParameters:
    """Lengths are in samples."""

    stride: int = 2  # px from one to the next
    solid: int = 5  # the side of a square that a body fills, and that no crowd of spots does
    dark: float = 0.1  # the quantile that is the background
    contrast: float = 15  # times the noise; a crowd's halos stay under half of that
    level: float = 2  # the most that its core's light exceeds the square's darkest; a spot has 4
    rim: int = 3  # from half of its height, to where a sharp one has fallen
    fallen: float = 0.25  # of that height; a glow of 20 px or more has not
    margin: int = 1  # around it, for its blurred edge
    roomy: int = 35  # px: the side of a square that a wide body holds, and a bubble seldom
    rough_edge: int = 6  # px, in which a wide one's light cannot be told from its rim's
    texture: int = 5  # px: the side of the square whose median is that light, as a spot fills less
    round: float = 0.8  # of a body, that discs must cover if it is some bubbles
    still: float = 0.8  # of the bodies' pixels in any frame: those that all frames must share


BODY = BodyParameters()


class Middles(NamedTuple):
    """The tiles in which wide bodies have been levelled, and what their pixels are like now."""

    tiles: Array
    level: float
    noise: float


def find_bodies(grey: Array, widest: float = np.inf) -> Array | None:
    """The pixels that bodies cover, if any do. ``widest`` is in pixels, and masked ones are NaN."""
    from scipy import ndimage

    sample = grey[:: BODY.stride, :: BODY.stride]
    differences = np.abs(np.diff(sample[:: BODY.solid]))
    if np.isnan(differences).all():
        return None
    noise = MAD_TO_SIGMA * np.nanmedian(differences) / np.sqrt(2)
    light = np.nan_to_num(sample - np.nanquantile(sample[:: BODY.solid], BODY.dark))
    darkest = ndimage.minimum_filter(light, BODY.solid)
    labels, _ = ndimage.label(darkest > BODY.contrast * noise)
    is_covered = np.zeros(sample.shape, bool)
    reach = BODY.solid + BODY.rim + BODY.margin
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if BODY.stride * max(side.stop - side.start for side in box) <= widest:
            near = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
            is_covered[near] |= _covered(light[near], darkest[near], labels[near] == label)
    if not is_covered.any():
        return None
    pixels = is_covered.repeat(BODY.stride, axis=0).repeat(BODY.stride, axis=1)
    return pixels[: grey.shape[0], : grey.shape[1]]


def _covered(light: Array, darkest: Array, is_core: Array) -> Array:
    """The samples of the body that has this solid core, or none if it is no body."""
    from scipy import ndimage

    nothing = np.zeros_like(is_core)
    height = np.median(darkest[is_core])
    if np.median(light[is_core]) > BODY.level * height:
        return nothing
    is_body = ndimage.maximum_filter(is_core & (darkest > height / 2), BODY.solid)
    distances = ndimage.distance_transform_edt(~is_body)
    outside = light[np.rint(distances) == BODY.rim]
    if not len(outside) or np.median(outside) > BODY.fallen * height:
        return nothing
    return distances <= BODY.margin


def moving_bodies(frames: Sequence[Array]) -> list[Array] | None:
    """Each frame's covered pixels, unless there are no bodies, or they stand still."""
    found = [find_bodies(frame.astype(np.float32)) for frame in frames]
    if all(each is None for each in found):
        return None
    covered = [np.zeros(frames[0].shape, bool) if each is None else each for each in found]
    always, ever = np.all(covered, axis=0).sum(), np.any(covered, axis=0).sum()
    return covered if always < BODY.still * ever else None


def bubbles_in(grey: Array, covered: Array) -> Array:
    """(n, 3): the u, v and diameter of the discs among the bodies that are wholly in view."""
    from scipy import ndimage

    light = np.nan_to_num(grey - np.nanmedian(grey[:: BODY.texture, :: BODY.texture]))
    labels, _ = ndimage.label(covered)
    at_edge = np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()])
    found = [np.empty((0, 3))]
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if label not in at_edge:
            discs = discs_in(light, labels, label, box)
            body = light[box][labels[box] == label]
            if np.pi * np.square(discs[:, 2]).sum() > BODY.round * (body > body.max() / 2).sum():
                found.append(discs * [1, 1, 2])
    return np.vstack(found)


def remove_bodies(grey: Array, covered: Array) -> Middles | None:
    """Mask the bodies, but for the middles of wide ones, in front of which tracers may lie.

    Those lose their own light and texture.
    """
    from scipy import ndimage

    has_room = ndimage.minimum_filter(covered, BODY.roomy)
    middles = ndimage.maximum_filter(has_room, BODY.roomy - 2 * BODY.rough_edge)
    rows, columns = np.nonzero(middles)
    padded = np.pad(grey, BODY.texture // 2, "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (BODY.texture, BODY.texture))
    own_light = np.median(windows[rows, columns].reshape(len(rows), BODY.texture**2), axis=1)
    light = grey[middles] - own_light
    grey[covered] = np.nan
    if np.isnan(light).all():
        return None
    level = float(np.nanmedian(grey[:: BODY.texture, :: BODY.texture]))
    grey[middles] = level + light
    noise = MAD_TO_SIGMA * float(np.nanmedian(np.abs(light)))
    return Middles(tiles_of(middles).max(axis=2), level, noise)
