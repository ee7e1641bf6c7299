"""Tracks for ParaView: one VTK PolyData file, with a line for each."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...checks import Array
from ...tracks import TrackBlock
from .by_track import BATCH, SortedRows, sorted_by_track
from .columns import TrackLayout
from .vtk_appended import VtkArray, write_appended


def write(path: Path, blocks: Iterable[TrackBlock], layout: TrackLayout) -> None:
    """Write tracks in bounded memory."""
    with open(path, "wb") as file, sorted_by_track(blocks, path.parent) as ordered:
        piece = f'Piece NumberOfPoints="{len(ordered.rows)}" NumberOfLines="{len(ordered.lengths)}"'
        write_appended(file, "PolyData", piece, _sections(ordered))


def _sections(ordered: SortedRows) -> dict[str, list[VtkArray]]:
    count = len(ordered.rows)

    def of_columns(name: str, kind: str, *columns: str) -> VtkArray:
        pieces = (np.column_stack([batch[each] for each in columns]) for batch in ordered.batches())
        return VtkArray(name, kind, (count, len(columns)), pieces)

    def rows() -> Iterator[Array]:
        return (np.arange(first, min(first + BATCH, count)) for first in range(0, count, BATCH))

    return {
        "Points": [of_columns("points", "Float64", "x", "y", "z")],
        "Lines": [
            VtkArray("connectivity", "Int64", (count, 1), rows()),
            VtkArray("offsets", "Int64", (len(ordered.lengths), 1), [ordered.lengths.cumsum()]),
        ],
        "PointData": [
            of_columns("velocity", "Float64", "vx", "vy", "vz"),
            of_columns("acceleration", "Float64", "ax", "ay", "az"),
            of_columns("particle", "Int64", "particle"),
            of_columns("frame", "Int64", "frame"),
            of_columns("time", "Float64", "time"),
            of_columns("bridged", "UInt8", "bridged"),
            of_columns("point_sigma", "Float32", "sigma_x", "sigma_y", "sigma_z"),
            of_columns("velocity_sigma", "Float32", "sigma_vx", "sigma_vy", "sigma_vz"),
            of_columns("acceleration_sigma", "Float32", "sigma_ax", "sigma_ay", "sigma_az"),
            of_columns("brightness", "Float32", "brightness"),
            of_columns("views", "UInt8", "views"),
            of_columns("diameter", "Float32", "diameter"),
        ],
    }
