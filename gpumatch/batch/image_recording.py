"""A recording of images. Read as rays, it gives their plain detections."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..advice import CROP_ORIGIN
from ..calibration.sampling import evenly_spread
from ..cameras.camera import Camera, model_of, rays_or_nan, windowed
from ..checks import Array
from ..errors import BadFile
from ..io.images.formats import ImageReader, Page
from ..io.images.sequences import ImageSequences
from ..io.joining import join_rows
from ..io.labs.experiment import Detections
from ..io.recording import Recording, Rows, Wanted
from ..reconstruction.detection import detect_peaks
from ..reconstruction.images.options import OpticsOptions
from ..reconstruction.images.preprocessing import check_size, inversion_warning, preprocess_frame
from ..reconstruction.images.static_background import STATIC, with_static_background


class ImageRecording(Recording):
    """Call ``begin_at`` first.

    ``crop_origins`` tell where on its sensor each camera's images begin.
    """

    def __init__(
        self,
        sequences: ImageSequences,
        cameras: Sequence[Camera],
        given: list[OpticsOptions],
        crop_origins: Sequence[tuple[int, int]] | None,
        threads: int,
    ) -> None:
        self._sequences = sequences
        self._calibrated = cameras
        self._origins = crop_origins
        self._threads = threads
        self._given = [replace(own, invert=True) for own in given] if sequences.negative else given
        self._reader = ImageReader()
        self._first: tuple[int, list[tuple[int, ...]]] | None = None  # its number, and its shapes
        self.cameras = list(map(windowed, cameras, crop_origins)) if crop_origins else cameras
        self.camera_names = [camera.name for camera in cameras]
        self.numbers = list(sequences.pages[0])
        self.rig = range(len(cameras))
        self.variant = sequences.variant

    def begin_at(self, number: int) -> list[str]:
        """Take this frame's sizes as those of all. Returns what there is to warn of."""
        images = self.images(number)
        self._first = number, [image.shape for image in images]
        if self._sequences.static:
            self._given = [
                replace(own, static=self._static_image(page, image))
                for own, page, image in zip(self._given, self._sequences.static, images)
            ]
        inversion = inversion_warning(
            preprocess_frame(images, self.cameras, self._given, self._threads)
        )
        return [*self._reader.remarks.values(), *filter(None, [inversion])]

    def _static_image(self, page: Page, like: Array) -> Array:
        """One that the experiment takes off each image.

        PyPTV's have 8 bits, whatever the images have.
        """
        static = self._reader.read(page)
        if static.shape != like.shape:
            raise BadFile(f"{page} has another size than the images that it is to be taken from")
        scale = np.iinfo(np.uint16).max / np.iinfo(np.uint8).max
        widens = static.dtype == np.uint8 and like.dtype == np.uint16
        return static.astype(np.float32) * (scale if widens else 1)

    def files_of(self, number: int) -> Sequence[Path]:
        return [path for own in self._sequences.pages for path in own[number].files]

    def part(self, numbers: Sequence[int]) -> "ImageRecording":
        """Just enough for a worker to read the images of some frames."""
        part = copy.copy(self)
        kept = {*numbers, self._first[0]} if self._first else set(numbers)
        pages = [
            {number: replace(own[number], path=own[number].path.absolute()) for number in kept}
            for own in self._sequences.pages
        ]
        part._sequences = replace(self._sequences, pages=pages)
        part.numbers = list(numbers)
        part.files = []
        return part

    def images(self, number: int) -> list[Array]:
        """One frame's grey levels, as the files have them."""
        images = self._sequences.read(number, self._reader)
        for label, (image, own) in enumerate(zip(images, self._sequences.pages)):
            name = f"a quarter of {own[number]}" if self._sequences.quarters else str(own[number])
            self._check_fits_sensor(name, image, label)
            if self._first and image.shape != self._first[1][label]:
                raise BadFile(f"{own[number]} has another size than {own[self._first[0]]}")
        return images

    def _check_fits_sensor(self, name: str, image: Array, label: int) -> None:
        """An image must be the whole of the calibrated sensor, or its window must lie
        within that.
        """
        camera = self._calibrated[label]
        if self._origins is None:
            try:
                check_size(name, image.shape, camera)
            except ValueError as error:
                raise BadFile(f"{error}.{CROP_ORIGIN}") from None
        elif camera.size:
            origin = np.array(self._origins[label])
            if (origin < 0).any() or (origin + image.shape[::-1] > camera.size).any():
                raise BadFile(
                    f"{name} is {image.shape[1]} by {image.shape[0]} pixels, so from column "
                    f"{origin[0]} and row {origin[1]} it does not fit the sensor of "
                    f"{camera.size[0]} by {camera.size[1]}"
                )

    def sample(self, count: int) -> list[list[Array]]:
        """The images of up to so many frames, from across the whole recording.

        A frame that cannot be read is left to fail in its turn, if it has one.
        """
        frames = []
        for place in evenly_spread(len(self.numbers), count):
            with suppress(BadFile):
                frames.append(self.images(self.numbers[place]))
        return frames

    @cached_property
    def options(self) -> list[OpticsOptions]:
        """With what stays the same through the whole recording, unless a background is given."""
        frames = self.sample(STATIC.frames) if len(self.numbers) > 2 else []
        return [
            with_static_background(own, [images[label] for images in frames])
            for label, own in enumerate(self._given)
        ]

    def detections(self, number: int) -> list[Detections]:
        """In each program's own pixels.

        Those without a ray, as outside a calibration, are left out.
        """
        images = preprocess_frame(self.images(number), self.cameras, self.options, self._threads)
        found = []
        for camera, places, peaks in zip(self.cameras, *detect_peaks(images)):
            pixels = places + model_of(camera).first_pixel
            _, directions = rays_or_nan(camera, pixels)
            kept = ~np.isnan(directions[:, 0])
            found.append(Detections(pixels[kept], peaks[kept], lambda row: f"frame {number}"))
        return found

    def frames(self, wanted: Wanted) -> Iterator[Rows]:
        for number in filter(wanted, self.numbers):
            views = enumerate(zip(self.detections(number), self.cameras))
            yield join_rows(
                number, [own.rows(number, label, camera) for label, (own, camera) in views]
            )
