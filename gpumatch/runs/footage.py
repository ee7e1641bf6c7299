"""A recording's images as they are stored, in files or in a program's own arrays."""

import copy
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from ..advice import CROP_ORIGIN, Message
from ..cameras.camera import Camera, windowed
from ..checks import Array
from ..errors import BadFile, naming_frame
from ..io.images.formats import ImageReader, Page
from ..io.images.sequences import ImageSequences
from ..io.labs.experiment import Experiment
from ..io.recording import StoredTimes, Wanted
from ..reconstruction.images.options import OpticsOptions
from ..reconstruction.images.preprocessing import check_size, checked_images

Corner = tuple[int, int]  # the column and row of the calibrated sensor at which an image begins


class Footage:
    """What both kinds provide."""

    name = "the images"  # for messages
    cameras: list[Camera]
    numbers: list[int]  # of all frames, rising
    files: Sequence[Path] = ()  # all that is read
    given_cameras: Sequence[str] = ()  # as ``Source`` has them
    crop_origin: Sequence[int] = ()  # as it was given
    experiment: Experiment | None = None
    pulses = 1  # 2 for double frames
    bears_threads = False  # whether another thread may read ahead

    def read(self, number: int) -> list[Array]:
        """One frame's grey levels."""
        raise NotImplementedError

    def part(self, numbers: Sequence[int]) -> Self:
        """Just enough for a worker to read some frames."""
        raise NotImplementedError

    def variant(self) -> str | None:
        """What decides the images, beside the bytes of the ``files``."""
        raise NotImplementedError

    def stored_times(self) -> StoredTimes | None:
        """The frames' times, if the files keep any."""
        return None

    def files_of(self, number: int) -> Sequence[Path]:
        """The files that reading this frame opens."""
        return ()

    def with_own_settings(self, given: list[OpticsOptions]) -> list[OpticsOptions]:
        """Add to each camera's options what its experiment says of the images."""
        return given


class GivenImages(Footage):
    """A sequence with a list of images for each frame. They are numbered from 0."""

    def __init__(self, frames: Any, calibration: Experiment) -> None:
        self._frames = frames
        self.cameras = calibration.cameras
        self.files = calibration.files
        self.given_cameras = calibration.given_cameras
        self.numbers = list(range(len(frames)))

    def read(self, number: int) -> list[Array]:
        given: Sequence[ArrayLike] = self._frames[number]
        with naming_frame(number):
            # Copied, since a sequence that reads on demand may fill one buffer again and again.
            return [image.copy() for image in checked_images(given, self.cameras)]

    def part(self, numbers: Sequence[int]) -> Self:
        part = copy.copy(self)
        part._frames = {number: self.read(number) for number in numbers}
        return part

    def variant(self) -> str:
        crc = 0
        for number in self.numbers:
            for image in self.read(number):
                crc = zlib.crc32(image.data, crc)
        return f"arrays:{crc:08x}"


