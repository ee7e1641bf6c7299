"""Photron's ``.mraw``, which has no header, with its ``.cihx`` or ``.cih`` beside it."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...checks import Array
from ...errors import BadFile
from ..folders import Folder
from ..tables.dialect import decode, to_number
from .stack import ImageStack, unpacked_pixels

# Each fact's name in a .cih, and its place in a .cihx.
FIELDS = {
    "Image Width": "imageDataInfo/resolution/width",
    "Image Height": "imageDataInfo/resolution/height",
    "Total Frame": "frameInfo/totalFrame",
    "Start Frame": "frameInfo/startFrame",
    "Save Step": "frameInfo/skipFrame",
    "Record Rate(fps)": "recordInfo/recordRate",
    "Color Bit": "imageDataInfo/colorInfo/bit",
    "Color Type": "imageDataInfo/colorInfo/type",
    "File Format": "imageFileInfo/fileFormat",
}
LARGEST_HEADER = 2**24  # bytes


class MrawStack(ImageStack):
    """A Photron recording, opened by either of its two files.

    Frames count on from the camera's number for the first.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        header = _beside(path, (".cihx", ".cih"))
        facts = _read_header(header)
        if facts.get("File Format", "mraw").lower() != "mraw":
            raise BadFile(
                f"{header} describes {facts['File Format'][:40]} files, not an .mraw: give those "
                "as the input"
            )
        self._pixels = _beside(path, (".mraw",))
        self.files = [self._pixels, header]
        for name in "Image Width", "Image Height", "Total Frame", "Color Bit":
            if not facts.get(name, "").isdecimal() or not 0 < int(facts[name]) < 2**31:
                raise BadFile(f"{header} is damaged: it has no whole, positive {name}")
        self._shape = int(facts["Image Height"]), int(facts["Image Width"])
        self.check_size(*self._shape[::-1])
        self._bits = int(facts["Color Bit"])
        if self._bits not in (8, 10, 12, 16, 24, 36, 48):
            raise self.unsupported(f"an .mraw with {self._bits} bits a pixel")
        if facts.get("Color Type", "").lower() in ("raw", "bayer", "rawbayer"):
            self.remark_on_bayer_pattern()
        self._frame_size = math.ceil(math.prod(self._shape) * self._bits / 8)
        self._count_frames(int(facts["Total Frame"]), header)
        first = int(facts.get("Start Frame") or 0)
        if abs(first) >= 2**31:
            raise BadFile(f"{header} is damaged: its Start Frame is {first}")
        # No specification says so, but "Save Step" is taken to mean every so many frames.
        step = max(int(facts.get("Save Step") or 1), 1)
        self.numbers = range(first, first + step * self.count, step)
        if (rate := to_number(facts.get("Record Rate(fps)", ""), ".")) and 0 < rate < math.inf:
            self.times = np.array(self.numbers) / rate
            self.clock = f"Photron's rate of {rate:g} and save step of {step}"

    def _count_frames(self, stated: int, header: Path) -> None:
        """A file that is longer than its header says has another layout than we would read."""
        size = self._pixels.stat().st_size
        if size > stated * self._frame_size:
            raise BadFile(
                f"{self._pixels} has {size} bytes, but {header} describes {stated} frames of "
                f"{self._frame_size}"
            )
        self.check_count(stated, size // self._frame_size)
        # Of a file that is cut short, the first missing frame is kept, to be reported in its turn.
        self.count = min(stated, size // self._frame_size + 1)

    def read(self, index: int) -> Array:
        data = self.read_bytes(self._pixels, index * self._frame_size, self._frame_size)
        colours = 3 if self._bits > 16 else 1
        bits = self._bits // colours
        samples = unpacked_pixels(data, bits) if bits % 8 else np.frombuffer(data, f"<u{bits // 8}")
        return samples[: math.prod(self._shape) * colours].reshape(*self._shape, colours)


def _beside(path: Path, suffixes: Sequence[str]) -> Path:
    """The file of the same name with one of these suffixes, in any letter case."""
    if path.suffix.lower() in suffixes:
        return path
    folder = Folder(path.parent)
    for suffix in suffixes:
        if found := folder.entry(path.parent, path.stem + suffix):
            return found
    raise BadFile(f"{path} needs its {' or '.join(suffixes)} file beside it")


def _read_header(path: Path) -> dict[str, str]:
    """The facts of ``FIELDS`` that it has."""
    from defusedxml import ElementTree

    if path.stat().st_size > LARGEST_HEADER:
        raise BadFile(f"{path} is larger than {LARGEST_HEADER} bytes, the limit for such a file")
    data = path.read_bytes()
    start = data.find(b"<cih>")
    if start < 0:
        pairs = (line.partition(":") for line in decode(data).splitlines())
        return {name.strip(): value.strip() for name, _, value in pairs}
    root = ElementTree.fromstring(decode(data[start : data.rfind(b"</cih>") + len(b"</cih>")]))
    return {name: text.strip() for name, place in FIELDS.items() if (text := root.findtext(place))}
