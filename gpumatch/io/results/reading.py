"""Reads results back. Formats are imported on use, so that commands start quickly."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from ... import checks
from ...checks import Array
from ...matches import Matches
from ...tracks import TrackBlock, Tracks, by_track
from ..content import HDF5_SIGNATURE, kind_of, open_bytes, unpacked
from ..images.formats import format_of
from ..labs.recognition import is_experiment
from ..paths import PathLike

HEADER_BYTES = 2**16  # within which a table names its columns


def read_matches(path: PathLike) -> Iterator[Matches]:
    """Yield the frames of a CSV or HDF5 file of matches.

    Only HDF5 records frames that have none.
    """
    from . import hdf5_matches, text_matches

    file = Path(path)
    return hdf5_matches.read(unpacked(file)) if kind_of(file) == "hdf5" else text_matches.read(file)


def read_tracks(path: PathLike, *, start: int | None = None, stop: int | None = None) -> Tracks:
    """The tracks in an HDF5 or CSV file, in the frames from ``start`` up to but not ``stop``."""
    for name, value in ("start", start), ("stop", stop):
        if value is not None:
            checks.whole(name, value, -checks.LARGEST_ID)
    return by_track(block.tracks for block in track_blocks(Path(path), start, stop))


def track_blocks(
    path: Path, start: int | None = None, stop: int | None = None
) -> Iterator[TrackBlock]:
    """Read the tracks in a file, some frames at a time."""
    from . import hdf5_tracks, text_tracks

    if kind_of(path) == "hdf5":
        return hdf5_tracks.read(unpacked(path), start, stop)
    return text_tracks.read_csv(path, start, stop)


def found_in(path: Path) -> Array | None:
    """The sample of the particles that were found, which only HDF5 keeps beside its tracks."""
    from . import hdf5_tracks

    return hdf5_tracks.read_found(unpacked(path)) if kind_of(path) == "hdf5" else None


def result_in(path: Path) -> Literal["matches", "tracks", "points"] | None:
    """What a file holds, if it is a result of ours, or another program's table of points."""
    from . import hdf5_matches, hdf5_tracks

    if not path.is_file():
        return None
    with open_bytes(path) as file:
        head = file.read(HEADER_BYTES)
    if head.startswith(HDF5_SIGNATURE):
        stored = hdf5_tracks.format_of(unpacked(path))
        if stored == hdf5_tracks.FORMAT:
            return "tracks"
        return "matches" if stored == hdf5_matches.FORMAT else None
    if head.startswith(b"<?xml"):
        return None
    words = set(re.findall(rb"[a-z]+", head.replace(b"\0", b"").lower()))
    if {b"particle", b"frame", b"vx", b"bridged"} <= words:
        return "tracks"
    # A table without cameras that lacks one axis is still meant as points, and its error says so.
    needed = 3 if words & {b"cam", b"camera"} or b"frame" not in words else 2
    if b"ox" in words or len(words & {b"x", b"y", b"z"}) < needed or not _is_text(path):
        return None
    return "matches" if {b"frame", b"error"} <= words else "points"


def _is_text(path: Path) -> bool:
    """Whether a file is a text table, and neither an image nor an experiment's parameters."""
    return kind_of(path) == "text" and not format_of(path) and not is_experiment(path)
