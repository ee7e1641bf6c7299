"""A matched filter, for spots whose single pixels drown in the noise while their sum does not.

The whole image is filtered, so detection and shaking see the same spots, and the OTF learns those.
The filter makes neighbouring pixels alike. So the noise is measured again, over the whole image.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...checks import Array
from .background import pixels_of


@dataclass(frozen=True)
class FaintSpotParameters:
    """When a filter is tried, and which is taken."""

    faint: float = 20  # times the noise: above this typical peak, few spots are under the threshold
    widths: tuple[float, ...] = (0.7, 1, 1.4)  # px; wider ones cost more accuracy than they gain
    significant: float = 6  # times the noise: a peak that is found again in most frames
    gain: float = 1.2  # in significant peaks, that pays for the loss of sharpness
    fewest_gained: int = 15  # of those, beyond what chance gives
    nearly_best: float = 0.8  # of the most peaks: the narrowest filter that finds these is taken
    speckle: int = 5  # px, within which the peaks of a noisy spot count as one
    stride: int = 3  # px between the samples of the noise
    one_sigma_below: float = 0.159  # the quantile, which spots leave nearly as it is


FAINT = FaintSpotParameters()


def filtered(grey: Array, levels: Array, width: float) -> Array:
    """The image under a Gaussian filter, which leaves masked pixels and the ``levels`` alone."""
    from scipy import ndimage

    background = pixels_of(levels.astype(np.float32), grey.shape)
    light = ndimage.gaussian_filter(np.nan_to_num(grey - background), width, mode="constant")
    return np.where(np.isnan(grey), grey, background + light)


def white_noise_gain(width: float) -> float:
    """The share of independent pixels' noise that such a filter leaves."""
    return 1 / (2 * math.sqrt(math.pi) * width)


def offset_and_noise(grey: Array, levels: Array) -> tuple[float, float]:
    """How far an image's background lies above the ``levels``, and its standard deviation."""
    light = (grey - pixels_of(levels, grey.shape))[:: FAINT.stride, :: FAINT.stride]
    light = light[~np.isnan(light)]
    if not len(light):
        return 0, 0
    low, median = np.quantile(light, [FAINT.one_sigma_below, 1 / 2])
    return float(median), float(median - low)


def best_filter(grey: Array, levels: Array, noise: float) -> float:
    """The width of the filter that brings out the most spots, or 0 if none gains much."""
    plain = _significant_peaks(grey, levels, noise)
    counts = []
    for width in FAINT.widths:
        white_noise = noise * white_noise_gain(width)
        counts.append(_significant_peaks(filtered(grey, levels, width), levels, white_noise))
    if max(counts) < FAINT.gain * plain + FAINT.fewest_gained:
        return 0
    return FAINT.widths[int(np.argmax(np.array(counts) >= FAINT.nearly_best * max(counts)))]


def common_filter(widths: Sequence[float]) -> float:
    """One width for all cameras, whose spots must stay alike in brightness. Half must want one."""
    wanted = [width for width in widths if width]
    return min(wanted) if 2 * len(wanted) >= len(widths) else 0


def _significant_peaks(grey: Array, levels: Array, least_noise: float) -> int:
    from scipy import ndimage

    offset, noise = offset_and_noise(grey, levels)
    light = np.nan_to_num(grey - pixels_of(levels, grey.shape) - offset)
    is_high = light > FAINT.significant * max(noise, least_noise)
    return int(np.count_nonzero(is_high & (light == ndimage.maximum_filter(light, FAINT.speckle))))
