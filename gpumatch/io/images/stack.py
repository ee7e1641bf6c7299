"""What the reader of each format of images provides."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...checks import MOST_PIXELS, Array
from ...errors import BadFile

# Images that a file may lack and still be listed, as one that is cut short or one of several parts.
MOST_ABSENT = 100_000


class ImageStack:
    """An open file of one or more frames. Reading one takes no longer the later it lies."""

    count = 1
    numbers: Sequence[int] | None = None  # the camera's own for its frames, if the file has them
    times: Array | None = None  # of its frames in seconds, if the file has them
    clock = ""  # what gives those, for a message

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]  # all that is read
        self.remarks: dict[str, str] = {}  # to warn of, by kind

    def read(self, index: int) -> Array:
        """(rows, columns), or (rows, columns, colours), with the top row first."""
        raise NotImplementedError

    def close(self) -> None:
        """Give back what was kept open."""

    def check_size(self, width: int, height: int) -> None:
        """Refuse an image before it is decoded."""
        if width * height > MOST_PIXELS:
            raise BadFile(
                f"{self.path} is {width} by {height} pixels; the limit is {MOST_PIXELS} in all"
            )

    def check_count(self, claimed: int, room: int) -> None:
        """Refuse a header that claims far more images than the file has room for."""
        if claimed > room + MOST_ABSENT:
            raise BadFile(
                f"{self.path} is damaged: it claims {claimed} images, and has room for {room}"
            )

    def unsupported(self, variant: str) -> BadFile:
        """The error for a file that is sound, but that cannot be decoded."""
        return BadFile(
            f"{self.path} is {variant}, which gpumatch cannot decode; export its frames as TIFF"
        )

    def read_bytes(self, path: Path, offset: int, size: int) -> bytes:
        """Exactly so many, of one of the files."""
        if offset < 0 or size < 0 or offset + size > path.stat().st_size:
            raise EOFError("the file is cut short")
        with open(path, "rb") as file:
            file.seek(offset)
            return file.read(size)

    def oriented(self, image: Array, orientation: int, mark: str = "") -> Array:
        """An image as a viewer shows it, given the orientation tag of TIFF and EXIF."""
        if orientation not in range(2, 9):
            return image
        mark = mark or f"the orientation tag {orientation}"
        self.remarks["orientation"] = (
            f"{self.path} has {mark}, so the images are turned or "
            "flipped as it says. Some programs ignore that: if the calibration was made with "
            "one of those, remove it"
        )
        if orientation > 4:
            image = image.swapaxes(0, 1)
        if orientation in (2, 3, 6, 7):
            image = image[:, ::-1]
        if orientation in (3, 4, 7, 8):
            image = image[::-1]
        return image

    def remark_on_bayer_pattern(self) -> None:
        """Note that the file is the raw mosaic of a colour sensor."""
        self.remarks["bayer"] = (
            f"{self.path} is the raw mosaic of a colour sensor. It is read as grey levels, in "
            "which the colours' gains leave a pattern; for the best positions, export it in "
            "colour"
        )


def unpacked_pixels(data: bytes, bits: int) -> Array:
    """(n,) uint16, from pixels that follow each other without gaps, high bits first."""
    import imagecodecs

    return np.asarray(imagecodecs.packints_decode(data, np.uint16, bits))
