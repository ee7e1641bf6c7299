"""A quick look at an image, which tells whether what was learnt from another holds for it too."""

from dataclasses import dataclass

import numpy as np

from ...checks import Array


@dataclass(frozen=True)
class LookParameters:
    """How an image is sampled, and how like another it must be."""

    stride: int = 4  # px
    blocks: int = 8  # along each side, in each of which the background must be the same
    dark: tuple[float, float] = (0.05, 0.15)  # the quantiles whose mean is a block's level
    bright: float = 0.02  # the share of the pixels whose mean tells the light of the pulse
    same_level: float = 0.5  # times the noise
    same_light: float = 0.08  # of that light


LOOK = LookParameters()


@dataclass(frozen=True, eq=False)
class Look:
    """A few statistics of one image."""

    shape: tuple[int, ...]
    levels: Array  # of the blocks
    light: float  # above those

    def is_like(self, other: "Look", noise: float) -> bool:
        return bool(
            self.shape == other.shape
            and np.abs(self.levels - other.levels).max() <= LOOK.same_level * noise
            and abs(self.light - other.light) <= LOOK.same_light * other.light
        )


def look_of(grey: Array) -> Look:
    """The statistics of a float32 image. Masked pixels count as black."""
    sample = grey[:: LOOK.stride, :: LOOK.stride].copy()
    sample[np.isnan(sample)] = 0
    blocks = min(LOOK.blocks, *sample.shape)
    height, width = (side // blocks for side in sample.shape)
    cut = sample[: blocks * height, : blocks * width].reshape(blocks, height, blocks, width)
    in_order = np.sort(cut.swapaxes(1, 2).reshape(blocks * blocks, -1), axis=1)
    first, last = (int(share * height * width) for share in LOOK.dark)
    levels = in_order[:, first : last + 1].mean(axis=1, dtype=float)
    brightest = in_order[:, -1 - int(LOOK.bright * height * width) :].mean(dtype=float)

    return Look(grey.shape, levels, float(brightest - levels.mean()))


def checksum_of(grey: Array) -> int:
    """A checksum of all pixels of a float32 image."""
    return int(grey.view(np.uint32).sum(dtype=np.uint32))
