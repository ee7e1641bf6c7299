"""Matches as HDF5: one growing dataset per column, and a list of all frames."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ..checks import Array
from ..errors import BadFile
from ..matches import Matches
from ..rays import MOST_RAYS
from ..version import __version__
from .columns import BATCH, Layout, batches, from_columns
from .hdf5_output import create

FORMAT = "gpumatch matches"
FORMAT_VERSION = 1


def write(path: Path, frames: Iterable[Matches], layout: Layout) -> None:
    with create(path) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, gpumatch_version=__version__)
        file.attrs["settings"] = json.dumps(layout.settings)
        file["cameras"] = np.array(layout.cameras, np.int64)
        empty = {f"matches/{name}": column for name, column in layout.empty_columns().items()}
        empty |= dict.fromkeys(("frames/number", "frames/count"), np.empty(0, np.int64))
        datasets = {
            name: file.create_dataset(name, data=column, maxshape=(None,), chunks=(2**10,))
            for name, column in empty.items()
        }
        for batch, columns in batches(frames):
            for name, column in columns.items():
                _append(datasets[f"matches/{name}"], column)
            _append(datasets["frames/number"], np.array([matches.frame for matches in batch]))
            _append(datasets["frames/count"], np.array([len(matches) for matches in batch]))


def _append(dataset: h5py.Dataset, values: Array) -> None:
    start = len(dataset)
    dataset.resize((start + len(values),))
    dataset[start:] = values


@contextmanager
def _open(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise BadFile(f"{path} is not a file of matches that gpumatch wrote")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise BadFile(f"{path} has format version {version}; update gpumatch, which reads {FORMAT_VERSION}")
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise BadFile(f"{path} is damaged: {error}") from error


def read(path: Path) -> Iterator[Matches]:
    with _open(path) as file:
        datasets = dict(file["matches"])
        numbers, counts = file["frames/number"][()], file["frames/count"][()]
        lengths = {len(dataset) for dataset in datasets.values()}
        if lengths != {counts.sum()} or len(numbers) != len(counts) or ((counts < 0) | (counts > MOST_RAYS)).any():
            raise BadFile(f"{path} is damaged: its frames list {counts.sum()} matches, and its columns hold {lengths}")
        held: dict[str, Array] = {}
        start = first = end = 0
        for number, count in zip(numbers.tolist(), counts.tolist()):
            if not held or start + count > end:
                first, end = start, start + max(count, BATCH)
                held = {name: dataset[first:end] for name, dataset in datasets.items()}
            yield from_columns(number, {n: column[start - first :][:count] for n, column in held.items()})
            start += count
