"""Tells whether a finished output is all there, and is the result of a given run.

A checksum of the run and of the output's bytes is kept in an extended attribute, or else in a small
file beside the output. A copy loses both, so an HDF5 file also holds one inside. That one covers
the rays and not their files, so that the same rays give the same output however they were saved.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import BadFile, FileLocked
from ..io.results.reading import read_matches
from ..io.results.vtk_matches import frame_folder
from ..io.watch import checksum as file_checksum
from ..matches import Matches, table_columns
from ..rays import Rays

ATTRIBUTE = "user.gpumatch"
Run = dict[str, Any]  # all that decides a result
CopyCheck = Callable[[Run, Path], bool]  # whether the checksum within an HDF5 file is a run's

_ODD = np.cumprod(np.full(9, 0x9E3779B97F4A7C15, np.uint64))


def digest_rays(rays: Rays, with_sizes: bool) -> int:
    """A checksum of a frame's rays, which is the same in any order of the rows."""
    columns = [rays.cameras, rays.ids, *rays.origins.T, *rays.directions.T]
    if with_sizes and rays.sizes is not None:
        columns.append(rays.sizes)
    mixed = np.zeros(len(rays), np.uint64)
    for column, factor in zip(columns, _ODD):
        mixed += column.view(np.uint64)
        mixed ^= mixed >> np.uint64(31)
        mixed *= factor
    return int(mixed.sum())


def digest(*parts: object) -> str:
    """A checksum of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def inner_checksum(run: Run, inputs: Iterable[int], frames: Iterable[Matches]) -> str:
    """``inputs`` holds a digest of each frame that went in."""
    crc = 0
    for matches in frames:
        for column in table_columns(matches).values():
            crc = zlib.crc32(np.ascontiguousarray(column).data, crc)
    return digest(
        {name: value for name, value in run.items() if name != "input"}, list(inputs), crc
    )


def _outer_checksum(run: Run, output: Path) -> bytes:
    """The checksum of a run and of its output's bytes."""
    files = (
        sorted(path for path in output.rglob("*") if path.is_file())
        if output.is_dir()
        else [output]
    )
    if run["format"] == "vtk":
        files += _frame_files(output)
    return digest(run, list(map(file_checksum, files))).encode()


def _frame_files(index: Path) -> list[Path]:
    """The frames' files that a ParaView index names."""
    names = (Path(each.get("file", "")).name for each in ElementTree.parse(index).iter("DataSet"))
    return [frame_folder(index) / name for name in names]


def _beside(output: Path) -> Path:
    return output.with_name(f".{output.name}.done")


def write(run: Run, temporary: Path, output: Path) -> None:
    """Give a temporary file the checksum that its output will need."""
    checksum = _outer_checksum(run, temporary)
    try:
        os.setxattr(temporary, ATTRIBUTE, checksum)
    except (OSError, AttributeError):
        _beside(output).write_bytes(checksum)


def mark(output: Path) -> None:
    """Where the file system allows it, note that gpumatch made this file, which has no checksum."""
    with suppress(OSError, AttributeError):
        os.setxattr(output, ATTRIBUTE, b"-")


def is_marked(output: Path) -> bool:
    """Whether gpumatch made this file."""
    return bool(read(output))


def read(output: Path) -> bytes | None:
    """An output's checksum or mark, if it has one."""
    with suppress(OSError, AttributeError):
        return os.getxattr(output, ATTRIBUTE)
    return _beside(output).read_bytes() if _beside(output).exists() else None


def is_result(run: Run, output: Path, is_copy: CopyCheck) -> bool:
    """Whether an output is all there, and is this run's. ``is_copy`` is slow, so it comes last."""
    with suppress(FileNotFoundError, ElementTree.ParseError):
        checksum = read(output)
        if checksum and checksum == _outer_checksum(run, output):
            return True
        if checksum == digest(run, output.stat().st_size).encode():  # as version 1 wrote it
            return _opens_whole(run, output)
    if run["format"] not in ("hdf5", "tracks as hdf5"):
        return False
    try:
        return is_copy(run, output)
    except FileLocked:
        raise
    except BadFile:
        return False


def _opens_whole(run: Run, output: Path) -> bool:
    """Whether an output can be read to its end."""
    try:
        for path in _frame_files(output) if run["format"] == "vtk" else ():
            ElementTree.parse(path)
        for _ in read_matches(output) if run["format"] in ("csv", "hdf5") else ():
            pass
    except BadFile:
        return False
    return True
