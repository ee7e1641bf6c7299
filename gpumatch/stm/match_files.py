"""Matches in the ``.bin`` and ``.h5`` layouts of 4D-PTV's C++ program."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..batch.lock import LockFile
from ..checks import Array
from ..errors import GpumatchError, InputChanged
from ..interrupts import held
from ..io import atomic
from ..matches import Matches


class MatchFiles:
    """Either file or both.

    Until they are whole their names end in ``.partial``, and they hold whole frames only.
    """

    def __init__(
        self, binary: Path | None, hdf5: Path | None = None, attributes: Mapping[str, Array] = {}
    ) -> None:
        self._paths = {kind: path for kind, path in (("bin", binary), ("h5", hdf5)) if path}
        self._temporaries = {
            kind: path.with_name(path.name + ".partial") for kind, path in self._paths.items()
        }
        self._attributes = attributes
        self.frames = self._size = 0

    def __enter__(self) -> "MatchFiles":
        with ExitStack() as stack:
            self._locks = []
            for temporary in self._temporaries.values():
                self._locks.append(
                    LockFile(temporary.with_name(f".{temporary.name}.owner"), temporary)
                )
                stack.callback(self._locks[-1].release)
            for temporary in self._temporaries.values():
                # A run that has lost its lock may still write to the old one.
                temporary.unlink(missing_ok=True)
            self._files = stack.enter_context(ExitStack())
            if "bin" in self._temporaries:
                self._binary = self._files.enter_context(
                    open(self._temporaries["bin"], "wb", buffering=0)
                )
                self._files.callback(lambda: self._binary.truncate(self._size))
            if "h5" in self._temporaries:
                from ..io.hdf5_files import Hdf5Writer

                self._hdf5 = Hdf5Writer(self._temporaries["h5"])
                self._files.callback(self._hdf5.close)
                with self._hdf5.step() as file:
                    file.attrs.update(self._attributes, maxframes=np.zeros(1, np.int32))
            self._stack = stack.pop_all()
        return self

    def append(self, matches: Matches) -> None:
        """Add one frame to each file, whole or not at all."""
        data = memoryview(as_bin(matches) if "bin" in self._temporaries else b"")
        size = self._size + len(data)
        with held():
            while data:
                data = data[self._binary.write(data) :]
            if "h5" in self._temporaries:
                with self._hdf5.step() as file:
                    _write_h5(file, self.frames + 1, matches)
            self.frames = self.frames + 1
            self._size = size

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with held(), self._stack:
            self._files.close()
            for lock in self._locks:
                lock.check()
            for name, temporary in self._temporaries.items():
                if error is None:
                    atomic.sync(temporary)
                    temporary.replace(self._paths[name])
                elif isinstance(error, InputChanged) and error.unnoticed:
                    temporary.unlink()
                else:
                    error.add_note(f"{self.frames} finished frames are in {temporary}.")


def _pairs(matches: Matches) -> tuple[Array, Array]:
    """Each match's size, and (m, c, 2): its cameras and rays moved to the front, then -1."""
    absent = matches.ids < 0
    pairs = np.stack([np.where(absent, -1, matches.cameras), matches.ids], axis=2)
    return (~absent).sum(axis=1), np.take_along_axis(
        pairs, absent.argsort(axis=1, kind="stable")[..., None], 1
    )


def as_bin(matches: Matches) -> bytes:
    """One frame: its count, then each match's size, fit, and pairs of camera and ray."""
    sizes, pairs = _pairs(matches)
    used = np.arange(pairs.shape[1]) < sizes[:, None]
    for name, values, most in ("camera", pairs[used][:, 0], 255), ("ray", pairs[used][:, 1], 65535):
        if (bad := values[(values < 0) | (values > most)]).size:
            raise GpumatchError(
                f"frame {matches.frame}: {name} id {bad[0]} does not fit the .bin format's 0 to "
                f"{most}"
            )
    pair = [("camera", "u1"), ("ray", "<u2")]
    records = np.zeros(
        len(matches), [("size", "u1"), ("fit", "<f4", 4), ("pairs", pair, (pairs.shape[1],))]
    )
    records["size"] = sizes
    records["fit"] = np.column_stack([matches.points, matches.errors])
    records["pairs"]["camera"] = pairs[..., 0]
    records["pairs"]["ray"] = pairs[..., 1]
    padded = records.view(np.uint8).reshape(len(matches), records.itemsize)
    lengths = records.dtype.fields["pairs"][1] + np.dtype(pair).itemsize * sizes  # type: ignore[index]
    unpadded = padded[np.arange(records.itemsize) < lengths[:, None]]
    return len(matches).to_bytes(4, "little") + unpadded.tobytes()


def _write_h5(file: Any, number: int, matches: Matches) -> None:
    """``number`` counts from 1."""
    sizes, pairs = _pairs(matches)
    widest = sizes.max(initial=0)
    file[f"frame{number}_xyze"] = np.vstack([matches.points.T, matches.errors])
    file[f"frame{number}_camrayids"] = (
        pairs[:, :widest].reshape(len(matches), 2 * widest).T.astype(np.int64)
    )
    file.attrs.modify("maxframes", np.array([number], np.int32))
