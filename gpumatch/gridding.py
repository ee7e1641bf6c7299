"""``bin_tracks`` and ``fit_field``: from tracks to fields."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Array
from .errors import GpumatchError
from .fields.cells import checked_spacing, grid_over
from .fields.splines import SPLINES, SplineFlow
from .fields.statistics import MOST_CELLS, mean_field
from .fields.values import InstantField, MeanField
from .io.paths import PathLike
from .io.results.reading import track_blocks
from .tracks import Tracks, by_track, rows_of_tracks
from .volumes import bounds_of

PIECE = 2**18  # rows of tracks in memory that are taken at once
FEWEST_PARTICLES = 30  # of an instant
MOST_NODES = 2**23  # of an instant's grid; each takes about 200 bytes


def bin_tracks(
    tracks: Tracks | PathLike,
    spacing: ArrayLike,
    volume: ArrayLike | None = None,
    *,
    start: int | None = None,
    stop: int | None = None,
) -> MeanField:
    """Mean velocities, Reynolds stresses and their errors, in cells. Bridged points do not count.

    Args:
        tracks: or their file, of any length.
        spacing: the cells' side, or one for each axis. ``inf`` averages over a whole axis.
        volume: the box to cover; by default that of the tracks.
        start, stop: the first frame, and the one after the last.
    """
    sides = checked_spacing(spacing)
    given = bounds_of(volume)
    grid = None if given is None else grid_over(given, sides, True, MOST_CELLS)
    extremes = np.empty((0, 3))
    frames: list[int] = []
    for piece in _measured(tracks, start, stop):
        extremes = _bounds(np.vstack([extremes, piece.points])).T
        frames = [min([*frames, int(piece.frames.min())]), max([*frames, int(piece.frames.max())])]
        unit = piece.unit
        if given is None:  # at every piece, so that too large a grid is refused at once
            grid = grid_over(extremes.T, sides, False, MOST_CELLS)
    if not (frames and grid):
        raise GpumatchError("the tracks have no velocities in these frames")
    field = mean_field(_measured(tracks, start, stop), grid, range(frames[0], frames[1] + 1), unit)
    if not field.counts.any():
        raise GpumatchError("no track lies in the volume")
    return field


def fit_field(
    tracks: Tracks | PathLike,
    frame: int,
    spacing: ArrayLike | None = None,
    volume: ArrayLike | None = None,
) -> InstantField:
    """One frame's velocity, free of divergence, with its vorticity and Q.

    Args:
        tracks: or their file.
        frame: its number.
        spacing: of the grid that shows the flow; by default 0.6 of the particles' spacing.
        volume: the box whose particles count; by default all do.
    """
    number = checks.whole("frame", frame, -checks.LARGEST_ID, checks.LARGEST_ID - 1)
    sides = None if spacing is None else checked_spacing(spacing)
    given = bounds_of(volume)
    pieces = list(_measured(tracks, number, number + 1))
    found = by_track(pieces)
    points, velocities = found.points, found.velocities
    if given is not None:
        is_inside = ((given[:, 0] <= points) & (points <= given[:, 1])).all(axis=1)
        points, velocities = points[is_inside], velocities[is_inside]
    if len(points) < FEWEST_PARTICLES:
        raise GpumatchError(
            f"frame {number} has {len(points)} tracked particles, and a field needs "
            f"{FEWEST_PARTICLES}"
        )
    bounds = _bounds(points) if given is None else given
    grid = None if sides is None else grid_over(bounds, sides, given is not None, MOST_NODES)
    flow = SplineFlow(points, velocities)
    sides = np.full(3, SPLINES.cell * flow.pitch)
    grid = grid or grid_over(bounds, sides, given is not None, MOST_NODES)

    nodes = np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1).reshape(-1, 3)
    distances, velocity, gradients = flow.survey(nodes)
    vorticity = gradients[:, [1, 2, 0], [2, 0, 1]] - gradients[:, [2, 0, 1], [1, 2, 0]]
    q = -np.einsum("nij,nji->n", gradients, gradients) / 2
    velocity, vorticity, q, distances = (
        each.reshape(grid.shape + each.shape[1:]) for each in (velocity, vorticity, q, distances)
    )
    return InstantField(grid, pieces[0].unit, velocity, vorticity, q, distances, flow)


def _bounds(points: Array) -> Array:
    return np.column_stack([points.min(axis=0), points.max(axis=0)])


def _measured(tracks: Tracks | PathLike, start: int | None, stop: int | None) -> Iterator[Tracks]:
    """In pieces, the rows of some frames that were seen and have a velocity."""
    first = -np.inf if start is None else checks.whole("start", start, -checks.LARGEST_ID)
    end = np.inf if stop is None else checks.whole("stop", stop, -checks.LARGEST_ID)
    if isinstance(tracks, Tracks):
        rows = np.arange(len(tracks))
        pieces = (rows_of_tracks(tracks, rows[at : at + PIECE]) for at in rows[::PIECE])
    else:
        pieces = (block.tracks for block in track_blocks(Path(tracks), start, stop))
    for piece in pieces:
        is_finite = np.isfinite(piece.points + piece.velocities).all(axis=1)
        counts = is_finite & (piece.bridged == 0) & (first <= piece.frames) & (piece.frames < end)
        if counts.any():
            yield rows_of_tracks(piece, np.flatnonzero(counts))
