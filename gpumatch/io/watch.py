"""Notices that an input changes while it is being read."""

import zlib
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputChanged


def _stamp(path: Path) -> tuple[int, ...]:
    """A file's size, time of change, inode and time of any change; nothing if it has gone."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ino, status.st_ctime_ns


def checksum(path: Path) -> str:
    """A file's size and CRC-32."""
    crc = size = 0
    with open(path, "rb") as file:
        while chunk := file.read(2**22):
            crc = zlib.crc32(chunk, crc)
            size = size + len(chunk)
    return f"{size}:{crc:08x}"


class Watch:
    """Remembers what some files were like when they were first seen."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._stamps: dict[Path, tuple[int, ...]] = {}
        self._checksums: dict[Path, str] = {}
        self.add(paths)

    def add(self, paths: Iterable[Path]) -> None:
        self._stamps |= {path: _stamp(path) for path in paths if path not in self._stamps}

    def checksums(self, paths: Iterable[Path]) -> list[str]:
        """The checksums of some files' bytes, which from now on must stay the same too."""
        sums = {path: checksum(path) for path in paths}
        self.check(sums)
        self._checksums |= sums
        return list(sums.values())

    def check(self, paths: Iterable[Path] | None = None) -> None:
        """Call this after reading, and before using what was read."""
        for path in list(self._stamps) if paths is None else paths:
            before = self._stamps[path]
            now = _stamp(path)
            # The last stamp also moves with a new mode or link, so there the bytes decide, if they
            # are known.
            if now != before:
                if now[:3] != before[:3] or (
                    path in self._checksums and checksum(path) != self._checksums[path]
                ):
                    raise InputChanged(f"{path} changed while it was being read")
                self._stamps[path] = now

    def check_bytes(self) -> None:
        """Stamps can lag behind the bytes: on a network drive, or when a file is written through a
        memory map.
        """
        self.check(self._checksums)
        for path, before in self._checksums.items():
            if checksum(path) != before:
                raise InputChanged(f"{path} changed while it was being read", unnoticed=True)
