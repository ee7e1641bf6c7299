"""Reads a NumPy archive of rays as a table, a block of rows at a time, without loading whole
arrays.
"""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO

import numpy as np

from ...checks import Array
from ...errors import BadFile
from ..content import Unpacked
from .dialect import Schema, to_number
from .grouping import Block, CameraNames, Columns

ROWS = 2**17
VECTORS = {"origin": ("ox", "oy", "oz"), "direction": ("dx", "dy", "dz"), "pixel": ("u", "v")}
# All that zipfile and NumPy's header parser raise for wrong bytes.
DAMAGE = (
    *(
        ValueError,
        EOFError,
        NotImplementedError,
        RuntimeError,
        OSError,
        OverflowError,
        TypeError,
        SyntaxError,
    ),
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
)


class _Forward:
    """A member, read from front to back.

    Seeking in one gives wrong bytes under Python 3.12.1 and 3.13.0.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.position = 0

    def read(self, size: int = -1, /) -> bytes:
        data = self._file.read(size)
        self.position += len(data)
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            if not self.read(min(position - self.position, 2**22)):
                raise EOFError("an array ends early")


class _Member:
    """One ``.npy`` array of the archive."""

    def __init__(self, archive: zipfile.ZipFile, name: str, stack: ExitStack) -> None:
        file = _Forward(stack.enter_context(archive.open(name)))
        version = np.lib.format.read_magic(file)
        formats = np.lib.format
        read_header = (
            formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
        )
        self.shape, by_column, self.dtype = read_header(file)
        self.start = file.position
        self.end = archive.getinfo(name).file_size
        if (
            not self.dtype.hasobject
            and self.start + math.prod(self.shape) * self.dtype.itemsize != self.end
        ):
            raise ValueError(
                f"{name} claims the shape {self.shape}, which its size does not bear out"
            )
        # A reader per column.
        others = self.shape[1] - 1 if by_column and self.shape[1:] in ((2,), (3,)) else 0
        self.files = [
            file,
            *(_Forward(stack.enter_context(archive.open(name))) for _ in range(others)),
        ]

    def read(self, first: int, count: int) -> list[Array]:
        """The columns of ``count`` rows from ``first``, which must not lie before the last read."""
        width = math.prod(self.shape[1:]) // len(self.files)
        columns: list[Array] = []
        for index, file in enumerate(self.files):
            file.skip_to(self.start + (index * self.shape[0] + first * width) * self.dtype.itemsize)
            data = file.read(count * width * self.dtype.itemsize)
            columns.extend(np.frombuffer(data, self.dtype).reshape(count, width).T)
        return columns


class NpzTable:
    """A ``Table`` whose columns are an archive's arrays."""

    def __init__(self, file: Unpacked, schema: Schema) -> None:
        self.path = file.path
        self._file = file
        self.camera_names = CameraNames()
        self._columns: dict[str, tuple[str, ...]] = {}  # of each array that is read
        self.passed_over: list[str] = []
        with self._errors(), zipfile.ZipFile(file) as archive:
            for stored in archive.namelist():
                self._take(stored, schema)
        self.names = [column for columns in self._columns.values() for column in columns]
        with self._open() as members:
            self._check(members, schema)

    def _take(self, stored: str, schema: Schema) -> None:
        """Note which columns an array holds, if any."""
        name = stored.removesuffix(".npy")
        columns = VECTORS.get(
            name.lower().removesuffix("s"), ("ray" if name == "ids" else name.lower(),)
        )
        known = tuple(filter(None, map(schema.recognise, columns)))
        rival = next(
            (other for other, taken in self._columns.items() if set(taken) & set(known)), None
        )
        if not known or name == stored:
            self.passed_over.append(name)
        elif rival is None or known == (name,):  # an exact name wins over a near miss
            self._columns.pop(rival or "", None)
            self._columns[stored] = known
        elif rival != f"{known[0]}.npy":
            raise BadFile(
                f"{self.path}: both {rival.removesuffix('.npy')} and {name} would be the column "
                f"{known[0]}"
            )

    def _check(self, members: dict[str, _Member], schema: Schema) -> None:
        """The arrays must have the required columns, one length, and sound checksums."""
        for name in schema.required:
            if name not in self.names:
                whole = next(
                    (f"{vector}s or " for vector, columns in VECTORS.items() if name in columns), ""
                )
                raise BadFile(f"{self.path} has no array named {whole}{name}")
        self._count = next(
            (m.shape or (0,))[0]
            for n, m in members.items()
            if schema.required[-1] in self._columns[n]
        )
        for stored, member in members.items():
            name = stored.removesuffix(".npy")
            columns = self._columns[stored]
            if member.dtype.kind not in ("fiuUS" if columns == ("camera",) else "fiu"):
                raise BadFile(f"{self.path}: {name} holds {member.dtype}, not numbers")
            shape = (self._count, len(columns)) if columns[1:] else (self._count,)
            if member.shape != shape:
                raise BadFile(f"{self.path}: {name} must have shape {shape}, not {member.shape}")
            # Zipfile compares the checksum at the end, and only there.
            member.files[0].skip_to(member.end)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise BadFile(f"{self.path} is damaged, or no .npz: {error}") from error

    @contextmanager
    def _open(self) -> Iterator[dict[str, _Member]]:
        with self._errors(), ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(self._file))
            yield {stored: _Member(archive, stored, stack) for stored in self._columns}

    def blocks(self) -> Iterator[Block]:
        with self._open() as members:
            for first in range(0, self._count, ROWS):
                yield partial(self._read, members, first)

    def _read(self, members: dict[str, _Member], first: int, names: Sequence[str]) -> Columns:
        columns: Columns = {}
        with self._errors():
            for stored, member in members.items():
                if self._columns[stored][0] in names:
                    columns.update(
                        zip(
                            self._columns[stored],
                            member.read(first, min(ROWS, self._count - first)),
                        )
                    )
            if "camera" in columns and columns["camera"].dtype.kind in "US":
                columns["camera"] = self._labels(columns["camera"].astype(str), first)
        return columns

    def _labels(self, cells: Array, first: int) -> Array:
        """Numbers for a column of cameras' names."""
        texts, places, inverse = np.unique(cells, return_index=True, return_inverse=True)
        labels = np.empty(len(texts))
        for at in places.argsort():
            try:
                labels[at] = self.camera_names.label(str(texts[at]), to_number(str(texts[at]), "."))
            except ValueError as error:
                raise BadFile(f"{self.locate(first + int(places[at]))}: {error}") from None
        return labels[inverse]

    def locate(self, row: int) -> str:
        return f"{self.path}, row {row}"
