"""Reads a NumPy archive of rays as a table, a block of rows at a time, without loading whole arrays."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ..checks import Array
from ..errors import BadFile
from .grouping import Block, Columns

ROWS = 2**17
COLUMNS = {
    "origins": ("ox", "oy", "oz"),
    "directions": ("dx", "dy", "dz"),
    "camera": ("camera",),
    "frame": ("frame",),
    "ray": ("ray",),
    "size": ("size",),
}
OTHER_NAMES = {"camera": "cameras", "frame": "frames", "ray": "ids", "size": "sizes"}


class _Member:
    """One ``.npy`` array of the archive."""

    def __init__(self, archive: zipfile.ZipFile, name: str, stack: ExitStack) -> None:
        file = stack.enter_context(archive.open(name))
        version, formats = np.lib.format.read_magic(file), np.lib.format
        read_header = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
        self.shape, by_column, self.dtype = read_header(file)
        self.start = file.tell()
        if self.dtype.kind not in "fiu":
            raise ValueError(f"{name} holds {self.dtype}, not numbers")
        if self.start + math.prod(self.shape) * self.dtype.itemsize != archive.getinfo(name).file_size:
            raise ValueError(f"{name} claims the shape {self.shape}, which its size does not bear out")
        # Seeking backwards would unpack the member again, so each column of a Fortran array has a file.
        others = 2 if by_column and self.shape[1:] == (3,) else 0
        self.files: list[IO[bytes]] = [file, *(stack.enter_context(archive.open(name)) for _ in range(others))]

    def read(self, first: int, count: int) -> list[Array]:
        width = math.prod(self.shape[1:]) // len(self.files)
        columns: list[Array] = []
        for index, file in enumerate(self.files):
            file.seek(self.start + (index * self.shape[0] + first * width) * self.dtype.itemsize)
            data = file.read(count * width * self.dtype.itemsize)
            columns.extend(np.frombuffer(data, self.dtype).reshape(count, width).T)
        return columns


class NpzTable:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as members:
            for name in ("origins", "directions", "camera"):
                if name not in members:
                    raise ValueError(f"it has no array named {name}; origins, directions and camera are needed")
            self._count = (members["origins"].shape or (0,))[0]
            for name, member in members.items():
                shape = (self._count, 3) if len(COLUMNS[name]) == 3 else (self._count,)
                if member.shape != shape:
                    raise ValueError(f"{name} must have shape {shape}, not {member.shape}")
            self.names = [column for name in members for column in COLUMNS[name]]

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
            raise BadFile(f"{self.path} is no readable .npz of rays: {error}") from error

    @contextmanager
    def _open(self) -> Iterator[dict[str, _Member]]:
        with self._errors(), ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(self.path))
            yield {
                name: _Member(archive, f"{stored}.npy", stack)
                for name in COLUMNS
                for stored in (OTHER_NAMES.get(name), name)
                if f"{stored}.npy" in archive.namelist()
            }

    def blocks(self) -> Iterator[Block]:
        with self._open() as members:
            for first in range(0, self._count, ROWS):

                def read(names: Sequence[str], first: int = first) -> Columns:
                    columns: Columns = {}
                    with self._errors():
                        for name, member in members.items():
                            if COLUMNS[name][0] in names:
                                columns.update(zip(COLUMNS[name], member.read(first, min(ROWS, self._count - first))))
                    return columns

                yield read

    def locate(self, row: int) -> str:
        return f"{self.path}, row {row}"
