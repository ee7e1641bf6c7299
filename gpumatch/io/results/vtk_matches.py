"""Matches for ParaView: one VTK PolyData file per frame, and a ``.pvd`` index."""

import base64
import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from ...checks import Array
from ...matches import Matches, table_columns
from .columns import OutputLayout

FRAME_FILES = "frame_*.vtp"


def frame_folder(index: Path) -> Path:
    """The index names it, so it has no character that XML cannot hold, such as a byte that is not
    UTF-8.
    """
    stem = re.sub(
        "[\0-\x1f\ud800-\udfff\ufffe\uffff]", lambda bad: f"_{ord(bad[0]) % 256:02x}", index.stem
    )
    return index.with_name(stem + "_frames")


def write(path: Path, frames: Iterable[Matches], layout: OutputLayout) -> None:
    """The index at ``path``, and the frames in a folder beside it."""
    folder = frame_folder(path)
    folder.mkdir(exist_ok=True)
    root = Element("VTKFile", type="Collection", version="1.0", byte_order="LittleEndian")
    collection = SubElement(root, "Collection")
    for matches in frames:
        name = FRAME_FILES.replace("*", f"{matches.frame:06d}")
        _save(_poly_data(matches), folder / name)
        SubElement(
            collection,
            "DataSet",
            timestep=str(matches.frame),
            part="0",
            file=f"{folder.name}/{name}",
        )
    _save(root, path)


def _save(root: Element, path: Path) -> None:
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _poly_data(matches: Matches) -> Element:
    """One frame's points as vertices, with their columns."""
    root = Element(
        "VTKFile", type="PolyData", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    count = str(len(matches))
    piece = SubElement(
        SubElement(root, "PolyData"), "Piece", NumberOfPoints=count, NumberOfVerts=count
    )
    _add_array(SubElement(piece, "Points"), "points", matches.points)
    vertices = SubElement(piece, "Verts")
    _add_array(vertices, "connectivity", np.arange(len(matches)))
    _add_array(vertices, "offsets", np.arange(len(matches)) + 1)
    point_data = SubElement(piece, "PointData", Scalars="error")
    for name, values in table_columns(matches).items():
        if name not in ("frame", "x", "y", "z"):
            _add_array(point_data, name, values)
    return root


def _add_array(parent: Element, name: str, values: Array) -> None:
    """Add an array in VTK's inline binary form: base64 of the length, then the bytes."""
    kind, dtype = ("Float64", "<f8") if values.dtype.kind == "f" else ("Int64", "<i8")
    data = values.astype(dtype).tobytes()
    width = str(values.shape[1] if values.ndim == 2 else 1)
    element = SubElement(
        parent, "DataArray", type=kind, Name=name, NumberOfComponents=width, format="binary"
    )
    element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