class ImageFiles(Footage):
    """Each camera's files. All frames must have the size of the ``first`` one."""

    bears_threads = True

    def __init__(
        self,
        name: str,
        sequences: ImageSequences,
        calibration: Experiment,
        crop_origin: Sequence[int],
        first: int,
    ) -> None:
        self.name = name
        self.crop_origin = crop_origin
        self.numbers = list(sequences.pages[0])
        self.files = [*sequences.image_files, *calibration.files, *sequences.other_files]
        self.given_cameras = calibration.given_cameras
        self.pulses = sequences.pulses
        self._sequences = sequences
        self._calibrated = self.cameras = calibration.cameras
        self._corners = _corners(crop_origin, len(self.cameras))
        if self._corners:
            self.cameras = list(map(windowed, self.cameras, self._corners))
        self._reader = ImageReader()
        self._first = first
        self._first_images: list[Array] = []
        self._shapes: list[tuple[int, ...]] = []
        self._first_images = self.read(first)
        self._shapes = [image.shape for image in self._first_images]
        self.remarks = list(self._reader.remarks.values())

    def variant(self) -> str | None:
        return self._sequences.variant

    def stored_times(self) -> StoredTimes | None:
        read = self._sequences.stored_times
        return read() if read else None

    def files_of(self, number: int) -> Sequence[Path]:
        return [path for pages in self._sequences.pages for path in pages[number].files]

    def part(self, numbers: Sequence[int]) -> Self:
        part = copy.copy(self)
        kept = [
            {n: replace(pages[n], path=pages[n].path.absolute()) for n in {*numbers, self._first}}
            for pages in self._sequences.pages
        ]
        part._sequences = replace(self._sequences, pages=kept, stored_times=None)
        part._first_images = []
        part.numbers = list(numbers)
        part.files = []
        part.experiment = None
        return part

    def read(self, number: int) -> list[Array]:
        if number == self._first and self._first_images:
            return self._first_images
        images = self._sequences.read(number, self._reader)
        for label, (image, pages) in enumerate(zip(images, self._sequences.pages)):
            page = pages[number]
            name = f"a quarter of {page}" if self._sequences.quarters else str(page)
            self._check_fits_sensor(name, image, label)
            if self._shapes and image.shape != self._shapes[label]:
                raise BadFile(f"{page} has another size than {pages[self._first]}")
        return images

    def _check_fits_sensor(self, name: str, image: Array, label: int) -> None:
        """An image must be the whole calibrated sensor, or a window that lies within it."""
        camera = self._calibrated[label]
        if not self._corners:
            try:
                check_size(name, image.shape, camera)
            except ValueError as error:
                raise BadFile(Message(f"{error}.", CROP_ORIGIN)) from None
        elif camera.size:
            origin = np.array(self._corners[label])
            if (origin < 0).any() or (origin + image.shape[::-1] > camera.size).any():
                raise BadFile(
                    f"{name} is {image.shape[1]} by {image.shape[0]} pixels, so from column "
                    f"{origin[0]} and row {origin[1]} it does not fit the sensor of "
                    f"{camera.size[0]} by {camera.size[1]}"
                )

    def with_own_settings(self, given: list[OpticsOptions]) -> list[OpticsOptions]:
        if self._sequences.negative:
            given = [replace(options, invert=True) for options in given]
        if not self._sequences.static:
            return given
        return [
            replace(options, static=self._static_image(page, image))
            for options, page, image in zip(given, self._sequences.static, self._first_images)
        ]

    def _static_image(self, page: Page, like: Array) -> Array:
        """The light that the experiment takes off each image. PyPTV's always has 8 bits."""
        static = self._reader.read(page)
        if static.shape != like.shape:
            raise BadFile(f"{page} has another size than the images that it is to be taken from")
        scale = np.iinfo(np.uint16).max / np.iinfo(np.uint8).max
        widens = static.dtype == np.uint8 and like.dtype == np.uint16
        return static.astype(np.float32) * (scale if widens else 1)


def _corners(numbers: Sequence[int], cameras: int) -> list[Corner]:
    """Each camera's column and row, if any are given."""
    if len(numbers) not in (0, 2, 2 * cameras):
        raise ValueError(
            f"--crop-origin takes a column and a row, or those of each of the {cameras} cameras, "
            f"not {len(numbers)} numbers"
        )
    pairs = list(zip(numbers[::2], numbers[1::2]))
    return pairs * cameras if len(pairs) == 1 else pairs


class Images(Sequence[list[Array]]):
    """A recording whose frames are read on demand. Each item is a list with an image a camera.

    Attributes:
        cameras: as the images need them, so with any ``crop_origin`` applied.
        numbers: the frames' own, one for each item.
        volume: the bounds that the experiment gives, or None.
    """

    def __init__(self, footage: Footage, wanted: Wanted) -> None:
        self._footage = footage
        self.cameras = footage.cameras
        self.numbers = list(filter(wanted, footage.numbers))
        self.volume = footage.experiment.volume if footage.experiment else None

    def __len__(self) -> int:
        return len(self.numbers)

    @overload
    def __getitem__(self, index: int) -> list[Array]: ...

    @overload
    def __getitem__(self, index: slice) -> "Images": ...

    def __getitem__(self, index: int | slice) -> "list[Array] | Images":
        if isinstance(index, slice):
            return Images(self._footage, set(self.numbers[index]).__contains__)
        return [image.copy() for image in self._footage.read(self.numbers[index])]

    def __repr__(self) -> str:
        return f"<Images: {self._footage.name}, {len(self)} frames, {len(self.cameras)} cameras>"


def footage_of(images: Images) -> Footage:
    """What stands behind a user's ``Images``."""
    return images._footage
