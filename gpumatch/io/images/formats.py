"""Recognises a file of images, by its content where that tells, and reads its frames as grey
levels.
"""

import importlib
import re
import warnings
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...checks import Array
from ...errors import BadFile, GpumatchError
from ...rays import MOST_CAMERAS
from .stack import ImageStack


@dataclass(frozen=True)
class ImageFormat:
    """A format's reader is imported when it is first needed."""

    name: str
    reader: str  # its module here, and its class
    suffixes: tuple[str, ...]
    signature: bytes = b"(?!)"  # a pattern for the file's first bytes
    is_movie: bool = False


IMAGE_FORMATS = (
    ImageFormat("TIFF", "tiff.TiffStack", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]"),
    ImageFormat("PNG", "pictures.PictureStack", (".png",), rb"\x89PNG"),
    ImageFormat("BMP", "pictures.PictureStack", (".bmp",), rb"BM....\0\0\0\0"),
    ImageFormat("JPEG", "pictures.PictureStack", (".jpg", ".jpeg"), rb"\xff\xd8\xff"),
    ImageFormat("PGM", "pictures.NetpbmStack", (".pgm", ".ppm", ".pnm"), rb"P[56]\s+[#\d]"),
    ImageFormat("cine", "phantom.CineStack", (".cine", ".cin"), rb"CI,\0", is_movie=True),
    ImageFormat("mraw", "photron.MrawStack", (".mraw",), is_movie=True),
    ImageFormat(
        "video",
        "video.VideoStack",
        (".avi", ".mp4", ".mov", ".m4v", ".mkv", ".webm"),
        is_movie=True,
    ),
    ImageFormat("im7", "davis_images.DavisStack", (".im7",)),
)
# Files that stand for images which lie elsewhere. They are only read if they are named.
STAND_FOR = {".cih": ".mraw", ".cihx": ".mraw", ".set": ".im7"}
BY_SUFFIX = {suffix: each for each in IMAGE_FORMATS for suffix in each.suffixes}
# Kinds that cameras and labs also write, so that they can be refused by name.
OTHER_KINDS = {
    ".b16": "a PCO image",
    ".cr2": "a raw photograph",
    ".dng": "a raw photograph",
    ".gif": "a GIF",
    ".ims": "a stream of DaVis's, for which the .set must be given",
    ".imx": "an image of DaVis 6",
    ".mcf": "a Photron movie",
    ".nef": "a raw photograph",
    ".seq": "a NorPix sequence",
    ".sif": "an Andor file",
    ".vc7": "a DaVis file of vectors",
}
MOST_OPEN = 2 * MOST_CAMERAS  # stacks, so that no camera's is opened again for each frame


def format_of(path: Path) -> ImageFormat | None:
    """A file with an image's extension has one even if it is damaged, so that it is not passed
    over.
    """
    suffix = path.suffix.lower()
    if not path.is_file() or suffix in OTHER_KINDS:
        return None
    by_suffix = BY_SUFFIX.get(STAND_FOR.get(suffix, suffix))
    if by_suffix and by_suffix.name == "mraw":  # its pixels could look like anything
        return by_suffix
    with open(path, "rb") as file:
        head = file.read(16)
    return next(
        (each for each in IMAGE_FORMATS if re.match(each.signature, head, re.DOTALL)), by_suffix
    )


@dataclass(frozen=True, slots=True)
class Page:
    """Where one image is."""

    path: Path
    index: int | None = None  # in a stack; None for a file that must hold one image
    beside: tuple[Path, ...] = ()  # other files that reading it takes

    def __str__(self) -> str:
        return str(self.path) if self.index is None else f"{self.path}, image {self.index}"

    @property
    def files(self) -> tuple[Path, ...]:
        return self.path, *self.beside


@contextmanager
def _blaming(place: Page | Path) -> Iterator[None]:
    """Decoders raise whatever a damage leads to."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (GpumatchError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        raise BadFile(f"{place} is damaged: {str(error) or type(error).__name__}") from error


def open_stack(path: Path) -> ImageStack:
    """The reader for a file, whatever its format."""
    path.stat()
    found = format_of(path)
    if not found:
        if kind := OTHER_KINDS.get(path.suffix.lower()):
            raise BadFile(
                f"{path} is {kind}, which gpumatch does not read; export its frames as TIFF"
            )
        names = ", ".join(each.name for each in IMAGE_FORMATS)
        raise BadFile(f"{path} is damaged, or in none of the formats that gpumatch reads: {names}")
    module, _, name = found.reader.partition(".")
    reader = getattr(importlib.import_module(f".{module}", __package__), name)
    with _blaming(path):
        stack = reader(path)
        if not stack.count:
            stack.close()
            raise ValueError("it holds no image")
    return stack


class ImageReader:
    """Keeps the last stacks open, and gathers what they have to warn of."""

    def __init__(self) -> None:
        self._open: dict[Path, ImageStack] = {}
        self.remarks: dict[str, str] = {}
        weakref.finalize(self, _close_all, self._open)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A worker opens its own files."""
        return ImageReader, ()

    def read(self, page: Page) -> Array:
        """Grey levels, in the file's own type. Colours are averaged."""
        stack = self._open.pop(page.path, None) or open_stack(page.path)
        try:
            if page.index is None and stack.count > 1:
                raise BadFile(f"{page} holds {stack.count} images, where one is expected")
            with _blaming(page):
                pixels = stack.read(page.index or 0)
        except BaseException:
            stack.close()
            raise
        self.remarks = stack.remarks | self.remarks
        self._keep(stack)
        return _grey_levels(pixels, page)

    def _keep(self, stack: ImageStack) -> None:
        """A buffer of DaVis's holds pixels, so only the last of those is kept."""
        if stack.count == 1:
            stack.close()
            return
        holds_pixels = [path for path in self._open if path.suffix.lower() == ".im7"]
        for path in holds_pixels + list(self._open)[: -MOST_OPEN + 1]:
            if spent := self._open.pop(path, None):
                spent.close()
        self._open[stack.path] = stack


def _close_all(stacks: dict[Path, ImageStack]) -> None:
    for stack in stacks.values():
        stack.close()


def read_image(page: Page) -> Array:
    """One image by itself. Of a stack, that is the first unless another is named."""
    return ImageReader().read(replace(page, index=page.index or 0) if is_stack(page.path) else page)


def is_stack(path: Path) -> bool:
    """Whether a file holds several images."""
    with closing(open_stack(path)) as stack:
        return stack.count > 1


def _grey_levels(pixels: Array, page: Page) -> Array:
    """(rows, columns), in the machine's byte order. A channel of transparency is dropped."""
    if pixels.ndim == 3:
        colours = pixels[..., : 3 if pixels.shape[2] > 2 else 1]
        is_grey = colours.shape[2] == 1 or (colours == colours[..., :1]).all()
        pixels = colours[..., 0] if is_grey else colours.mean(axis=2, dtype=np.float32)
    if pixels.ndim != 2 or pixels.dtype.kind not in "fiu" or min(pixels.shape) < 4:
        raise BadFile(f"{page} is no image of grey levels or colours, at least 4 pixels a side")
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
