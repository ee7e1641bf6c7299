"""An append-only file of finished frames, from which a run resumes and every format is written.

A record is its length (u64), its CRC-32 (u32) and its bytes. The first record is a JSON header.
Each later one is a frame, which begins with its number as a little-endian int64; ``records`` has
the rest. A torn record and all after it are cut.

Version 2 adds ``chosen`` to the header, for what the run found out for itself, and lets brightness
stand in the place of confidence. Version 3 adds pace, untracked points and traits to a frame of
tracks.
"""

import itertools
import json
import os
import struct
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..errors import GpumatchError, Resumable
from ..io.atomic import naming, sync_descriptor
from ..system import is_locked_by_another, read_at

VERSION = 3
PREFIX = struct.Struct("<QI")
SYNC_SECONDS = 5  # the most work that a power cut can lose


class Journal:
    """All goes through one descriptor, since SMB lets no other one touch a locked file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = open(path, "a+b", buffering=0)  # noqa: SIM115
        self._synced = time.monotonic()
        self._checksums: list[int] = []  # of the frames that the file must hold
        if is_locked_by_another(self._file):
            self.close()
            raise GpumatchError(f"another run is writing to {path.parent}")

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

    def append(self, record: bytes) -> None:
        self._checksums.append(self._write(record))

    def entries(self) -> Iterator[bytes]:
        """Exactly the frames that were kept and appended, or an error."""
        records = itertools.islice(self._records(), 1, None)
        for place, expected in enumerate(self._checksums):
            checksum, record = next(records, (None, b""))
            if checksum != expected:
                raise Resumable(
                    f"{self._path} was damaged during the run, after its first {place} frames"
                )
            yield record

    def _write(self, record: bytes) -> int:
        """Append a record, and return its checksum."""
        checksum = zlib.crc32(record)
        data = memoryview(PREFIX.pack(len(record), checksum) + record)
        with naming(self._path):
            while data:
                data = data[self._file.write(data) :]
            if time.monotonic() > self._synced + SYNC_SECONDS:
                sync_descriptor(self._file.fileno())
                self._synced = time.monotonic()
        return checksum

    def _read(self, place: int, size: int) -> bytes:
        data = b""
        while len(data) < size and (
            more := read_at(self._file.fileno(), size - len(data), place + len(data))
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
