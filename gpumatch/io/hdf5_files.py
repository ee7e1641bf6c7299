"""Opens HDF5 files so that a lock, a full disk and Ctrl-C are ordinary errors."""

import errno
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import h5py

from ..checks import Array
from ..errors import BadFile, FileLocked
from ..interrupts import held
from ..system import read_at, write_at


@contextmanager
def open_to_read(path: os.PathLike[str]) -> Iterator[h5py.File]:
    """The file, in which a lock or damage becomes a ``BadFile``."""
    try:
        with h5py.File(os.fspath(path), "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        if getattr(error, "errno", None) == errno.EAGAIN or "already open for write" in str(error):
            raise FileLocked(
                f"{path} is locked: another program has it open for writing; close it there"
            ) from error
        raise BadFile(f"{path} is damaged, or no HDF5 file: {error}") from error


def append(dataset: h5py.Dataset, values: Array) -> None:
    """To a dataset that can grow."""
    start = len(dataset)
    dataset.resize((start + len(values),))
    dataset[start:] = values


class Hdf5Writer:
    """A new file that is written in steps.

    After a failed write it is as the last whole step left it.

    HDF5 can crash if a write fails or is interrupted, so it is told of neither.
    """

    def __init__(self, path: Path) -> None:
        self._raw = _UndoFile(path, "w+")
        self._file: h5py.File | None = None

    @contextmanager
    def step(self) -> Iterator[h5py.File]:
        """No dataset may outlive the step, since closing one writes."""
        with held():
            if self._file is None:
                self._file = h5py.File(self._raw, "w")
            try:
                yield self._file
                self._file.flush()
            finally:
                if self._raw.error:
                    raise self._raw.error
            self._raw.commit()

    def close(self) -> None:
        """Close the file, and go back to the last whole step if a write has failed."""
        with held(), self._raw:
            failed_before = self._raw.error
            try:
                if self._file is not None:
                    with suppress(Exception) if failed_before else nullcontext():
                        self._file.close()
            finally:
                self._file = None
                if self._raw.error:
                    self._raw.undo()
            if self._raw.error and not failed_before:
                raise self._raw.error


class _UndoFile(io.FileIO):
    """Keeps its first error, drops all writes after it, and remembers what it overwrote since the
    last commit.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.error: OSError | None = None
        self._size = 0
        self._overwritten: list[tuple[int, bytes]] = []

    def commit(self) -> None:
        self._size = os.fstat(self.fileno()).st_size
        self._overwritten = []

    def undo(self) -> None:
        with suppress(OSError):
            super().truncate(self._size)
            for place, data in reversed(self._overwritten):
                write_at(self.fileno(), data, place)

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        place = self.tell()
        done = 0
        before = (
            read_at(self.fileno(), min(len(view), self._size - place), place)
            if place < self._size
            else b""
        )
        try:
            while done < len(view) and not self.error:
                done += super().write(view[done:])
        except OSError as error:
            self.error = OSError(error.errno, error.strerror, os.fspath(self.name))
        self._overwritten.append((place, before[:done]))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            if not self.error and size is not None:
                return super().truncate(max(size, self._size))
        except OSError as error:
            self.error = error
        return 0
