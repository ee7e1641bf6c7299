"""Files of rays and of matches. Formats are imported on use, so that commands start quickly."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..matches import Matches
from .content import kind_of, unpacked

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]


def as_paths(given: Paths) -> list[Path]:
    paths = [Path(given)] if isinstance(given, str | os.PathLike) else [Path(each) for each in given]
    if not paths:
        raise ValueError("the list of files is empty")
    return paths


def read_matches(path: PathLike) -> Iterator[Matches]:
    """Yield the frames of a CSV or HDF5 file of matches. Only HDF5 records frames that have none."""
    from . import hdf5_matches, text_matches

    file = Path(path)
    return hdf5_matches.read(unpacked(file)) if kind_of(file) == "hdf5" else text_matches.read(file)
