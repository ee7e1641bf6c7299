"""Fields in files: VTK's image data for ParaView, and HDF5 with named dimensions for xarray."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..errors import BadFile
from ..io.content import kind_of, unpacked
from ..io.results.vtk_appended import VtkArray, write_appended
from .cells import Grid

FORMAT = "gpumatch field"
VERSION = 1
DIMENSIONS = ("x", "y", "z", "i", "j")  # the last two count a vector's or a tensor's components


class StoredField(NamedTuple):
    """All that a file holds."""

    grid: Grid
    unit: str
    arrays: dict[str, Array]


def writer_for(path: Path) -> Callable[[Path, StoredField], None]:
    """By the extension."""
    writers = {".vti": _write_vti, ".h5": _write_hdf5, ".hdf5": _write_hdf5}
    if path.suffix.lower() not in writers:
        raise ValueError(f"{path}: a field is saved as .vti or .h5")
    return writers[path.suffix.lower()]


def _write_vti(path: Path, field: StoredField) -> None:
    """The values are point data at the cells' centres, so that ParaView draws their contours."""
    extent = " ".join(f"0 {count - 1}" for count in field.grid.shape)
    origin, spacing = (
        " ".join(map(repr, each.tolist()))
        for each in (field.grid.corner + field.grid.spacing / 2, field.grid.spacing)
    )
    image = f'ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}"'
    cells = int(np.prod(field.grid.shape))
    arrays = [
        VtkArray(name, "Float64", (cells, values.size // cells), values.swapaxes(0, 2))  # x fastest
        for name, values in field.arrays.items()
    ]
    with open(path, "wb") as file:
        write_appended(
            file, image, f'Piece Extent="{extent}"', {'PointData Vectors="velocity"': arrays}
        )


def _write_hdf5(path: Path, field: StoredField) -> None:
    from ..io.hdf5_files import Hdf5Writer

    writer = Hdf5Writer(path)
    try:
        with writer.step() as file:
            file.attrs.update(format=FORMAT, version=VERSION, spacing=field.grid.spacing)
            for name, places in zip(DIMENSIONS, [*field.grid.axes, np.arange(3), np.arange(3)]):
                file.create_dataset(name, data=places).make_scale(name)
                if field.unit and name in "xyz":
                    file[name].attrs["units"] = field.unit
            for name, values in field.arrays.items():
                file[name] = values
                for axis in range(values.ndim):
                    file[name].dims[axis].attach_scale(file[DIMENSIONS[axis]])
    finally:
        writer.close()


def read_field(path: Path) -> StoredField | None:
    """What a file holds, or None if it is no HDF5 file of a field."""
    from ..io.hdf5_files import open_to_read

    if not path.is_file() or kind_of(path) != "hdf5":
        return None
    with open_to_read(unpacked(path)) as file:
        if str(file.attrs.get("format")) != FORMAT:
            return None
        if file.attrs["version"] > VERSION:
            raise BadFile(f"{path} was written by a newer gpumatch")
        spacing = file.attrs["spacing"]
        corner = np.array([file[axis][0] for axis in "xyz"]) - spacing / 2
        grid = Grid(corner, spacing, tuple(len(file[axis]) for axis in "xyz"))
        arrays = {name: file[name][()] for name in file if name not in DIMENSIONS}
        return StoredField(grid, file["x"].attrs.get("units", ""), arrays)
