"""TIFF, through tifffile and imagecodecs.

A *plane* is one image in the file. A frame is one plane, or one for each channel.
"""

import logging
import math
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from ...checks import Array
from ...errors import BadFile
from .stack import ImageStack

MOST_CHANNELS = 4  # more, with no other axis, are frames whose writer has not named the axis
THUMBNAIL_SHRINK = 2  # an unmarked page that is so many times smaller on each side is no frame
NAMED_CHANNEL = re.compile(r"Channel [^>]*\b(Name|Color)=")
MOST_SAMPLES = 8  # of one pixel; colours and masks need fewer


class TiffStack(ImageStack):
    """The frames of ImageJ's layout, of a series that the file describes, or else its pages."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with _complaints() as complaints:
            # Each part of a split OME series is read by itself, in the order of the parts' names.
            self._file = tifffile.TiffFile(path, _multifile=False, is_mmstack=False)
            try:
                self._planes, self._frames = self._layout()
            except BaseException:
                self.close()
                raise
        self.count = len(self._frames)
        if any("invalid" in text and "offset" in text for text in complaints):
            self.remarks["cut"] = (
                f"{path} is cut short, or damaged, after its first {self.count} frames"
            )
        if self._frames.shape[1] > 1:
            self.remarks["channels"] = (
                f"{path} has {self._frames.shape[1]} channels a frame, which are averaged"
            )

    def close(self) -> None:
        self._file.close()

    def _layout(self) -> tuple[Any, Array]:
        """The pages, or None if all planes follow the first one's; and (frames,
        channels) planes.
        """
        file = self._file
        if file.is_imagej and file.imagej_metadata and file.imagej_metadata.get("images", 1) > 1:
            return self._imagej_layout(file.imagej_metadata)
        description = file.pages.first.description
        has_axes = file.is_shaped and ('"truncated"' in description or '"axes"' in description)
        if file.is_ome:
            self._check_claim(_planes_of_ome(description), description.count("TiffData"))
        if has_axes or file.is_ome or file.is_stk or file.is_lsm:
            series = [each for each in file.series if not each.keyframe.is_reduced]
            sizes = {each.keyframe.shape for each in series}
            # A series for each frame, as from writing one at a time, is a plain list of pages.
            if len(series) == 1 or (series and len(sizes) == len(series)):
                return self._series_layout(max(series, key=lambda each: each.keyframe.size))
            if any("C" in each.axes for each in series):
                raise self.unsupported("a TIFF with several series of channels")
        return file.pages, np.array(self._full_pages())[:, None]

    def _check_claim(self, planes: int, listed_elsewhere: int = 0) -> None:
        """Planes have a page each, or follow the first page's, or lie in other files."""
        in_a_row = self._file.filehandle.size // max(self._file.pages.first.nbytes, 1)
        if planes > in_a_row:
            self.check_count(planes, max(in_a_row, len(self._file.pages)) + listed_elsewhere)

    def _imagej_layout(self, metadata: dict[str, Any]) -> tuple[Any, Array]:
        """Over 4 GB, ImageJ writes only the first page's tags."""
        planes = int(metadata["images"])
        self._check_claim(planes)
        sizes = {
            axis: int(metadata.get(name, 1))
            for axis, name in zip("TZC", ("frames", "slices", "channels"))
        }
        if math.prod(sizes.values()) != planes:
            sizes = {"T": planes}
        has_all_pages = len(self._file.pages) >= planes or not self._file.pages.first.is_final
        return self._file.pages if has_all_pages else None, self._by_frame(
            list(sizes), list(sizes.values())
        )

    def _series_layout(self, series: Any) -> tuple[Any, Array]:
        """The layout of a series with named axes. Frames that lie in other files are left out."""
        outer = [(axis, size) for axis, size in zip(series.axes, series.shape) if axis not in "YXS"]
        axes = [axis for axis, _ in outer]
        # OME must name every axis, so a writer that is told none calls the only one "C".
        if (
            axes == ["C"]
            and self._file.is_ome
            and not NAMED_CHANNEL.search(self._file.ome_metadata or "")
        ):
            axes = ["T"]
        frames = self._by_frame(axes, [size for _, size in outer])
        if series.is_truncated:
            return None, frames
        is_here = np.array([page is not None for page in series])
        return series, frames[is_here[frames].all(axis=1)]

    def _by_frame(self, axes: list[str], sizes: list[int]) -> Array:
        """(frames, channels): the numbers of planes that are stored along these axes."""
        long = {axis: size for axis, size in zip(axes, sizes) if size > 1}
        if "T" in long and "Z" in long:
            raise BadFile(
                f"{self.path} has {long['Z']} slices for each of its {long['T']} times, so it is "
                "unclear which are the frames; save one slice as a stack of its own"
            )
        self._check_claim(math.prod(sizes), self._file.pages.first.description.count("TiffData"))
        planes = np.arange(math.prod(sizes)).reshape(sizes)
        if "C" not in long or (len(long) == 1 and long["C"] > MOST_CHANNELS):
            return planes.reshape(-1, 1)
        return np.moveaxis(planes, axes.index("C"), -1).reshape(-1, long["C"])

    def _full_pages(self) -> list[int]:
        """The pages that are neither thumbnails nor masks."""
        pages = self._file.pages
        pages.useframes = False
        pages.cache = False
        if len(pages) == 1:
            return [0]
        sizes = {}
        for index in range(len(pages)):
            try:
                page = pages.get(index, cache=False)
            except Exception:  # it is reported in its turn
                sizes[index] = (sys.maxsize, sys.maxsize)
                continue
            if not (page.is_reduced or page.is_mask):  # type: ignore[union-attr]
                sizes[index] = (page.imagewidth, page.imagelength)  # type: ignore[union-attr]
        width, height = max(
            (size for size in sizes.values() if size[0] < sys.maxsize), default=(0, 0)
        )
        return [
            index
            for index, size in sizes.items()
            if THUMBNAIL_SHRINK * size[0] > width or THUMBNAIL_SHRINK * size[1] > height
        ] or list(range(len(pages)))

    def read(self, index: int) -> Array:
        with _complaints():
            planes = [self._plane(plane) for plane in self._frames[index].tolist()]
        if len(planes) == 1:
            return planes[0]
        return np.stack(planes).mean(axis=0, dtype=np.float32)

    def _plane(self, plane: int) -> Array:
        """One plane's grey levels or colours, the right way up."""
        page = self._file.pages.first if self._planes is None else self._planes[plane]
        tags = page.keyframe
        self._check(tags)
        if self._planes is None:
            data = self.read_bytes(
                self.path, page.dataoffsets[0] + plane * page.nbytes, page.nbytes
            )
            dtype = np.dtype(tags.dtype).newbyteorder(self._file.byteorder)
            pixels = np.frombuffer(data, dtype).reshape(page.shape)
        else:
            if (
                max(np.add(page.dataoffsets, page.databytecounts), default=0)
                > self._file.filehandle.size
            ):
                raise EOFError("the file is cut short")
            try:
                pixels = page.asarray()
            except NotImplementedError as error:
                raise self.unsupported(f"a kind of TIFF ({error})") from error
        if tags.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        return self.oriented(_as_light(pixels, tags), tags.tags.valueof("Orientation", 1))

    def _check(self, tags: Any) -> None:
        """Refuse what is too large, or cannot be decoded."""
        self.check_size(tags.imagewidth, tags.imagelength)
        self.check_size(tags.tilewidth, tags.tilelength)
        if tags.imagedepth > 1 or tags.samplesperpixel > MOST_SAMPLES:
            raise self.unsupported("a TIFF with a volume in each page")
        if tags.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise self.unsupported(
                f"a TIFF with the compression {getattr(tags.compression, 'name', tags.compression)}"
            )
        if tags.dtype is None or tags.dtype.kind == "c":
            raise self.unsupported(
                f"a TIFF with {tags.bitspersample} bits in the sample format {tags.sampleformat}"
            )
        if tags.photometric == PHOTOMETRIC.CFA:
            self.remark_on_bayer_pattern()


