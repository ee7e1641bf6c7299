"""Matches in the ``.bin`` and ``.h5`` layouts of 4D-PTV's C++ program."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..matches import Matches


@contextmanager
def unfinished(path: Path) -> Iterator[Path]:
    """A name to write to, which becomes ``path`` on success. After an error it keeps the earlier frames."""
    draft = path.with_name(path.name + ".partial")
    yield draft
    draft.replace(path)


def _pairs(matches: Matches) -> tuple[Array, Array]:
    """Each match's size, and (m, c, 2): its cameras and rays moved to the front, then -1."""
    absent = matches.ids < 0
    pairs = np.stack([np.where(absent, -1, matches.cameras), matches.ids], axis=2)
    return (~absent).sum(axis=1), np.take_along_axis(pairs, absent.argsort(axis=1, kind="stable")[..., None], 1)


def write_bin(file: IO[bytes], matches: Matches) -> None:
    sizes, pairs = _pairs(matches)
    used = np.arange(pairs.shape[1]) < sizes[:, None]
    for name, values, most in ("camera", pairs[used][:, 0], 255), ("ray", pairs[used][:, 1], 65535):
        if (bad := values[(values < 0) | (values > most)]).size:
            raise GpumatchError(f"frame {matches.frame}: {name} id {bad[0]} does not fit the .bin format's 0 to {most}")
    pair = [("camera", "u1"), ("ray", "<u2")]
    records = np.zeros(len(matches), [("size", "u1"), ("fit", "<f4", 4), ("pairs", pair, (pairs.shape[1],))])
    records["size"], records["fit"] = sizes, np.column_stack([matches.points, matches.errors])
    records["pairs"]["camera"], records["pairs"]["ray"] = pairs[..., 0], pairs[..., 1]
    padded = records.view(np.uint8).reshape(len(matches), records.itemsize)
    file.write(len(matches).to_bytes(4, "little"))
    file.write(padded[np.arange(records.itemsize) < 17 + 3 * sizes[:, None]].tobytes())


def write_h5(file: h5py.File, number: int, matches: Matches) -> None:
    """``number`` counts from 1."""
    sizes, pairs = _pairs(matches)
    widest = sizes.max(initial=0)
    file[f"frame{number}_xyze"] = np.vstack([matches.points.T, matches.errors])
    file[f"frame{number}_camrayids"] = pairs[:, :widest].reshape(len(matches), 2 * widest).T.astype(np.int64)
