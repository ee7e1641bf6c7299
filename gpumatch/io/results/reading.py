"""Reads results back. Formats are imported on use, so that commands start quickly."""

from collections.abc import Iterator
from pathlib import Path

from ...matches import Matches
from ..content import kind_of, unpacked
from ..paths import PathLike


def read_matches(path: PathLike) -> Iterator[Matches]:
    """Yield the frames of a CSV or HDF5 file of matches.

    Only HDF5 records frames that have none.
    """
    from . import hdf5_matches, text_matches

    file = Path(path)
    return hdf5_matches.read(unpacked(file)) if kind_of(file) == "hdf5" else text_matches.read(file)
