"""Sorts a recording's rows by track through the disk, for the formats that need whole tracks."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...tracks import TrackBlock, TrackLengths, no_tracks, track_columns

ROW = np.dtype([(name, column.dtype) for name, column in track_columns(no_tracks()).items()])
BATCH = 2**18  # rows in memory


class SortedRows(NamedTuple):
    """A recording's rows, by track and then by frame."""

    rows: Array  # ``ROW`` records, mapped from a file
    lengths: Array  # of the tracks

    def batches(self) -> Iterator[Array]:
        return (self.rows[first : first + BATCH] for first in range(0, len(self.rows), BATCH))


@contextmanager
def sorted_by_track(blocks: Iterable[TrackBlock], folder: Path) -> Iterator[SortedRows]:
    """Sort the rows through two nameless files in a folder.

    Memory holds three numbers for each track.
    """
    with (
        tempfile.TemporaryFile(dir=folder) as by_frame,
        tempfile.TemporaryFile(dir=folder) as ordered,
    ):
        known = TrackLengths()
        for block in blocks:
            records = np.rec.fromarrays(list(track_columns(block.tracks).values()), dtype=ROW)
            by_frame.write(records.tobytes())
            ordered.write(records.tobytes())  # a full disk is an error here, but a crash in a map
            known.add(block.tracks.ids)
        lengths = known.counts
        if not lengths.any():
            yield SortedRows(np.empty(0, ROW), lengths)
            return
        ordered.flush()
        by_frame.seek(0)
        rows = np.memmap(ordered, ROW, "r+")
        next_rows = lengths.cumsum() - lengths
        while len(batch := np.frombuffer(by_frame.read(BATCH * ROW.itemsize), ROW)):
            batch = batch[np.argsort(batch["particle"], kind="stable")]
            ids, firsts, counts = np.unique(
                batch["particle"], return_index=True, return_counts=True
            )
            tracks = known.ids.searchsorted(ids)
            rows[np.arange(len(batch)) + (next_rows[tracks] - firsts).repeat(counts)] = batch
            next_rows[tracks] += counts
        yield SortedRows(rows, lengths)
