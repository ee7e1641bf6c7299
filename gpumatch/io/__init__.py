"""Files of rays and of matches. Formats are imported on use, so ``import gpumatch`` stays quick."""

import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from .. import checks
from ..errors import BadFile
from ..matches import Matches
from ..rays import Rays
from .grouping import Wanted

PathLike = str | os.PathLike[str]
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Recording(Protocol):
    @property
    def numbers(self) -> Sequence[int]:
        """Of the frames, rising."""

    @property
    def rig(self) -> Sequence[int]:
        """The labels of all cameras in the file."""

    def frames(self, wanted: Wanted) -> Iterator[Rays]: ...


def _kind(path: Path) -> str:
    if not stat.S_ISREG(path.stat().st_mode):
        raise BadFile(f"{path} is not a regular file; a folder or a pipe cannot be read")
    with open(path, "rb") as file:
        head = file.read(2**12)
    suffix = path.suffix.lower()
    if head.startswith(HDF5_SIGNATURE) or suffix in (".h5", ".hdf5"):
        return "hdf5"
    if head.startswith(b"PK\x03\x04") or suffix == ".npz":
        return "npz"
    if suffix == ".dat" and not all(name in head.lower().replace(b"\0", b"") for name in (b"cam", b"ox", b"dz")):
        return "dat"
    return "text"


def open_recording(path: Path) -> Recording:
    kind = _kind(path)
    if kind in ("hdf5", "dat"):
        from ..stm.ray_files import DatRecording, Hdf5Recording

        return Hdf5Recording(path) if kind == "hdf5" else DatRecording(path)
    from .npz import NpzTable
    from .ray_tables import SCHEMA, TableRecording
    from .table import TextTable

    return TableRecording(NpzTable(path) if kind == "npz" else TextTable(path, SCHEMA))


def between(start: int | None, stop: int | None) -> Wanted:
    return lambda number: (start is None or number >= start) and (stop is None or number < stop)


def read_rays(path: PathLike, *, start: int | None = None, stop: int | None = None) -> Iterator[Rays]:
    """Yield the frames of a text table, ``.npz``, ``rays.dat`` or HDF5 file, by rising frame number.

    Only numbers from ``start`` up to but not including ``stop`` are yielded. Each frame's ``rig`` lists all
    cameras of the file.
    """
    for name, value in ("start", start), ("stop", stop):
        if value is not None:
            checks.whole(name, value, -checks.LARGEST_ID)
    return open_recording(Path(path)).frames(between(start, stop))


def read_matches(path: PathLike) -> Iterator[Matches]:
    """Yield the frames of a CSV or HDF5 file of matches. Only HDF5 records frames that have none."""
    from . import hdf5_matches, text_matches

    return (hdf5_matches if _kind(Path(path)) == "hdf5" else text_matches).read(Path(path))
