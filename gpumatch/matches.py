"""The output: one frame's matches."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .checks import Array
from .errors import import_extra

if TYPE_CHECKING:
    import pandas

EXTRAS = ("confidence", "brightness")  # the columns that only some results have


@dataclass(frozen=True)
class Stats:
    """What matching a frame took."""

    backend: str
    fallback: str | None  # why "auto" did not take cuda
    grid: tuple[int, int, int]  # the divisions, averaged over the slabs of the first search
    rays_per_camera: tuple[int, ...]
    rays_missing: int  # that miss the volume
    slabs: int
    visits: int
    voxels: int  # with rays from enough cameras
    candidates: int
    seconds: dict[str, float]  # per stage, summed over threads, and the wall time as "total"


@dataclass(frozen=True, eq=False, repr=False)
class Matches:
    """The matches of one frame, best first.

    Attributes:
        points: (m, 3) positions.
        errors: (m,) RMS distance from each point to its rays.
        rays: (m, c) row numbers into the frame's ``Rays``; -1 where a camera takes no part. In
            matches read from a file there are no rows to point to, and this equals ``ids``.
        cameras: (c,) the sorted camera labels, one per column of ``rays`` and ``ids``.
        ids: (m, c) those rays' ids, or -1.
        frame: the frame's number.
        confidence: (m,) the chance that each match is right, under joint selection only.
        stats: what the work took; ``None`` in matches read from a file.
        brightness: (m,) the peak of each particle's spot, in particles reconstructed from images
            only.
    """

    points: Array
    errors: Array
    rays: Array
    cameras: Array
    ids: Array
    frame: int = 0
    confidence: Array | None = None
    stats: Stats | None = None
    brightness: Array | None = None

    def __len__(self) -> int:
        return len(self.errors)

    def __repr__(self) -> str:
        return (
            f"<Matches: frame {self.frame}, {len(self)} matches, cameras {self.cameras.tolist()}>"
        )

    def to_dataframe(self) -> "pandas.DataFrame":
        """A table with the columns of the CSV output, ready for ``trackpy.link``."""
        return import_extra("pandas", "pandas").DataFrame(table_columns(self))


def table_columns(matches: Matches) -> dict[str, Array]:
    """``frame, x, y, z, error``, a ``cam<label>`` of ray ids per camera, then any of ``EXTRAS``."""
    columns = {"frame": np.full(len(matches), matches.frame, np.int64)}
    columns.update(zip("xyz", matches.points.T))
    columns["error"] = matches.errors
    columns.update(
        (f"cam{label}", ids) for label, ids in zip(matches.cameras.tolist(), matches.ids.T)
    )
    columns.update(
        (name, values) for name in EXTRAS if (values := getattr(matches, name)) is not None
    )
    return columns
