"""Tracks for ParaView: one VTK PolyData file, with a line for each."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...tracks import TrackBlock
from .by_track import BATCH, SortedRows, sorted_by_track
from .columns import TrackLayout

TYPES = {"Float64": "<f8", "Float32": "<f4", "Int64": "<i8", "UInt8": "u1"}
LENGTH_BYTES = 8  # before each array


class VtkArray(NamedTuple):
    """An array that is written in pieces."""

    name: str
    kind: str
    shape: tuple[int, int]
    pieces: Iterable[Array]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * np.dtype(TYPES[self.kind]).itemsize


def write(path: Path, blocks: Iterable[TrackBlock], layout: TrackLayout) -> None:
    """Write tracks with their arrays appended as raw bytes, so that none is whole in memory."""
    with open(path, "wb") as file, sorted_by_track(blocks, path.parent) as ordered:
        sections = _sections(ordered)
        file.write(_header(sections, ordered).encode())
        for arrays in sections.values():
            for array in arrays:
                file.write(array.size.to_bytes(LENGTH_BYTES, "little"))
                for piece in array.pieces:
                    file.write(piece.astype(TYPES[array.kind]).tobytes())
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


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


def _header(sections: dict[str, list[VtkArray]], ordered: SortedRows) -> str:
    """All before the arrays' bytes."""
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        "<PolyData>",
        f'<Piece NumberOfPoints="{len(ordered.rows)}" NumberOfLines="{len(ordered.lengths)}">',
    ]
    offset = 0
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for array in arrays:
            lines.append(
                f'<DataArray type="{array.kind}" Name="{array.name}" '
                f'NumberOfComponents="{array.shape[1]}" format="appended" offset="{offset}"/>'
            )
            offset += LENGTH_BYTES + array.size
        lines.append(f"</{section}>")
    return "\n".join([*lines, "</Piece>", "</PolyData>", '<AppendedData encoding="raw">', "_"])
