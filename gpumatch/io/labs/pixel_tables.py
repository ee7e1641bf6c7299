"""Tables of pixels, with a camera column or as one file a camera."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...cameras.camera import Camera, model_of, rays_or_nan
from ...errors import BadFile
from ..content import kind_of, natural_key, unpacked
from ..joining import Joined
from ..recording import Recording, Rows
from ..tables.dialect import Schema
from ..tables.grouping import Columns, Table
from ..tables.ray_tables import TableRecording, plain_name, recognise_label
from ..text import read_lines

NAMES = {
    **dict.fromkeys(("u", "x", "col", "column", "centerx", "centrex", "pixelx", "xpx", "upx"), "u"),
    **dict.fromkeys(("v", "y", "row", "centery", "centrey", "pixely", "ypx", "vpx"), "v"),
    "brightness": "size",
}


def _recognise(cell: str) -> str | None:
    return NAMES.get(plain_name(cell)) or recognise_label(plain_name(cell))


def _two_columns(cells: int) -> tuple[str, ...] | None:
    return ("u", "v") if cells == 2 else None


SCHEMA = Schema(("u", "v"), _recognise, ("u", "v", "ray"), _two_columns)


class PixelTable(TableRecording):
    """Set ``by_label`` before reading.

    A table without a camera column must be given its ``label``.
    """

    by_label: Mapping[int, Camera]

    def __init__(self, table: Table, label: int) -> None:
        super().__init__(table)
        self.label = None if "camera" in table.names else label
        if self.label is not None:
            self.rig = [label]
            self.remarks = self.remarks if self.numbers else []

    def rays_of(self, number: int, columns: Columns) -> Rows:
        pixels = np.column_stack([columns["u"], columns["v"]])
        labels = columns["camera"] if self.label is None else np.full(len(pixels), self.label)
        origins, directions = np.empty((2, len(pixels), 3))
        for label, camera in self.by_label.items():
            rows = np.flatnonzero(labels == label)
            origins[rows], directions[rows] = rays_or_nan(camera, pixels[rows])
        facing = all(model_of(each).facing for each in self.by_label.values())
        locate = partial(self.locate, columns["row"])
        return Rows(
            number,
            origins,
            directions,
            labels,
            columns.get("ray"),
            columns.get("size"),
            locate,
            facing,
        )


class _Nothing(Recording):
    """The empty file of a camera that saw nothing."""

    def __init__(self, path: Path, label: int) -> None:
        self.numbers = []
        self.rig = [label]
        self.files = [path]


def _open(path: Path, label: int, schema: Schema) -> Recording:
    """One file, whose camera is ``label`` unless it has a column for that."""
    if path.stat().st_size < 64 and not "".join(read_lines(path)).strip():
        return _Nothing(path, label)
    from ..tables.npz import NpzTable
    from ..tables.text_table import TextTable

    is_archive = path.suffix.lower() != ".dat" and kind_of(path) == "npz"
    table = PixelTable(
        NpzTable(unpacked(path), schema) if is_archive else TextTable(path, schema), label
    )
    table.forget()
    return table


def open_pixels(
    paths: Sequence[Path], cameras: Sequence[Camera], schema: Schema = SCHEMA
) -> Recording:
    """The rays of tables of pixels. Each camera in them is paired with one of ``cameras``."""
    parts = [_open(path, label, schema) for label, path in enumerate(paths)]
    tables = [part for part in parts if isinstance(part, PixelTable)]
    lacking = [table for table in tables if table.label is not None]
    if lacking and (len(lacking) < len(tables) or len(paths) != len(cameras)):
        raise BadFile(
            f"{lacking[0].files[0]} has no camera column, so it takes one such file for each of "
            f"the {len(cameras)} cameras, in their order, not {len(lacking)}"
        )
    joined = Joined(
        parts if lacking else sorted(parts, key=lambda part: natural_key(part.files[0]))
    )
    if joined.camera_names:
        by_name = _by_name(joined.camera_names, cameras, paths[0])
        by_label = dict(enumerate(by_name.values()))
    else:
        by_label = (
            dict(enumerate(cameras)) if lacking else _by_number(joined.rig, cameras, paths[0])
        )
    for table in tables:
        table.by_label = (
            dict(enumerate(by_name[name] for name in table.camera_names))
            if joined.camera_names
            else by_label
        )
    joined.rig = list(by_label)
    joined.cameras = list(by_label.values())
    sources = (
        [str(path) for path in paths]
        if lacking
        else [f"camera {each}" for each in joined.camera_names or by_label]
    )
    joined.taken = [
        f"{source} is seen through {camera.name}" for source, camera in zip(sources, joined.cameras)
    ]
    return joined


def _by_number(labels: Sequence[int], cameras: Sequence[Camera], path: Path) -> dict[int, Camera]:
    """Assign cameras to labels in order, or counting from 0 or 1 if one has seen nothing."""
    count = len(cameras)
    if len(labels) == count:
        return dict(zip(labels, cameras))
    fitting = [first for first in (0, 1) if set(labels) <= set(range(first, first + count))]
    if len(fitting) != 1 and labels:
        raise BadFile(
            f"{path} has the cameras {list(labels)}, which cannot be paired with the {count} that "
            "are given"
        )
    return dict(enumerate(cameras, fitting[0]))


def _by_name(names: Sequence[str], cameras: Sequence[Camera], path: Path) -> dict[str, Camera]:
    """Assign cameras to names, by their own where the table uses them, or in natural order."""
    by_plain_name = {plain_name(camera.name.partition(".")[0]): camera for camera in cameras}
    if len(by_plain_name) == len(cameras) and all(
        plain_name(name) in by_plain_name for name in names
    ):
        return {name: by_plain_name[plain_name(name)] for name in names}
    if len(names) != len(cameras):
        raise BadFile(
            f"{path} has the cameras {list(names)}, which cannot be paired with the "
            f"{len(cameras)} that are given"
        )
    return dict(zip(names, cameras))


def with_columns(*names: str) -> Schema:
    """The schema of a program's own headerless files. Further columns are passed over."""
    return replace(
        SCHEMA,
        headerless=lambda cells: (
            [*names, *[""] * (cells - len(names))] if cells >= len(names) else None
        ),
    )
