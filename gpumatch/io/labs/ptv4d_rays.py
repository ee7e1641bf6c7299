"""Rays in 4D-PTV's files: ``rays.dat``, and the HDF5 of its fork."""

import itertools
import math
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...errors import BadFile, warn
from ...rays import MOST_CAMERAS, MOST_RAYS, Rays
from ..content import Unpacked, last_number, natural_key, unpacked
from ..recording import Recording, Rows, Wanted
from ..watch import Watch

RECORD = np.dtype([("camera", "u1"), ("ray", "<u2"), ("origin", "<f4", 3), ("direction", "<f4", 3)])


class _CutShort(BadFile):
    """The frames before this one are whole."""


def _records(path: Unpacked, wanted: Wanted) -> Iterator[tuple[int, Array]]:
    """The number and the records of each wanted frame of a ``rays.dat``."""
    left = os.stat(path).st_size
    with open(path, "rb") as file:
        for number in itertools.count():
            if not left:
                return
            count = int.from_bytes(file.read(4), "little")
            size = count * RECORD.itemsize
            left = left - 4
            if left < 0:
                raise _CutShort(
                    f"{path} is truncated in the count of frame {number} (the first is frame 0)"
                )
            if size > left or count > MOST_RAYS:
                fault = BadFile if count > MOST_RAYS else _CutShort
                raise fault(
                    f"{path} is truncated or no rays.dat: frame {number} (the first is frame 0) "
                    f"claims {count} rays, but {left // RECORD.itemsize} follow, and the limit is "
                    f"{MOST_RAYS}"
                )
            left -= size
            if wanted(number):
                yield number, np.frombuffer(file.read(size), RECORD, count)
            else:
                file.seek(size, 1)


def watch_input(path: Path) -> Watch:
    """A watch that also knows the file's bytes."""
    watch = Watch([path])
    watch.checksums([path])
    if not path.stat().st_size:
        warn(f"{path}: the file is empty")
    return watch


def dat_frames(path: Path, watch: Watch, most: int) -> Iterator[Rays]:
    """The first frames in one pass, as STM reads them: each knows only its own cameras."""
    try:
        for number, records in itertools.islice(
            _records(unpacked(path), lambda number: True), most
        ):
            watch.check()
            try:
                rays = Rays(
                    records["origin"],
                    records["direction"],
                    records["camera"],
                    records["ray"],
                    frame=number,
                )
            except ValueError as error:
                raise BadFile(f"{path}, frame {number} (the first is frame 0): {error}") from None
            yield rays
    except Exception:
        watch.check()
        raise
    watch.check_bytes()


class DatRecording(Recording):
    """A ``rays.dat``. A first pass counts its frames and finds its cameras."""

    numbered = False

    def __init__(self, path: Unpacked) -> None:
        self._path = path
        self.files = [path.path]
        seen = np.zeros(256, bool)
        count = 0
        try:
            for _, records in _records(path, lambda number: True):
                seen[records["camera"]] = True
                count += 1
        except _CutShort:
            if not count:
                raise
            count += 1  # it is reported when its turn comes
        self.numbers = range(count)
        self.rig = np.flatnonzero(seen).tolist()
        if len(self.rig) > MOST_CAMERAS:
            raise BadFile(
                f"{path}: there are {len(self.rig)} different cameras, and the limit is "
                f"{MOST_CAMERAS}"
            )

    def frames(self, wanted: Wanted) -> Iterator[Rows]:
        for number, records in _records(self._path, wanted):
            locate = partial(
                "{}, frame {} (the first is frame 0), row {}".format, self._path, number
            )
            yield Rows(
                number,
                records["origin"],
                records["direction"],
                records["camera"],
                records["ray"],
                None,
                locate,
            )


class Hdf5Recording(Recording):
    """``/<camera>/<frame>/xyz0, dd, diameter``.

    Cameras and frames count from 0, by the numbers in their names.
    """

    numbered = False

    def __init__(self, path: Unpacked) -> None:
        from ..hdf5_files import open_to_read

        self._path = path
        self.files = [path.path]
        self._open = partial(open_to_read, path)
        with self._open() as file:
            self._names = {camera: _groups(file[camera]) for camera in _groups(file)}
        counts = {camera: len(frames) for camera, frames in self._names.items()}
        if not any(counts.values()):
            raise BadFile(
                f"{path} holds no rays: expected groups /<camera>/<frame> with xyz0 and dd"
            )
        if len(set(counts.values())) > 1:
            raise BadFile(
                f"{path}: frames cannot be paired up, as the cameras have different numbers: "
                f"{counts}"
            )
        if len(counts) > MOST_CAMERAS:
            raise BadFile(
                f"{path}: there are {len(counts)} cameras, and the limit is {MOST_CAMERAS}"
            )
        self.numbers = range(max(counts.values()))
        self.rig = list(range(len(counts)))
        if any(names != sorted(names) for names in (list(self._names), *self._names.values())):
            self.variant = "in natural order"
        if len({tuple(map(last_number, names)) for names in self._names.values()}) > 1:
            self.remarks = [
                f"{path}: the cameras number their frames differently, so these are paired up in "
                "order"
            ]

    def frames(self, wanted: Wanted) -> Iterator[Rows]:
        with self._open() as file:
            for number in filter(wanted, self.numbers):
                groups = [file[camera][frames[number]] for camera, frames in self._names.items()]
                origins, directions, sizes = zip(*map(self._read_camera, groups))
                counts = list(map(len, directions))
                has_sizes = any("diameter" in group for group in groups)
                yield Rows(
                    number,
                    np.vstack(origins),
                    np.vstack(directions),
                    np.repeat(self.rig, counts),
                    None,
                    np.concatenate(sizes) if has_sizes else None,
                    partial(
                        self._locate, [group.name for group in groups], np.cumsum([0, *counts])
                    ),
                )

    def _locate(self, names: list[str], starts: Array, row: int) -> str:
        camera = starts.searchsorted(row, side="right") - 1
        return f"{self._path}, {names[camera]}, row {row - starts[camera]}"

    def _read_camera(self, group: Any) -> tuple[Array, Array, Array]:
        """The origins, directions and sizes in one frame's group."""
        origins = self._read(group, "xyz0")
        directions = self._read(group, "dd")
        if not directions.size:
            return np.empty((0, 3)), np.empty((0, 3)), np.empty(0)
        if directions.shape[1:] != (3,) or origins.shape not in (directions.shape, (3,), (1, 3)):
            shapes = f"{origins.shape} and {directions.shape}"
            raise BadFile(
                f"{self._path}, {group.name}: xyz0 and dd must have shape (n, 3), not {shapes}"
            )
        sizes = self._read(group, "diameter").ravel() if "diameter" in group else np.empty(0)
        if len(sizes) != len(directions):
            sizes = np.full(len(directions), np.nan)
        return np.broadcast_to(origins, directions.shape), directions, sizes

    def _read(self, group: Any, name: str) -> Array:
        data = group.get(name)
        if not hasattr(data, "dtype") or data.dtype.kind not in "fiu":
            raise BadFile(f"{self._path}: {group.name} has no dataset {name} of numbers")
        if math.prod(data.shape or (0,)) > 3 * MOST_RAYS:
            raise BadFile(
                f"{self._path}: {data.name} claims shape {data.shape}; the limit is {MOST_RAYS} "
                "rays"
            )
        return np.asarray(data[()]) if data.size else np.empty(0)


def _groups(parent: Any) -> list[str]:
    """The names of the groups in one, in natural order."""
    import h5py

    return sorted(
        (name for name in parent if parent.get(name, getclass=True) is h5py.Group), key=natural_key
    )
