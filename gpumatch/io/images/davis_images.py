"""DaVis's ``.im7`` and ``.set``, through LaVision's lvpyio.

A *buffer* holds the images of one time: those of all cameras, with each one's two pulses together.
"""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...errors import BadFile, import_extra
from .stack import ImageStack

IM7_HEADER = struct.Struct("<8x4i")  # the width, the height, the planes and the images


class DavisStack(ImageStack):
    """The images of one ``.im7``, or of all buffers of a ``.set``, one after another."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._library = import_extra("lvpyio", "davis")
        self._set: Any = None
        self._held: tuple[int, Any] = (-1, None)  # the buffer that was read last
        self.buffers = 1
        if path.suffix.lower() == ".set":
            if self._library.is_multiset(str(path)):
                raise BadFile(f"{path} is a set of several sets: give one of those in its folder")
            self._set = self._library.read_set(str(path))
            self.buffers = len(self._set)
            self.files += sorted(each for each in path.with_suffix("").iterdir() if each.is_file())
        else:
            width, height, planes, _ = IM7_HEADER.unpack(self.read_bytes(path, 0, IM7_HEADER.size))
            self.check_size(width, height * planes)
        self.per_buffer = len(self._buffer(0))
        self.count = self.buffers * self.per_buffer

    def _buffer(self, number: int) -> Any:
        if self._held[0] != number:
            self._held = (
                number,
                self._library.read_buffer(str(self.path))
                if self._set is None
                else self._set[number],
            )
        return self._held[1]

    def close(self) -> None:
        if self._set is not None:
            self._set.close()

    def read(self, index: int) -> Array:
        number, place = divmod(index, self.per_buffer)
        frame = self._buffer(number)[place]
        if not hasattr(frame, "images") or len(frame.images) != 1:
            raise self.unsupported("a DaVis file of vectors, or of a volume")
        if frame.attributes.get("RGBFrame", "0") != "0":
            self.remark_on_bayer_pattern()
        image = frame.images[0]
        self.check_size(*image.shape[::-1])
        valid = frame.masks[0]
        return image if valid.all() else np.where(valid, image, np.float32(np.nan))
