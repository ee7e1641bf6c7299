"""TIFF and PNG files, recognised by their content. A TIFF may be a stack."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import MOST_PIXELS, Array
from ...errors import BadFile

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG")


def is_image(path: Path) -> bool:
    """One with an image's extension counts even if it is damaged, so that it is reported and not
    passed over.
    """
    if not path.is_file() or path.name.startswith("."):
        return False
    with open(path, "rb") as file:
        return path.suffix.lower() in (".tif", ".tiff", ".png") or file.read(4) in SIGNATURES


@dataclass(frozen=True)
class Page:
    path: Path
    index: int | None = None  # in a stack

    def __str__(self) -> str:
        return f"{self.path}" + (f", image {self.index}" if self.index is not None else "")


@contextmanager
def _opened(place: Page) -> Iterator[Any]:
    """Pillow's image, or tifffile's for what Pillow does not take, such as float64. Pillow alone
    decodes LZW.
    """
    import tifffile
    from PIL import Image, UnidentifiedImageError

    place.path.stat()
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                file: Any = Image.open(place.path, formats=("TIFF", "PNG"))
            except UnidentifiedImageError:
                file = tifffile.TiffFile(place.path)
            with file:
                yield file
    except Image.DecompressionBombError:
        raise BadFile(f"{place} has more than {MOST_PIXELS} pixels, the limit") from None
    except (BadFile, PermissionError):
        raise
    except Exception as error:  # decoders raise whatever the damage leads to
        raise BadFile(f"{place} is damaged, or is no TIFF or PNG image: {error}") from error


def pages_of(path: Path) -> list[Page]:
    with _opened(Page(path)) as file:
        count = len(file.pages) if hasattr(file, "pages") else getattr(file, "n_frames", 1)
    return [Page(path, index) for index in range(count)] if count > 1 else [Page(path)]


def read_image(page: Page) -> Array:
    """Grey levels, in the file's own type. Colours are averaged."""
    with _opened(page) as file:
        if hasattr(file, "pages"):
            image = file.pages[page.index or 0]
            _check_size(page, image.imagewidth, image.imagelength * image.imagedepth)
            array = (
                np.moveaxis(image.asarray(), 0, -1)
                if image.axes.startswith("S")
                else image.asarray()
            )
        else:
            file.seek(page.index or 0)
            _check_size(page, *file.size)
            array = np.asarray(
                file.convert("RGB") if file.mode in ("P", "PA", "1", "CMYK", "YCbCr") else file
            )
        if array.ndim == 3:
            colours = array[..., : 3 if array.shape[2] > 2 else 1]
            array = (
                colours[..., 0]
                if (colours == colours[..., :1]).all()
                else colours.mean(axis=2, dtype=np.float32)
            )
        if array.ndim != 2 or array.dtype.kind not in "fiu" or min(array.shape) < 4:
            raise BadFile(f"{page} is no image of grey levels or colours, at least 4 pixels a side")
        return array.astype(array.dtype.newbyteorder("="), copy=False)


def _check_size(page: Page, width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise BadFile(f"{page} is {width} by {height} pixels; the limit is {MOST_PIXELS} in all")
