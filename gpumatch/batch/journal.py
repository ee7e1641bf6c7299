"""An append-only file of finished frames, from which a run resumes and every format is written.

A record is its length (u64), its CRC-32 (u32) and its bytes. The first record is a JSON header.
Each later one is a frame: int64 number, matches, rays that miss the volume, and rays per camera;
then float64 points, errors and perhaps confidence; then int64 ray ids. All is little-endian. A torn
record and all after it are cut.

Version 2 adds ``chosen`` to the header, for what the run found out for itself, and lets brightness
stand in the place of confidence.
"""

import errno
import fcntl
import itertools
import json
import os
import struct
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import Array
from ..errors import GpumatchError, Resumable
from ..io.atomic import sync_descriptor
from ..io.results.columns import OutputLayout
from ..matches import Matches

VERSION = 2
PREFIX = struct.Struct("<QI")
SYNC_SECONDS = 5  # the most work that a power cut can lose


@dataclass(frozen=True)
class Entry:
    """One finished frame."""

    matches: Matches
    rays_missing: int
    rays_per_camera: Array


class Journal:
    """All goes through one descriptor, since SMB lets no other one touch a locked file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = open(path, "a+b", buffering=0)  # noqa: SIM115
        self._synced = time.monotonic()
        self._checksums: list[int] = []  # of the frames that the file must hold
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Other errors mean a file system without locks.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self.close()
                raise GpumatchError(f"another run is writing to {path.parent}") from None

    def close(self) -> None:
        self._file.close()

    def header(self) -> dict[str, Any] | None:
        """The first record, if it is sound."""
        first = next(self._records(), None)
        return None if first is None else json.loads(first[1])

    def has_frames(self) -> bool:
        return len(list(itertools.islice(self._records(), 2))) == 2

    def restart(self, header: dict[str, Any]) -> None:
        """Drop all frames, and write a new header."""
        self._file.truncate(0)
        self._checksums = []
        self._write(json.dumps({"version": VERSION, **header}).encode())

    def keep_sound_part(self, numbers: Sequence[int]) -> None:
        """Cut the file at the first record that is torn, or is not the next of these frames."""
        records = self._records()
        size = PREFIX.size + len(next(records)[1])
        for number, (checksum, record) in zip(numbers, records):
            if struct.unpack_from("<q", record) != (number,):
                break
            self._checksums.append(checksum)
            size += PREFIX.size + len(record)
        self._file.truncate(size)

    def append(self, entry: Entry) -> None:
        matches = entry.matches
        counts = [matches.frame, len(matches), entry.rays_missing, *entry.rays_per_camera]
        floats = [
            each
            for each in (matches.points, matches.errors, matches.confidence, matches.brightness)
            if each is not None
        ]
        parts = [
            np.array(counts, "<i8"),
            *(np.asarray(each, "<f8") for each in floats),
            np.asarray(matches.ids, "<i8"),
        ]
        self._checksums.append(self._write(b"".join(part.tobytes() for part in parts)))

    def entries(self, layout: OutputLayout) -> Iterator[Entry]:
        """Exactly the frames that were kept and appended, or an error."""
        cameras = np.array(layout.cameras, np.int64)
        records = itertools.islice(self._records(), 1, None)
        for place, expected in enumerate(self._checksums):
            checksum, record = next(records, (None, b""))
            if checksum != expected:
                raise Resumable(
                    f"{self._path} was damaged during the run, after its first {place} frames"
                )
            words = np.frombuffer(record, "<i8")
            frame, count, missing = words[:3].tolist()
            start = 3 + len(cameras)
            end = len(words) - count * len(cameras)
            floats = words[start:end].view("<f8")
            ids = words[end:].reshape(count, len(cameras))
            points = floats[: 3 * count].reshape(count, 3)
            errors = floats[3 * count : 4 * count]
            extra: dict[str, Any] = {layout.extra: floats[4 * count :]} if layout.extra else {}
            yield Entry(
                Matches(points, errors, ids, cameras, ids, frame, **extra), missing, words[3:start]
            )

    def _write(self, record: bytes) -> int:
        """Append a record, and return its checksum."""
        checksum = zlib.crc32(record)
        data = memoryview(PREFIX.pack(len(record), checksum) + record)
        while data:
            data = data[self._file.write(data) :]
        if time.monotonic() > self._synced + SYNC_SECONDS:
            sync_descriptor(self._file.fileno())
            self._synced = time.monotonic()
        return checksum

    def _read(self, place: int, size: int) -> bytes:
        data = b""
        while len(data) < size and (
            more := os.pread(self._file.fileno(), size - len(data), place + len(data))
        ):
            data += more
        return data

    def _records(self) -> Iterator[tuple[int, bytes]]:
        """Each record's checksum and bytes, up to the first that is torn."""
        place = 0
        end = os.fstat(self._file.fileno()).st_size
        while len(prefix := self._read(place, PREFIX.size)) == PREFIX.size:
            size, checksum = PREFIX.unpack(prefix)
            place += PREFIX.size + size
            if (
                place > end
                or not size
                or zlib.crc32(record := self._read(place - size, size)) != checksum
            ):
                return
            yield checksum, record
