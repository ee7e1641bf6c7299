"""Opens whatever a user names as input."""

import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from .. import checks
from ..errors import BadFile, GpumatchWarning
from ..io import PathLike
from ..io.content import kind_of, natural_key, unpacked
from ..io.recording import Recording, between
from ..io.source import Source
from ..io.watch import Watch
from ..rays import Rays
from .joining import Joined

Paths = PathLike | Iterable[PathLike]


def read_rays(
    path: Paths, *, start: int | None = None, stop: int | None = None, skip_missing: bool = False
) -> Iterator[Rays]:
    """Yield the frames of a text table, ``.npz``, ``rays.dat`` or HDF5 file, or of several, by rising number.

    Only numbers from ``start`` up to but not including ``stop`` are yielded. Each frame's ``rig`` lists all
    cameras of the input. ``skip_missing`` leaves out the rows that hold NaN or empty fields.
    """
    for name, value in ("start", start), ("stop", stop):
        if value is not None:
            checks.whole(name, value, -checks.LARGEST_ID)
    return open_source(path, skip_missing=skip_missing).frames(between(start, stop))


def as_paths(given: Paths) -> list[Path]:
    paths = [Path(given)] if isinstance(given, str | os.PathLike) else [Path(each) for each in given]
    if not paths:
        raise ValueError("the list of files is empty")
    return paths


def open_source(given: Paths, *, skip_missing: bool = False, needs_sizes: bool = False) -> Source:
    paths = sorted(as_paths(given), key=natural_key)
    _refuse_repeats(paths)
    watch, parts = Watch(paths), []
    try:
        for path in paths:
            parts.append(_open_file(path))
            if len(paths) > 1:
                parts[-1].forget()
    finally:
        watch.check()
    recording = Joined(parts)
    for remark in recording.remarks:
        warnings.warn(remark, GpumatchWarning, stacklevel=3)
    name = str(paths[0]) + (f" and {len(paths) - 1} more" if paths[1:] else "")
    return Source(name, recording, watch, skip_missing, needs_sizes)


def _refuse_repeats(paths: list[Path]) -> None:
    seen: set[Path] = set()
    for path in paths:
        if path.resolve() in seen:
            raise BadFile(f"{path} is given twice")
        seen.add(path.resolve())


def _open_file(path: Path) -> Recording:
    kind = kind_of(path)
    if kind in ("hdf5", "dat"):
        from ..stm.ray_files import DatRecording, Hdf5Recording

        return (Hdf5Recording if kind == "hdf5" else DatRecording)(unpacked(path))
    from ..io.npz import NpzTable
    from ..io.ray_tables import SCHEMA, TableRecording
    from ..io.table import TextTable

    return TableRecording(NpzTable(unpacked(path), SCHEMA) if kind == "npz" else TextTable(path, SCHEMA))
