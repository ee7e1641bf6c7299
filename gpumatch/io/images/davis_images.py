"""DaVis's ``.im7`` and ``.set``, through LaVision's lvpyio.

A *buffer* holds the images of one time: those of all cameras, with each one's two pulses together.
"""

import re
import struct
from pathlib import Path

from ...checks import Array
from ...errors import BadFile
from ...rays import MOST_CAMERAS
from .davis_process import DavisImage, ask_lvpyio
from .stack import ImageStack

IM7_HEADER = struct.Struct("<8x4i")  # the width, the height, the planes and the images
MOST_IMAGES = 2 * MOST_CAMERAS  # of a buffer
# What DaVis keeps beside a recording's buffers, to correct them with.
AID = re.compile(
    r"transformer\d.*|analogdata|(.*[-_ .])?(dark|bgnd|background|white)([-_ ]?image)?", re.I
)


def is_davis_aid(path: Path) -> bool:
    """Whether a file is a dark, white or background image of DaVis's, and so no frame."""
    return path.suffix.lower() == ".im7" and bool(AID.fullmatch(path.stem))


class DavisStack(ImageStack):
    """The images of one ``.im7``, or of all buffers of a ``.set``, one after another."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._held: tuple[int, list[DavisImage]] = (-1, [])  # the buffer that was read last
        self.buffers = 1
        if path.suffix.lower() == ".set":
            self.buffers = ask_lvpyio(path, None)
            if self.buffers is None:
                raise BadFile(f"{path} is a set of several sets: give one of those in its folder")
            self.files += sorted(each for each in path.with_suffix("").iterdir() if each.is_file())
            if not self.buffers:
                raise ValueError("it holds no image")
        else:
            self._check_header()
        first = self._buffer(0)
        self.per_buffer = len(first)
        self.count = self.buffers * self.per_buffer
        if self.buffers > 1 and first[0].pixels is not None:
            stored = sum(each.stat().st_size for each in self.files)
            self.check_count(self.count, 8 * stored // first[0].pixels.size)  # at a bit a pixel

    def _check_header(self) -> None:
        sizes = IM7_HEADER.unpack(self.read_bytes(self.path, 0, IM7_HEADER.size))
        width, height, planes, images = sizes
        if min(sizes) < 1 or images > MOST_IMAGES:
            raise ValueError(f"it claims {images} images of {width} by {height} by {planes} pixels")
        self.check_size(width, height * planes)

    def _buffer(self, number: int) -> list[DavisImage]:
        if self._held[0] != number:
            self._held = number, ask_lvpyio(self.path, number)
        return self._held[1]

    def seconds(self, index: int) -> float:
        """An image's time, or NaN if it has none."""
        number, place = divmod(index, self.per_buffer)
        return self._buffer(number)[place].seconds

    def read(self, index: int) -> Array:
        number, place = divmod(index, self.per_buffer)
        pixels, is_mosaic, _ = self._buffer(number)[place]
        if pixels is None:
            raise self.unsupported("a DaVis file of vectors, or of a volume")
        if is_mosaic:
            self.remark_on_bayer_pattern()
        self.check_size(*pixels.shape[::-1])
        return pixels
