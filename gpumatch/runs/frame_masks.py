"""Images with a mask for each frame, as a lab makes them for a body that moves."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from ..checks import Array
from ..io.recording import StoredTimes
from ..reconstruction.images.options import OpticsOptions
from .footage import Footage
from .image_report import as_ranges


class MaskedFootage(Footage):
    """A ``Footage`` that has NaN wherever another one, its masks, is black.

    The masks have the frames' own numbers, or else there is one for each frame in turn.
    """

    def __init__(self, images: Footage, masks: Footage, selected: Sequence[int]) -> None:
        for name in "name", "cameras", "given_cameras", "crop_origin", "experiment", "pulses":
            setattr(self, name, getattr(images, name))
        self._mask_of = _pair(images.numbers, masks.numbers, selected)
        self.numbers = list(self._mask_of)
        self.files = list(dict.fromkeys([*images.files, *masks.files]))
        self.bears_threads = images.bears_threads and masks.bears_threads
        self._images = images
        self._masks = masks

    def read(self, number: int) -> list[Array]:
        pairs = zip(self._images.read(number), self._masks.read(self._mask_of[number]))
        masked = []
        for label, (image, mask) in enumerate(pairs):
            if mask.shape != image.shape:
                raise ValueError(
                    f"frame {number}: camera {label}'s mask has the shape {mask.shape}, but its "
                    f"image has {image.shape}"
                )
            masked.append(np.where(mask != 0, image.astype(np.float32), np.float32(np.nan)))
        return masked

    def part(self, numbers: Sequence[int]) -> Self:
        part = copy.copy(self)
        part._mask_of = {number: self._mask_of[number] for number in numbers}
        part._images = self._images.part(numbers)
        part._masks = self._masks.part(list(part._mask_of.values()))
        part.numbers = list(numbers)
        part.files = []
        part.experiment = None
        return part

    def variant(self) -> str:
        return f"{self._images.variant()}, masked by {self._masks.variant()}"

    def stored_times(self) -> StoredTimes | None:
        return self._images.stored_times()

    def files_of(self, number: int) -> Sequence[Path]:
        return [*self._images.files_of(number), *self._masks.files_of(self._mask_of[number])]

    def with_own_settings(self, given: list[OpticsOptions]) -> list[OpticsOptions]:
        return self._images.with_own_settings(given)


def _pair(frames: list[int], masks: list[int], selected: Sequence[int]) -> dict[int, int]:
    """The number of each frame's mask. All selected frames need one."""
    if len(masks) == len(frames):
        return dict(zip(frames, masks))
    if absent := sorted({*selected} - {*masks}):
        raise ValueError(
            f"there are {len(masks)} masks for {len(frames)} frames, and none with the numbers "
            f"{as_ranges(absent)}"
        )
    return {number: number for number in sorted({*frames} & {*masks})}
