"""What the reader of each program's folder provides."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...cameras.camera import Camera, model_of, rays_or_nan
from ...checks import Array
from ...errors import BadFile
from ..images.sequences import ImageSequences
from ..joining import join_rows
from ..recording import Recording, Rows, Wanted


@dataclass
class Experiment:
    """A lab's folder, or a calibration alone, which then has no detections."""

    program: str
    root: Path
    cameras: list[Camera]
    files: list[Path]  # the parameters and the calibration
    taken: list[str]  # what was chosen, for the user to see

    def detections(self) -> Recording:
        """The program's own detections, as rays."""
        raise BadFile(
            f"{self.root} holds cameras, but no detections: give it as --cameras, beside a table "
            "of pixels"
        )

    def images(self, wanted: Wanted) -> ImageSequences:
        """The images of all cameras. Frames that are not ``wanted`` may be missing."""
        raise BadFile(
            f"{self.root} holds cameras of {self.program}, but does not say where their images "
            "are: give each camera's images, and this as --cameras"
        )

    @property
    def given_cameras(self) -> list[str]:
        """A checksum of each camera, if they were given as objects and so have no files."""
        if self.files:
            return []
        pixels = np.array([[0, 0], [50, 0], [0, 50], [300, 300], [700, 500]], float)
        rays = (np.array(rays_or_nan(camera, pixels)) for camera in self.cameras)
        return [f"{zlib.crc32(each.tobytes()):08x}" for each in rays]

    @property
    def volume(self) -> list[float] | None:
        """The bounds x0, x1, y0, y1, z0, z1 within which its own program reconstructs, if it has
        any.
        """
        return None


@dataclass(frozen=True)
class Detections:
    """One camera's, in one frame."""

    pixels: Array
    sizes: Array | None
    locate: Callable[[int], str]
    ids: Array | None = None

    def rows(self, frame: int, label: int, camera: Camera) -> Rows:
        """The detections' rays, with NaN for a pixel that has none."""
        labels = np.full(len(self.pixels), label)
        rays = rays_or_nan(camera, self.pixels)
        return Rows(
            frame, *rays, labels, self.ids, self.sizes, self.locate, model_of(camera).facing
        )


class FilePerFrame(Recording):
    """``lists`` holds each camera's file for each frame.

    A camera that lacks one has seen nothing there.
    """

    def __init__(
        self,
        cameras: Sequence[Camera],
        lists: Sequence[Mapping[int, Path]],
        read: Callable[[Path], Detections],
    ) -> None:
        self._cameras = cameras
        self.lists = lists
        self._read = read
        self.numbers = sorted(set().union(*lists))
        self.rig = range(len(lists))
        self.files = [path for number in self.numbers for path in self.files_of(number)]
        gaps = [
            (n, camera.name)
            for n in self.numbers
            for camera, camera_files in zip(cameras, lists)
            if n not in camera_files
        ]
        if gaps:
            more = f", and {len(gaps) - 1} more such files are missing" if gaps[1:] else ""
            self.remarks = [
                f"{gaps[0][1]} has no file for frame {gaps[0][0]}{more}; it is taken to have seen "
                "nothing"
            ]

    def files_of(self, number: int) -> Sequence[Path]:
        return [camera_files[number] for camera_files in self.lists if number in camera_files]

    def frames(self, wanted: Wanted) -> Iterator[Rows]:
        for number in filter(wanted, self.numbers):
            pieces = []
            for label, (camera, camera_files) in enumerate(zip(self._cameras, self.lists)):
                if number in camera_files:
                    pieces.append(self._read(camera_files[number]).rows(number, label, camera))
            yield join_rows(number, pieces)
