"""What a file holds, judged by its bytes, and reading it through gzip."""

import gzip
import os
import re
import shutil
import stat
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import BadFile

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
WORKBOOK = "a spreadsheet's workbook; save its sheet as CSV"
FOREIGN = {
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": WORKBOOK,
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ\0": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"7z\xbc\xaf\x27\x1c": "a 7-Zip archive; unpack it",
    b"PAR1": "a Parquet file; save it as CSV or .npz",
    b"\x93NUMPY": "a single NumPy array; save named arrays with numpy.savez",
}


def _is_gzip(path: Path) -> bool:
    with open(path, "rb") as file:
        head = file.read(4)
    # A rays.dat begins with a count, and only one of 559,903 rays would look like this.
    return head[:3] == b"\x1f\x8b\x08" and head[3:] < b"\x20"


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """A binary file, unpacked on the fly if it is gzip."""
    try:
        with gzip.open(path) if _is_gzip(path) else open(path, "rb") as file:
            yield file
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise BadFile(f"{path} is a gzip file that is damaged or cut short: {error}") from error


@dataclass(frozen=True)
class Unpacked:
    """A file that can be read in any order.

    It opens as its unpacked copy, and prints as the user's file.
    """

    path: Path
    copy: str | None  # a temporary file, which lasts as long as this does

    def __fspath__(self) -> str:
        return self.copy or os.fspath(self.path)

    def __str__(self) -> str:
        return str(self.path)


def unpacked(path: Path) -> Unpacked:
    """The file itself, or a temporary copy if it is gzip."""
    if not _is_gzip(path):
        return Unpacked(path, None)
    descriptor, name = tempfile.mkstemp(prefix="gpumatch-")
    result = Unpacked(path, name)
    weakref.finalize(result, Path(name).unlink, missing_ok=True)
    with open(descriptor, "wb") as copy, open_bytes(path) as file:
        shutil.copyfileobj(file, copy)
    return result


def kind_of(path: Path) -> str:
    """``hdf5``, ``npz``, ``dat`` or ``text``.

    Formats that are known and not read are named in an error.
    """
    if not stat.S_ISREG(path.stat().st_mode):
        raise BadFile(f"{path} is not a regular file; a folder or a pipe cannot be read")
    with open_bytes(path) as file:
        head = file.read(2**12)
    if not head:
        raise BadFile(f"{path}: the file is empty")
    for signature, what in FOREIGN.items():
        if head.startswith(signature):
            raise BadFile(f"{path} is {what}")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if head.startswith(b"PK\x03\x04"):
        _refuse_other_archives(path)
        return "npz"
    if head.startswith(HDF5_SIGNATURE) or suffix in (".h5", ".hdf5"):
        return "hdf5"
    if suffix == ".dat" and not all(
        name in head.lower().replace(b"\0", b"") for name in (b"cam", b"ox", b"dz")
    ):
        return "dat"
    return "npz" if suffix == ".npz" else "text"


def _refuse_other_archives(path: Path) -> None:
    """A zip file may be a workbook, or hold something else than arrays."""
    # The reader of .npz names any damage.
    with (
        suppress(zipfile.BadZipFile, ValueError, NotImplementedError),
        zipfile.ZipFile(path) as archive,
    ):
        names = archive.namelist()
        if any(name.startswith(("xl/", "content.xml", "Index/")) for name in names):
            raise BadFile(f"{path} is {WORKBOOK}")
        if names and not any(name.endswith(".npy") for name in names):
            raise BadFile(f"{path} is a zip archive without NumPy arrays; unpack it, or use gzip")


def natural_key(name: object) -> tuple[list[Any], str]:
    """Sorts ``Cam 9`` before ``cam_10``."""
    parts = re.split(r"[\s_-]?([0-9]{1,100})", str(name))
    return [int(part) if place % 2 else part.casefold() for place, part in enumerate(parts)], str(
        name
    )


def last_number(name: str) -> int | None:
    """The last run of digits in a name, if it has any."""
    numbers = re.findall(r"[0-9]{1,15}", name)
    return int(numbers[-1]) if numbers else None
