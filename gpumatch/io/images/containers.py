"""How long a video's container says that its file is. FFmpeg reads a shorter one in silence."""

from pathlib import Path
from typing import IO

MATROSKA = b"\x1a\x45\xdf\xa3"
BOXES = (b"ftyp", b"moov", b"mdat", b"free", b"wide", b"skip", b"moof", b"mfra", b"uuid")
OPEN_ENDED = 2**32 - 1  # the size that an AVI has if it was written to a pipe


def missing_bytes(path: Path) -> int:
    """By how much a file falls short of the parts that it announces."""
    size = path.stat().st_size
    with open(path, "rb") as file:
        if file.read(len(MATROSKA)) == MATROSKA:
            return max(_end_of_matroska(file) - size, 0)
        end = 0
        while end < size and (length := _length_of_part(file, end)):
            end += length
    return max(end - size, 0)


def _length_of_part(file: IO[bytes], start: int) -> int:
    """The length of an AVI's chunk or of QuickTime's box, or 0 if there is none that tells it."""
    file.seek(start)
    head = file.read(16)
    if head.startswith(b"RIFF"):
        content = int.from_bytes(head[4:8], "little")
        return 0 if content == OPEN_ENDED else 8 + content
    if head[4:8] not in BOXES:
        return 0
    length = int.from_bytes(head[:4])
    return int.from_bytes(head[8:]) if length == 1 else length


def _end_of_matroska(file: IO[bytes]) -> int:
    """Where the segment ends that follows the header, or 0 if its size is left open."""
    header = _matroska_size(file)
    file.seek(header + len(MATROSKA), 1)  # the segment's mark is as long as the header's
    segment = _matroska_size(file)
    return segment and file.tell() + segment


def _matroska_size(file: IO[bytes]) -> int:
    """A number whose leading zeros tell its length. All ones mean unknown, and give 0."""
    first = file.read(1)
    length = 9 - int.from_bytes(first).bit_length()
    ones = 2 ** (7 * length) - 1
    size = int.from_bytes(first + file.read(length - 1)) & ones
    return 0 if size == ones else size
