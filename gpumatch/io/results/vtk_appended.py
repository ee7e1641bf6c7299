"""VTK's XML files whose arrays follow as raw bytes, so that none need be whole in memory."""

from collections.abc import Iterable, Mapping
from typing import BinaryIO, NamedTuple

import numpy as np

from ...checks import Array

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
        """In bytes."""
        return self.shape[0] * self.shape[1] * np.dtype(TYPES[self.kind]).itemsize


def write_appended(
    file: BinaryIO, data_set: str, piece: str, sections: Mapping[str, list[VtkArray]]
) -> None:
    """Write a file of one piece. Each element is given as its name and then its attributes."""
    kind = data_set.split()[0]
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f"<{data_set}>",
        f"<{piece}>",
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
        lines.append(f"</{section.split()[0]}>")
    lines += ["</Piece>", f"</{kind}>", '<AppendedData encoding="raw">', "_"]
    file.write("\n".join(lines).encode())

    for arrays in sections.values():
        for array in arrays:
            file.write(array.size.to_bytes(LENGTH_BYTES, "little"))
            for values in array.pieces:
                file.write(values.astype(TYPES[array.kind]).tobytes())
    file.write(b"\n</AppendedData>\n</VTKFile>\n")
