"""Rays in 4D-PTV's files: ``rays.dat``, and the HDF5 of its fork."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ..checks import Array
from ..errors import BadFile, BadRay
from ..io.grouping import Wanted
from ..rays import MOST_CAMERAS, MOST_RAYS, Rays

RECORD = np.dtype([("camera", "u1"), ("ray", "<u2"), ("origin", "<f4", 3), ("direction", "<f4", 3)])


class _CutShort(BadFile):
    """The frames before this one are whole."""


def _records(path: Path, wanted: Wanted) -> Iterator[tuple[int, Array]]:
    left = path.stat().st_size
    with open(path, "rb") as file:
        for number in itertools.count():
            if not left:
                return
            count = int.from_bytes(file.read(4), "little")
            size, left = count * RECORD.itemsize, left - 4
            if left < 0:
                raise _CutShort(f"{path} is truncated in the count of frame {number} (the first is frame 0)")
            if size > left or count > MOST_RAYS:
                raise (BadFile if count > MOST_RAYS else _CutShort)(
                    f"{path} is truncated or no rays.dat: frame {number} (the first is frame 0) claims {count} "
                    f"rays, but {left // RECORD.itemsize} follow, and the limit is {MOST_RAYS}"
                )
            left -= size
            if wanted(number):
                yield number, np.frombuffer(file.read(size), RECORD)
            else:
                file.seek(size, 1)


def dat_frames(path: Path, wanted: Wanted = lambda number: True, rig: list[int] | None = None) -> Iterator[Rays]:
    for number, records in _records(path, wanted):
        try:
            rays = Rays(
                records["origin"], records["direction"], records["camera"], records["ray"], frame=number, rig=rig
            )
        except ValueError as error:
            raise BadFile(f"{path}, frame {number} (the first is frame 0): {error}") from None
        yield rays


class DatRecording:
    def __init__(self, path: Path) -> None:
        self._path, seen, count = path, np.zeros(256, bool), 0
        try:
            for _, records in _records(path, lambda number: True):
                seen[records["camera"]] = True
                count += 1
        except _CutShort:
            if not count:
                raise
            count += 1  # it is reported when its turn comes
        self.numbers, self.rig = range(count), np.flatnonzero(seen).tolist()
        if len(self.rig) > MOST_CAMERAS:
            raise BadFile(f"{path}: there are {len(self.rig)} different cameras, and the limit is {MOST_CAMERAS}")

    def frames(self, wanted: Wanted) -> Iterator[Rays]:
        return itertools.islice(dat_frames(self._path, wanted, self.rig), sum(map(wanted, self.numbers)))


class Hdf5Recording:
    """``/<camera>/<frame>/xyz0, dd, diameter``. Cameras and frames are numbered in the order of their names."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._open() as file:
            self._names = {camera: _groups(file[camera]) for camera in _groups(file)}
        counts = {camera: len(frames) for camera, frames in self._names.items()}
        if not any(counts.values()):
            raise BadFile(f"{path} holds no rays: expected groups /<camera>/<frame> with xyz0 and dd")
        if len(set(counts.values())) > 1:
            raise BadFile(f"{path}: frames cannot be paired up, as the cameras have different numbers: {counts}")
        if len(counts) > MOST_CAMERAS:
            raise BadFile(f"{path}: there are {len(counts)} cameras, and the limit is {MOST_CAMERAS}")
        self.numbers, self.rig = range(max(counts.values())), list(range(len(counts)))

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            with h5py.File(self._path, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            raise BadFile(f"{self._path} is no readable HDF5 file: {error}") from error

    def frames(self, wanted: Wanted) -> Iterator[Rays]:
        with self._open() as file:
            for number in filter(wanted, self.numbers):
                groups = [file[camera][frames[number]] for camera, frames in self._names.items()]
                pairs = [(self._read(group, "xyz0"), self._read(group, "dd")) for group in groups]
                sizes = None
                if all("diameter" in group or not pair[0].size for group, pair in zip(groups, pairs)):
                    sizes = [
                        self._read(g, "diameter") if pair[0].size else np.empty(0) for g, pair in zip(groups, pairs)
                    ]
                try:
                    rays = Rays.from_cameras(pairs, sizes=sizes, frame=number)
                except BadRay as error:
                    starts = np.cumsum([0, *(len(directions) for _, directions in pairs)])
                    camera = starts.searchsorted(error.row, side="right") - 1
                    place = f"{groups[camera].name}, row {error.row - starts[camera]}"
                    raise BadFile(f"{self._path}, {place}: {error.cause} (frame {number})") from None
                except (ValueError, TypeError) as error:
                    raise BadFile(f"{self._path}, frame {number}: {error}") from None
                yield rays

    def _read(self, group: h5py.Group, name: str) -> Array:
        data = group.get(name)
        if not isinstance(data, h5py.Dataset):
            raise BadFile(f"{self._path}: {group.name} has no dataset {name}")
        if math.prod(data.shape or (0,)) > 3 * MOST_RAYS:
            raise BadFile(f"{self._path}: {data.name} claims shape {data.shape}; the limit is {MOST_RAYS} rays")
        return data[()] if data.size else np.empty(0)


def _groups(parent: h5py.Group) -> list[str]:
    return sorted(name for name in parent if parent.get(name, getclass=True) is h5py.Group)
