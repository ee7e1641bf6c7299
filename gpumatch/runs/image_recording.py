"""Images with their optics. Read as rays, they give their plain detections."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..calibration.sampling import evenly_spread
from ..cameras.camera import model_of, rays_or_nan
from ..checks import Array
from ..errors import BadFile, naming_frame
from ..io.joining import join_rows
from ..io.labs.experiment import Detections
from ..io.recording import Recording, Rows, StoredTimes, Wanted
from ..reconstruction.detection import detect_peaks
from ..reconstruction.images.options import OpticsOptions
from ..reconstruction.images.preprocessing import Preprocessed, inversion_warning, preprocess_frame
from ..reconstruction.images.static_background import STATIC, with_static_background
from ..reconstruction.ipr.otf_fit import OTF
from .footage import Footage

# Of the first frames that are read, since each step of preparing looks at much the same ones. It
# holds the static background's sample, for four cameras of a megapixel.
KEPT_BYTES = 2**27
# In which spots are sought for a sample, however few they are. That takes some seconds.
SAMPLED_PIXELS = 2**27


class ImageRecording(Recording):
    """A ``Footage``, with each camera's options and what stays the same in its images."""

    def __init__(self, footage: Footage, given: list[OpticsOptions], threads: int) -> None:
        self.footage = footage
        self.cameras = footage.cameras
        self.camera_names = [camera.name for camera in footage.cameras]
        self.numbers = footage.numbers
        self.rig = range(len(footage.cameras))
        self.files = footage.files
        self.pulses = footage.pulses
        self._given = footage.with_own_settings(given)
        self._threads = threads
        self._kept: dict[int, list[Array]] = {}
        self._room = KEPT_BYTES
        self._preprocessed: dict[int, list[Preprocessed]] = {}

    def files_of(self, number: int) -> Sequence[Path]:
        return self.footage.files_of(number)

    def affordable_frames(self) -> int:
        pixels = sum(image.size for images in self.sample(1).values() for image in images)
        return SAMPLED_PIXELS // max(pixels, 1)

    def stored_times(self) -> StoredTimes | None:
        return self.footage.stored_times()

    @cached_property
    def variant(self) -> str | None:  # type: ignore[override]
        return self.footage.variant()

    def read(self, number: int) -> list[Array]:
        """One frame's grey levels, which must not be changed."""
        if number in self._kept:
            return self._kept[number]
        images = self.footage.read(number)
        if (size := sum(image.nbytes for image in images)) <= self._room:
            self._room -= size
            self._kept[number] = images
        return images

    def inversion_warning(self, number: int) -> str | None:
        """A warning if this frame's particles are dark, and are taken for bright ones."""
        images = self.read(number)
        return inversion_warning(preprocess_frame(images, self.cameras, self._given, self._threads))

    def sample(self, count: int) -> dict[int, list[Array]]:
        """The images of up to so many frames, from across the whole recording.

        A frame that cannot be read is left to fail in its turn, if it has one.
        """
        frames = {}
        for place in evenly_spread(len(self.numbers), count):
            with suppress(BadFile):
                frames[self.numbers[place]] = self.read(self.numbers[place])
        return frames

    @cached_property
    def options(self) -> list[OpticsOptions]:
        """Each camera's options, with the recording's static background and its matched filter."""
        frames = list(self.sample(STATIC.frames).values()) if len(self.numbers) > 2 else []
        per_camera = ([images[label] for images in frames] for label in self.rig)
        with ThreadPoolExecutor(self._threads) as pool:
            options = list(pool.map(with_static_background, self._given, per_camera))
        if not frames:
            return options
        images = preprocess_frame(frames[len(frames) // 2], self.cameras, options, self._threads)
        return [
            replace(each, filter_width=image.filter_width) for each, image in zip(options, images)
        ]

    def preprocessed(self, number: int) -> list[Preprocessed]:
        """One frame's images, each with what it shows of its own optics."""
        if number in self._preprocessed:
            return self._preprocessed[number]
        given = self.read(number)
        options = self.options
        with naming_frame(number):
            images = preprocess_frame(given, self.cameras, options, self._threads)
        if number in self._landmarks and number in self._kept:
            self._preprocessed[number] = images
        return images

    @cached_property
    def _landmarks(self) -> set[int]:
        """The frames that several steps of preparing look at: the first, middle and last."""
        return {self.numbers[place] for place in evenly_spread(len(self.numbers), OTF.frames)}

    def detections(self, number: int) -> list[Detections]:
        """Each camera's peaks, in its program's own pixels.

        Those without a ray, as outside a calibration, are left out.
        """
        images = self.preprocessed(number)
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
                number, [found.rows(number, label, camera) for label, (found, camera) in views]
            )
