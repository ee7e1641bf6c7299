"""AVI, MP4, QuickTime and Matroska, through PyAV."""

import sys
from pathlib import Path
from typing import Any, cast

import numpy as np

from ...checks import Array
from ...errors import BadFile, import_extra
from .containers import missing_bytes
from .stack import ImageStack
from .stamps import on_a_clock

# Only these are opened. Other formats of FFmpeg's, such as playlists, name further files to fetch.
CONTAINERS = "avi,mov,mp4,matroska,webm"
DECODED_AHEAD = 30  # frames; about those between two key frames, so that seeking would not gain
# A display matrix's a, b, c and d, which take the pixel (x, y) to (a x + c y, b x + d y).
ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}


class VideoStack(ImageStack):
    """Opening it lists its frames' times, without decoding them. Dropped frames leave gaps."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._av = import_extra("av", "video")
        if missing := missing_bytes(path):
            raise EOFError(f"it is cut short, by {missing} bytes or more")
        self._container = cast(Any, None)
        self._restart()
        try:
            times = [
                packet.pts
                for packet in self._container.demux(self._stream)
                if packet.size and not packet.is_discard
            ]
            if not times:
                raise ValueError("it holds no frame")
            self.count = len(times)
            # AVI keeps no times of its own for frames that are stored out of order.
            is_reordered = (
                self._container.format.name == "avi" and self._stream.codec_context.has_b_frames
            )
            self._times = None
            if None not in times and len(set(times)) == len(times) and not is_reordered:
                self._times = sorted(times)
            self._read_clock()
            self._restart()
        except BaseException:
            self.close()
            raise

    def _read_clock(self) -> None:
        """Number and time the frames. Matroska rounds its times to whole milliseconds."""
        rate = float(self._stream.average_rate or self._stream.guessed_rate or 0)
        self.clock = "the video's frame rate"
        if self._times:
            unit = float(self._stream.time_base)
            numbers, self.times = on_a_clock(np.array(self._times) * unit, unit, rate)
            self.numbers = numbers.tolist()
        elif rate:
            self.times = np.arange(self.count) / rate

    def _restart(self) -> None:
        """Open the file again, before its first frame."""
        self.close()
        self._container = self._av.open(
            f"file:{self.path.absolute()}",
            container_options={"format_whitelist": CONTAINERS, "protocol_whitelist": "file"},
        )
        if not self._container.streams.video:
            raise BadFile(f"{self.path} holds no video")
        self._stream = self._container.streams.video[0]
        if self._stream.codec_context is None:
            raise self.unsupported("a video whose codec FFmpeg does not know")
        self.check_size(self._stream.width, self._stream.height)
        self._frames = self._container.decode(self._stream)
        self._next = 0

    def close(self) -> None:
        if self._container:
            self._container.close()
            self._container = None

    def read(self, index: int) -> Array:
        if self._times and not 0 <= index - self._next <= DECODED_AHEAD:
            self._container.seek(self._times[index], stream=self._stream)
            self._frames = self._container.decode(self._stream)
        elif index < self._next:
            self._restart()
        position = self._next
        self._next = sys.maxsize  # so that after an error, the next frame is sought anew
        for frame in self._frames:
            if self._times and frame.pts > self._times[index]:
                break
            if frame.pts == self._times[index] if self._times else position == index:
                if frame.is_corrupt:
                    break
                self._next = index + 1
                return self.oriented(_pixels(frame), _orientation(frame), "a display matrix")
            position += 1
        raise ValueError("this frame cannot be decoded")


def _orientation(frame: Any) -> int:
    """The orientation tag of TIFF that does what a frame's display matrix does."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1
    turn = np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)[:2, :2].ravel()
    nearest = np.rint(turn / max(np.abs(turn).max(), 1)).astype(int)
    return ORIENTATIONS.get(tuple(nearest.tolist()), 1)


def _pixels(frame: Any) -> Array:
    """The luma as it is stored, or else the colours."""
    layout = frame.format
    first = layout.components[0]
    is_plain_luma = (
        layout.name.startswith(("gray", "yuv"))
        and first.bits <= 16
        and (layout.is_planar or len(layout.components) == 1)
    )
    if not is_plain_luma:
        return frame.to_ndarray(format="rgb48le" if first.bits > 8 else "rgb24")
    dtype = np.dtype(np.uint8 if first.bits <= 8 else ">u2" if layout.is_big_endian else "<u2")
    plane = frame.planes[0]
    if plane.line_size < 0:  # stored bottom row first
        return frame.to_ndarray(format="gray16le" if first.bits > 8 else "gray")
    rows = np.frombuffer(plane, dtype).reshape(frame.height, -1)
    return rows[:, : frame.width].copy()
