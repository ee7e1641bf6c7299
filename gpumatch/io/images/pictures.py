"""PNG, BMP, JPEG and PGM."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from ...checks import MOST_PIXELS, Array
from ...errors import BadFile
from .stack import MOST_ABSENT, ImageStack

PNG_BITS = 24  # where a PNG file gives the bits of a sample, and then its colour type
# Blanks and comments part the width, the height and the highest level. One blank ends the header.
NETPBM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d{1,9})" * 3 + rb"\s")
LONGEST_HEADER = 2**12


class PictureStack(ImageStack):
    """A PNG, BMP or JPEG file.

    Through Pillow, which keeps only 8 bits of a colour PNG's 16. Those go through imagecodecs.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as image:
            self.check_size(*image.size)
            if image.format == "PNG":
                self.count = getattr(image, "n_frames", 1)
        if self.count > MOST_ABSENT:
            self.check_count(self.count, path.read_bytes().count(b"fcTL"))  # a chunk of each frame

    @contextmanager
    def _open(self) -> Iterator[Image.Image]:
        try:
            with Image.open(self.path, formats=("PNG", "BMP", "JPEG")) as image:
                yield image
        except Image.DecompressionBombError:
            raise BadFile(f"{self.path} has more than {MOST_PIXELS} pixels, the limit") from None
        except UnidentifiedImageError:
            if re.search(
                rb"\xff[\xc1-\xc3]\0.[\x09-\x10]", self.path.read_bytes()[: 2**17], re.DOTALL
            ):
                raise self.unsupported("a JPEG with more than 8 bits") from None
            raise

    def read(self, index: int) -> Array:
        with self._open() as image:
            image.seek(index)
            if image.format == "PNG" and self.count == 1:
                bits, colour_type = self.read_bytes(self.path, PNG_BITS, 2)
                if bits == 16 and colour_type:
                    return np.asarray(imagecodecs.png_decode(self.path.read_bytes()))
            needs_colours = image.mode in ("P", "PA", "1", "CMYK", "YCbCr")
            pixels = np.asarray(image.convert("RGB") if needs_colours else image)
            if image.format in ("JPEG", "MPO"):
                return self.oriented(pixels, image.getexif().get(ExifTags.Base.Orientation, 1))
            return pixels


class NetpbmStack(ImageStack):
    """PGM and PPM. Pillow would stretch a camera's 10 or 12 bits to 16, so they are read here."""

    def read(self, index: int) -> Array:
        size = self.path.stat().st_size
        header = NETPBM_HEADER.match(self.read_bytes(self.path, 0, min(size, LONGEST_HEADER)))
        if not header:
            raise ValueError("its header is not that of PGM or PPM")
        kind, width, height, highest = map(int, header.groups())
        self.check_size(width, height)
        shape = (height, width, 3) if kind in (3, 6) else (height, width)
        dtype = np.dtype(np.uint8 if highest < 256 else ">u2")
        if kind in (2, 3):
            words = self.read_bytes(self.path, header.end(), size - header.end()).split()
            return np.array(words, int).astype(dtype).reshape(shape)
        length = math.prod(shape) * dtype.itemsize
        if size >= 2 * (header.end() + length):
            raise self.unsupported("a PGM or PPM with several images")
        return np.frombuffer(self.read_bytes(self.path, header.end(), length), dtype).reshape(shape)
