"""An append-only file of finished frames, from which a run resumes and every format is written.

A record is its length (u64), its CRC-32 (u32) and its bytes. The first record is a JSON header. Each later
one is a frame: int64 number, matches, rays that miss the volume, and rays per camera; then float64 points,
errors and perhaps confidence; then int64 ray ids. All is little-endian. A torn record and all after it are cut.
"""

import errno
import fcntl
import itertools
import json
import os
import struct
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..io.columns import Layout
from ..matches import Matches

PREFIX = struct.Struct("<QI")
SYNC_SECONDS = 5  # the most work that a power cut can lose


@dataclass(frozen=True)
class Entry:
    matches: Matches
    rays_missing: int
    rays_per_camera: Array


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = open(path, "ab", buffering=0)  # noqa: SIM115
        self._synced = time.monotonic()
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # other errors mean a file system without locks
                self.close()
                raise GpumatchError(f"another run is writing to {path.parent}") from None

    def close(self) -> None:
        self._file.close()

    def header(self) -> dict[str, Any] | None:
        first = next(self._records(), None)
        return None if first is None else json.loads(first)

    def has_frames(self) -> bool:
        return len(list(itertools.islice(self._records(), 2))) == 2

    def restart(self, header: dict[str, Any]) -> None:
        self._file.truncate(0)
        self._write(json.dumps(header).encode())

    def cut_torn_end(self) -> None:
        self._file.truncate(sum(PREFIX.size + len(record) for record in self._records()))

    def append(self, entry: Entry) -> None:
        matches = entry.matches
        counts = [matches.frame, len(matches), entry.rays_missing, *entry.rays_per_camera]
        floats = [matches.points, matches.errors, () if matches.confidence is None else matches.confidence]
        parts = [np.array(counts, "<i8"), *(np.asarray(each, "<f8") for each in floats), np.asarray(matches.ids, "<i8")]
        self._write(b"".join(part.tobytes() for part in parts))

    def entries(self, layout: Layout) -> Iterator[Entry]:
        cameras, records = np.array(layout.cameras, np.int64), self._records()
        next(records)
        for record in records:
            words = np.frombuffer(record, "<i8")
            frame, count, missing = words[:3].tolist()
            start, end = 3 + len(cameras), len(words) - count * len(cameras)
            floats, ids = words[start:end].view("<f8"), words[end:].reshape(count, len(cameras))
            points, errors = floats[: 3 * count].reshape(count, 3), floats[3 * count : 4 * count]
            confidence = floats[4 * count :] if layout.has_confidence else None
            yield Entry(Matches(points, errors, ids, cameras, ids, frame, confidence), missing, words[3:start])

    def _write(self, record: bytes) -> None:
        data = memoryview(PREFIX.pack(len(record), zlib.crc32(record)) + record)
        while data:
            data = data[self._file.write(data) :]
        if time.monotonic() > self._synced + SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def _records(self) -> Iterator[bytes]:
        with open(self._path, "rb") as file:
            left = os.fstat(file.fileno()).st_size
            while left >= PREFIX.size:
                size, checksum = PREFIX.unpack(file.read(PREFIX.size))
                left -= PREFIX.size + size
                if left < 0 or not size or zlib.crc32(record := file.read(size)) != checksum:
                    return
                yield record
