"""Phantom's ``.cine``.

The tests compare it with pims, which leaves packed pixels in their gamma.
"""

import math
import struct
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ...checks import Array
from .stack import ImageStack, unpacked_pixels
from .stamps import on_a_clock

HEADER = struct.Struct("<2sHHHiIiIIII")
BITMAP = struct.Struct("<IiiHHI")
JPEG_FILE = 1  # the header's compression; 0 is grey or colour, and 2 the raw mosaic
RAW_MOSAIC = 2
PACKED_BITS = {256: 10, 1024: 12}  # by the bitmap's compression
TRIGGER_TIME = 36  # its offset in the header
BLOCK = struct.Struct("<IH2x")  # the size and the kind of each that follows the setup
TIME_BLOCK = 1002  # each frame's time in 2^-32 s, of which the lowest bits are flags
FLAG_BITS = 2
STAMP_RESOLUTION = 1.5e-6  # s; older cameras round to a microsecond
# Offsets of the setup's fields.
SETUP_LENGTH = 142
SETUP_TURNS = {"flipped left to right": 756, "flipped top to bottom": 760, "rotated": 884}


@cache
def _linear_levels() -> Array:
    """(1024,): the 12-bit level of each packed 10-bit code.

    The camera applies the curve of ITU-R BT.709, with black at 64 in both scales, and white at the
    code 1014 and the level 4064.
    """
    signal = (np.arange(1024) - 64) / (1014 - 64)
    curved = (np.abs(signal + BT709.offset) / (1 + BT709.offset)) ** (1 / BT709.power)
    light = np.where(signal < BT709.knee, signal / BT709.slope, curved)
    return np.rint(64 + (4064 - 64) * light).clip(0, 4095).astype(np.uint16)


@dataclass(frozen=True)
class GammaCurve:
    """A straight line up to the signal ``knee``, and a power beyond."""

    knee: float = 0.081
    slope: float = 4.5
    power: float = 0.45
    offset: float = 0.099


BT709 = GammaCurve()


class CineStack(ImageStack):
    """A cine, whose frames have the camera's numbers, which count from the trigger."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        header = HEADER.unpack(self.read_bytes(path, 0, HEADER.size))
        mark, _, compression, version, _, _, first, self.count, bitmap, setup, self._table = header
        if mark != b"CI":
            raise ValueError("it does not begin with CI")
        if compression == JPEG_FILE:
            raise self.unsupported("a JPEG-compressed cine")
        if compression == RAW_MOSAIC:
            self.remark_on_bayer_pattern()
        _, self._width, self._height, _, self._bits, packing = BITMAP.unpack(
            self.read_bytes(path, bitmap, BITMAP.size)
        )
        self.check_size(self._width, abs(self._height))
        if packing and packing not in PACKED_BITS:
            raise self.unsupported(f"a cine with the compression {packing}")
        if not packing and self._bits not in (8, 16, 24, 48):
            raise self.unsupported(f"a cine with {self._bits} bits a pixel")
        if packing and self._bits in (24, 48):
            raise self.unsupported("a cine with packed colours")
        self._packed_bits = PACKED_BITS.get(packing)
        self._offset_size = 8 if version else 4
        if not self.count or self._table + self.count * self._offset_size > path.stat().st_size:
            raise EOFError(f"it has no room for the offsets of {self.count} frames")
        frame_size = self._width * abs(self._height) * (self._packed_bits or self._bits) // 8
        self.check_count(self.count, path.stat().st_size // max(frame_size, 1))
        self.numbers = range(first, first + self.count)
        self._remark_on_turns(setup)
        self._read_clock(setup, first)

    def _read_clock(self, setup: int, first: int) -> None:
        """Take the frames' time stamps. A missed pulse of the clock leaves a gap in the numbers."""
        place = setup + self._whole(setup + SETUP_LENGTH, 2)
        while place + BLOCK.size <= self._table:
            size, kind = BLOCK.unpack(self.read_bytes(self.path, place, BLOCK.size))
            if kind == TIME_BLOCK and size == BLOCK.size + 8 * self.count:
                data = self.read_bytes(self.path, place + BLOCK.size, size - BLOCK.size)
                stamps = np.frombuffer(data, "<u8") >> np.uint64(FLAG_BITS)
                trigger = self._whole(TRIGGER_TIME, 8) >> FLAG_BITS or int(stamps[0])
                seconds = (stamps.astype(np.int64) - trigger) / 2 ** (32 - FLAG_BITS)
                if (np.diff(seconds) > 0).all():
                    numbers, self.times = on_a_clock(seconds, STAMP_RESOLUTION)
                    self.numbers = (first + numbers).tolist()
                    self.clock = "the cine's time stamps"
                return
            if size < BLOCK.size:
                return
            place += size

    def _whole(self, offset: int, size: int) -> int:
        return int.from_bytes(self.read_bytes(self.path, offset, size), "little")

    def _remark_on_turns(self, setup: int) -> None:
        """Phantom's own program obeys these flags, and other readers do not."""
        length = self._whole(setup + SETUP_LENGTH, 2)
        turns = [
            name
            for name, at in SETUP_TURNS.items()
            if at + 4 <= length and self._whole(setup + at, 4)
        ]
        if turns:
            self.remarks["orientation"] = (
                f"{self.path} asks to be shown {' and '.join(turns)}, but is read as the sensor "
                "took it. If the calibration was made on images that Phantom's program exported, "
                "export these too"
            )

    def read(self, index: int) -> Array:
        start = self._whole(self._table + index * self._offset_size, self._offset_size)
        # Past the annotation, which ends in their size.
        pixels_start = start + self._whole(start, 4)
        stored = self._whole(pixels_start - 4, 4)
        height = abs(self._height)
        bits = self._packed_bits or self._bits
        needed = math.ceil(self._width * height * bits / 8)
        if not 0 < needed <= stored <= needed + 4 * height:
            raise ValueError(f"it has {stored} bytes, where {needed} are expected")
        data = self.read_bytes(self.path, pixels_start, stored)
        if self._packed_bits:  # top row first
            codes = unpacked_pixels(data, bits)[: self._width * height].reshape(height, self._width)
            return _linear_levels()[codes] if bits == 10 else codes
        rows = np.frombuffer(data, np.uint8).reshape(height, -1)[:, : self._width * bits // 8]
        samples = np.ascontiguousarray(rows).view("<u2" if bits in (16, 48) else np.uint8)
        image = samples.reshape(height, self._width, -1)
        return image[::-1] if self._height > 0 else image
