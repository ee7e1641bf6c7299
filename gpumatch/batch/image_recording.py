"""A recording of images. Read as rays, it gives their plain detections."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..calibration.sampling import evenly_spread
from ..cameras.camera import Camera, model_of, rays_or_nan
from ..checks import Array
from ..errors import BadFile
from ..io.images.sequences import ImageLists
from ..io.joining import join_rows
from ..io.labs.experiment import Detections
from ..io.recording import Recording, Rows, Wanted
from ..reconstruction.detection import detect_peaks
from ..reconstruction.options import OpticsOptions
from ..reconstruction.preprocessing import check_size, preprocess_frame
from ..reconstruction.static_background import STATIC, static_background


class ImageRecording(Recording):
    def __init__(
        self, lists: ImageLists, cameras: Sequence[Camera], given: list[OpticsOptions], threads: int
    ) -> None:
        self._lists = lists
        self.cameras = cameras
        self._given = given
        self._threads = threads
        self.numbers = list(lists.pages[0])
        self.rig = range(len(cameras))
        self.taken = lists.taken
        self.camera_names = [camera.name for camera in cameras]
        self.files = list(dict.fromkeys(page.path for own in lists.pages for page in own.values()))
        self._shapes: list[tuple[int, ...]] = []
        self._shapes = [image.shape for image in self.images(self.numbers[0])]

    def files_of(self, number: int) -> Sequence[Path]:
        return [own[number].path for own in self._lists.pages]

    def images(self, number: int) -> list[Array]:
        images = self._lists.read(number)
        for label, (image, own) in enumerate(zip(images, self._lists.pages)):
            try:
                check_size(
                    f"{'a quarter of ' * self._lists.split}{own[number]}",
                    image.shape,
                    self.cameras[label],
                )
            except ValueError as error:
                raise BadFile(str(error)) from None
            if self._shapes and image.shape != self._shapes[label]:
                raise BadFile(f"{own[number]} has another size than {own[self.numbers[0]]}")
        return images

    @cached_property
    def overrides(self) -> list[OpticsOptions]:
        """With what stays the same through the whole recording, unless a background is given.

        A frame that cannot be read is left to fail in its turn.
        """
        frames = []
        for at in evenly_spread(len(self.numbers), STATIC.frames) if len(self.numbers) > 2 else ():
            with suppress(BadFile):
                frames.append(self.images(self.numbers[at]))
        return [
            own
            if own.background is not None
            else replace(own, static=static_background([each[label] for each in frames]))
            for label, own in enumerate(self._given)
        ]

    def detections(self, number: int) -> list[Detections]:
        """In each program's own pixels.

        Those without a ray, as outside a calibration, are left out.
        """
        found = []
        spots = detect_peaks(
            preprocess_frame(self.images(number), self.cameras, self.overrides, self._threads)
        )
        for camera, places, peaks in zip(self.cameras, *spots):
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
