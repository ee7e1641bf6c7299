"""The tracks that are being followed, and the frames that they have been through."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..checks import Array
from ..tracks import unknown_traits
from .backends.numpy_steps import FILTERS
from .extrapolation import padded
from .neighbours import NO_ROW, Neighbours

UNTRACKED = -1
LONGEST_GAP = 2  # frames in which a particle may be hidden
ESTABLISHED_LENGTH = 4  # points, after which a track is hardly ever a chain of ghosts


@dataclass(frozen=True, eq=False)
class Cloud:
    """One frame's particles. The linker fills in their ids."""

    points: Array  # (n, 3)
    intensities: Array  # (n, cameras), in the residual images' units; no columns without images
    traits: Array  # ``TRAITS`` records
    ids: Array
    former_ids: Array  # from the last pass, if that had the same points
    misses: Array  # how far it lies from where its track was predicted
    is_doubtful: Array  # whether that is far for that track

    @classmethod
    def untracked(
        cls, points: Array, intensities: Array | None = None, traits: Array | None = None
    ) -> "Cloud":
        """Particles that no pass has seen yet."""
        if intensities is None:
            intensities = np.empty((len(points), 0), np.float32)
        if traits is None:
            traits = unknown_traits(len(points))
        ids = np.full(len(points), UNTRACKED)
        return cls(
            points,
            intensities,
            traits,
            ids,
            ids.copy(),
            np.zeros(len(points)),
            np.zeros(len(points), bool),
        )

    @property
    def is_known(self) -> bool:
        """Whether an earlier pass has tracked any of these particles."""
        return bool((self.former_ids != UNTRACKED).any())

    @cached_property
    def neighbours(self) -> Neighbours:
        """The search among its points. The linker lets it go when the frame is linked."""
        return Neighbours(self.points)

    def again(self) -> "Cloud":
        """The same particles, for another pass."""
        fresh = Cloud.untracked(self.points, self.intensities, self.traits)
        fresh.former_ids[:] = self.ids
        return fresh

    def free_rows(self) -> Array:
        """The rows that belong to no track."""
        return np.flatnonzero(self.ids == UNTRACKED)

    def unknown_rows(self) -> Array:
        """The rows that belong to no track, and did not in the last pass either."""
        return np.flatnonzero((self.ids == UNTRACKED) & (self.former_ids == UNTRACKED))


@dataclass(frozen=True, eq=False)
class ActiveTracks:
    """The tracks of two points or more that may go on. Each has a row."""

    ids: Array
    former_ids: Array  # of its last point
    histories: Array  # (n, HISTORY, 3), with predictions where a particle was not seen
    lengths: Array  # the frames since it began
    missed: Array  # the frames in a row, up to now, in which it was not seen
    roughness: Array  # (n, FILTERS): each filter's recent squared error, over its usual spread
    intensities: Array  # (n, cameras), averaged over its last frames

    @classmethod
    def started(cls, ids: Array, points: Array, cloud: Cloud, rows: Array) -> "ActiveTracks":
        """Tracks with (n, k, 3) points, which end in these rows of a cloud."""
        lengths = np.full(len(ids), points.shape[1])
        unknown = np.full((len(ids), FILTERS), np.nan)
        former_ids = cloud.former_ids[rows]
        intensities = cloud.intensities[rows]
        return cls(ids, former_ids, padded(points), lengths, 0 * lengths, unknown, intensities)

    @classmethod
    def none(cls) -> "ActiveTracks":
        """No tracks at all."""
        nothing = np.empty(0, int)
        return cls.started(nothing, np.empty((0, 1, 3)), Cloud.untracked(np.empty((0, 3))), nothing)

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "ActiveTracks":
        """The tracks in these rows."""
        return ActiveTracks(*(getattr(self, each.name).take(rows, axis=0) for each in fields(self)))

    def joined(self, *others: "ActiveTracks") -> "ActiveTracks":
        """These tracks, and then the others."""
        parts = [each for each in (self, *others) if len(each)] or [self]
        if len(parts) == 1:
            return parts[0]
        columns = ([getattr(part, each.name) for part in parts] for each in fields(self))
        return ActiveTracks(*map(np.concatenate, columns))


def rows_by_id(ids: Array, tracks: int) -> Array:
    """A table with the row of each of so many tracks, or ``NO_ROW``. It takes ``UNTRACKED`` too."""
    table = np.full(tracks + 1, NO_ROW)
    table[ids] = np.arange(len(ids))
    table[UNTRACKED] = NO_ROW
    return table


def same_ids(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """The rows in two lists of ids at which both have the same track."""
    our_rows = rows_by_id(ours, max(ours.max(initial=0), theirs.max(initial=0)) + 1)[theirs]
    their_rows = np.flatnonzero(our_rows != NO_ROW)
    return our_rows[their_rows], their_rows


def count_tracks(clouds: Sequence[Cloud]) -> int:
    """One more than the highest id in some frames."""
    return max(int(cloud.ids.max(initial=0)) for cloud in clouds) + 1
