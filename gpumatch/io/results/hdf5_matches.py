"""Matches as HDF5: one growing dataset per column, and a list of all frames."""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from ...checks import Array
from ...errors import BadFile
from ...matches import Matches
from ...rays import MOST_RAYS
from ...version import __version__
from ..hdf5_files import Hdf5Writer, append, open_to_read
from .columns import BATCH, OutputLayout, batches, from_columns

FORMAT = "gpumatch matches"
FORMAT_VERSION = 2


def write(path: Path, frames: Iterable[Matches], layout: OutputLayout) -> None:
    """All frames, a batch at a time."""
    # The lowest that holds all, so that older releases read it.
    version = 2 if layout.extra == "brightness" else 1
    with closing(Hdf5Writer(path)) as writer:
        with writer.step() as file:
            file.attrs.update(format=FORMAT, format_version=version, gpumatch_version=__version__)
            file.attrs.update(settings=json.dumps(layout.settings), receipt=layout.checksum or "")
            file["cameras"] = np.array(layout.cameras, np.int64)
            empty = {f"matches/{name}": column for name, column in layout.empty_columns().items()}
            for name, column in (
                empty | dict.fromkeys(("frames/number", "frames/count"), np.empty(0, "i8"))
            ).items():
                file.create_dataset(name, data=column, maxshape=(None,), chunks=(2**10,))
        for batch, columns in batches(frames):
            with writer.step() as file:
                for name, column in columns.items():
                    append(file[f"matches/{name}"], column)
                append(file["frames/number"], np.array([matches.frame for matches in batch]))
                append(file["frames/count"], np.array([len(matches) for matches in batch]))


@contextmanager
def _open(path: PathLike[str]) -> Iterator[h5py.File]:
    """The file, if it holds matches in a version that is known."""
    with open_to_read(path) as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise BadFile(f"{path} is not a file of matches that gpumatch wrote")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise BadFile(
                f"{path} has format version {version}; update gpumatch, which reads "
                f"{FORMAT_VERSION}"
            )
        yield file


def read_checksum(path: Path) -> str | None:
    """The checksum that the run has left in the file, if any."""
    with _open(path) as file:
        return file.attrs.get("receipt") or None


def read(path: PathLike[str]) -> Iterator[Matches]:
    """Each frame, with a batch of rows in memory."""
    with _open(path) as file:
        datasets = dict(file["matches"])
        numbers = file["frames/number"][()]
        counts = file["frames/count"][()]
        lengths = {len(dataset) for dataset in datasets.values()}
        if (
            lengths != {counts.sum()}
            or len(numbers) != len(counts)
            or ((counts < 0) | (counts > MOST_RAYS)).any()
        ):
            raise BadFile(
                f"{path} is damaged: its frames list {counts.sum()} matches, and its columns hold "
                f"{lengths}"
            )
        held: dict[str, Array] = {}
        start = first = end = 0
        for number, count in zip(numbers.tolist(), counts.tolist()):
            if not held or start + count > end:
                first = start
                end = start + max(count, BATCH)
                held = {name: dataset[first:end] for name, dataset in datasets.items()}
            yield from_columns(
                number, {n: column[start - first :][:count] for n, column in held.items()}
            )
            start += count
