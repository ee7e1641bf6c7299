"""Tracks as HDF5: a dataset for each column, by frame, and a list of all frames."""

import json
import zlib
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from contextlib import closing
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from ...checks import Array
from ...errors import BadFile
from ...tracks import FOUND, TrackBlock, no_tracks, track_columns, tracks_from
from ...version import __version__
from ..hdf5_files import Hdf5Writer, append, open_to_read
from .columns import TrackLayout

FORMAT = "gpumatch tracks"
FORMAT_VERSION = (
    2  # adds the columns after ``bridged``, the unit, and the sample of found particles
)
CHUNK = 2**10  # rows
BLOCK_ROWS = 2**18  # that are read at once


def write(path: Path, blocks: Iterable[TrackBlock], layout: TrackLayout) -> None:
    """All frames, a block at a time."""
    with closing(Hdf5Writer(path)) as writer:
        with writer.step() as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            file.attrs.update(gpumatch_version=__version__, settings=json.dumps(layout.settings))
            for name, empty in _datasets(TrackBlock(np.empty(0, np.int64), no_tracks())).items():
                file.create_dataset(name, data=empty, maxshape=(None,), chunks=(CHUNK,))
        receipt = _Receipt(layout.run or "")
        for block in blocks:
            receipt.add(block)
            with writer.step() as file:
                file.attrs.update(unit=block.tracks.unit)
                for name, values in _datasets(block).items():
                    append(file[name], values)
        with writer.step() as file:
            file.attrs.update(receipt=str(receipt) if layout.run else "")
            if (found := layout.found()) is not None:
                file.update({f"found/{name}": found[name] for name in FOUND.names or ()})


def read_found(path: PathLike[str]) -> Array | None:
    """The sample of ``FOUND`` particles, if the file has one."""
    with open_to_read(path) as file:
        if "found" not in file:
            return None
        return np.rec.fromarrays([file["found"][name][()] for name in FOUND.names or ()], FOUND)


class _Receipt:
    """A checksum of a run and of its tracks, however those are cut into blocks.

    It covers the datasets with these ``names``, as version 1 has fewer.
    """

    def __init__(self, run: str, names: Container[str] | None = None) -> None:
        self._run = run
        self._crcs: Counter[str] = Counter()
        self._names = names

    def add(self, block: TrackBlock) -> None:
        for name, values in _datasets(block).items():
            if self._names is None or name in self._names:
                self._crcs[name] = zlib.crc32(np.ascontiguousarray(values).data, self._crcs[name])

    def __str__(self) -> str:
        return self._run + "".join(f"{self._crcs[name]:08x}" for name in sorted(self._crcs))


def has_receipt(path: Path, run: str) -> bool:
    """Whether a file holds all tracks of the run with this checksum."""
    with open_to_read(path) as file:
        inside = str(file.attrs.get("receipt"))
        names = {
            f"{group}/{name}" for group in ("tracks", "frames") for name in file.get(group, ())
        }
    if not inside.startswith(run):
        return False
    receipt = _Receipt(run, names)
    for block in read(path, None, None):
        receipt.add(block)
    return str(receipt) == inside


def _datasets(block: TrackBlock) -> dict[str, Array]:
    columns = {f"tracks/{name}": column for name, column in track_columns(block.tracks).items()}
    return columns | {"frames/number": block.numbers, "frames/count": block.counts()}


def format_of(path: PathLike[str]) -> str:
    """What gpumatch has written into an HDF5 file, if anything."""
    with open_to_read(path) as file:
        return str(file.attrs.get("format"))


def read(path: PathLike[str], start: int | None, stop: int | None) -> Iterator[TrackBlock]:
    """The frames from ``start`` up to but not including ``stop``. The others are not read."""
    with open_to_read(path) as file:
        numbers, ends = _checked_frames(path, file)
        first = 0 if start is None else int(numbers.searchsorted(start))
        last = len(numbers) if stop is None else int(numbers.searchsorted(stop))
        while first < last:
            beyond = int(np.clip(ends.searchsorted(ends[first] + BLOCK_ROWS), first + 1, last))
            rows = slice(ends[first], ends[beyond])
            columns = {name: dataset[rows] for name, dataset in file["tracks"].items()}
            if file.attrs["format_version"] == 1:
                columns["time"] = columns["frame"] / (
                    json.loads(file.attrs["settings"]).get("fps") or 1
                )
            yield TrackBlock(
                numbers[first:beyond], tracks_from(columns, str(file.attrs.get("unit", "")))
            )
            first = beyond


def _checked_frames(path: PathLike[str], file: h5py.File) -> tuple[Array, Array]:
    """The frames' numbers, and the row at which each begins, with one more for the end."""
    if str(file.attrs.get("format")) != FORMAT:
        raise BadFile(f"{path} is not a file of tracks that gpumatch wrote")
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise BadFile(
            f"{path} has format version {version}; update gpumatch, which reads {FORMAT_VERSION}"
        )
    numbers = file["frames/number"][()]
    counts = file["frames/count"][()]
    lengths = {len(dataset) for dataset in file["tracks"].values()}
    if lengths != {counts.sum()} or len(numbers) != len(counts) or (counts < 0).any():
        raise BadFile(
            f"{path} is damaged: its frames list {counts.sum()} points, and its columns "
            f"hold {lengths}"
        )
    return numbers, np.append(0, counts.cumsum())