def _planes_of_ome(description: str) -> int:
    """The most planes that OME's XML claims, found before tifffile makes a list of them."""
    sizes = r"""\b(?:Size[TZC]|PlaneCount|NumPlanes)\s*=\s*["']\s*(\d+)"""
    elements = re.findall(r"<(?:\w+:)?(Pixels|TiffData)\b([^>]*)", description)
    claims: Counter[str] = Counter()
    for kind, attributes in elements:
        claims[kind] += math.prod(map(int, re.findall(sizes, attributes)))
    return max(claims.values(), default=0)


def _as_light(pixels: Array, tags: Any) -> Array:
    """Values that rise with the light, whatever the photometric interpretation."""
    if pixels.dtype == bool:
        pixels = pixels.astype(np.uint8)
    if tags.photometric == PHOTOMETRIC.PALETTE:
        colours = tags.colormap.T
        return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)[pixels]
    if tags.photometric == PHOTOMETRIC.MINISWHITE:
        return _reversed(pixels, tags.bitspersample)
    if tags.photometric == PHOTOMETRIC.SEPARATED and pixels.ndim == 3 and pixels.shape[2] >= 4:
        inks = _reversed(pixels, tags.bitspersample).astype(np.float32)
        return inks[..., :3] * inks[..., 3:4] / (2**tags.bitspersample - 1)
    keeps_luma = tags.photometric == PHOTOMETRIC.YCBCR and not tags.compression.name.endswith(
        "JPEG"
    )
    if pixels.ndim == 3 and (
        keeps_luma or tags.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
    ):
        return pixels[..., 0]
    return pixels


def _reversed(pixels: Array, bits: int) -> Array:
    """White for black, within the range of so many bits."""
    if pixels.dtype.kind == "u":
        return pixels.dtype.type(2**bits - 1) - pixels
    return ~pixels if pixels.dtype.kind == "i" else 1 - pixels


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collects what tifffile would log."""
    texts: list[str] = []

    def keep_back(record: logging.LogRecord) -> bool:
        texts.append(record.getMessage())
        return False

    logger = tifffile.logger()
    logger.addFilter(keep_back)
    try:
        yield texts
    finally:
        logger.removeFilter(keep_back)
