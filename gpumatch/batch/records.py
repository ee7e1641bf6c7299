"""How the journal holds a finished frame. All numbers are little-endian, and have 64 bits.

Matches: the frame's number, the matches, the rays that miss the volume, and the rays per camera;
then the points, the errors, and perhaps confidence or brightness; then the ray ids.

Tracks: the frame's number, the tracked points, its pace less 1, and all particles that were found;
then the tracked points, a zero for each, their tracks' ids, the untracked points, and the tracked
ones' ``TRAITS`` in 32 bits. Version 2 of the journal ends with the ids, and has no pace but 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..io.results.columns import OutputLayout
from ..matches import Matches
from ..tracking.finishing import LinkedFrame
from ..tracks import TRAITS, unknown_traits

Finished = TypeVar("Finished")


class Records(Protocol[Finished]):
    """Turns a finished frame into bytes, which begin with its number, and back."""

    def encode(self, finished: Finished, /) -> bytes: ...

    def decode(self, record: bytes, /) -> Finished: ...


@dataclass(frozen=True)
class Entry:
    """One frame's matches, with what the summary needs of its rays."""

    matches: Matches
    rays_missing: int
    rays_per_camera: Sequence[int] | Array


def _integers(values: ArrayLike) -> bytes:
    return np.asarray(values, "<i8").tobytes()


def _floats(*arrays: Array | None) -> bytes:
    return b"".join(np.asarray(each, "<f8").tobytes() for each in arrays if each is not None)


@dataclass(frozen=True)
class MatchRecords:
    """The records of matching and of reconstruction."""

    layout: OutputLayout

    def encode(self, entry: Entry) -> bytes:
        matches = entry.matches
        counts = [matches.frame, len(matches), entry.rays_missing, *entry.rays_per_camera]
        floats = _floats(matches.points, matches.errors, matches.confidence, matches.brightness)
        return _integers(counts) + floats + _integers(matches.ids)

    def decode(self, record: bytes) -> Entry:
        cameras = np.array(self.layout.cameras, np.int64)
        words = np.frombuffer(record, "<i8")
        frame, count, missing = words[:3].tolist()
        start = 3 + len(cameras)
        end = len(words) - count * len(cameras)
        points, errors, rest = np.split(words[start:end].view("<f8"), [3 * count, 4 * count])
        ids = words[end:].reshape(count, len(cameras))
        extra: dict[str, Any] = {self.layout.extra: rest} if self.layout.extra else {}
        matches = Matches(points.reshape(count, 3), errors, ids, cameras, ids, frame, **extra)
        return Entry(matches, missing, words[3:start])


class TrackRecords:
    """The records of tracking."""

    def encode(self, frame: LinkedFrame) -> bytes:
        counts = [frame.frame, len(frame.ids), frame.pace - 1, frame.particles]
        tracked = _floats(frame.points, np.zeros(len(frame.ids))) + _integers(frame.ids)
        return _integers(counts) + tracked + _floats(frame.untracked) + frame.traits.tobytes()

    def decode(self, record: bytes) -> LinkedFrame:
        words = np.frombuffer(record, "<i8", len(record) // 8)
        frame, count, delay, particles = words[:4].tolist()
        ends = np.cumsum([3 * count, count, count, 3 * (particles - count)])
        points, _, ids, untracked, _ = np.split(words[4:], ends)
        points, untracked = (each.view("<f8").reshape(-1, 3) for each in (points, untracked))
        stored = record[8 * (4 + int(ends[-1])) :]
        traits = np.frombuffer(stored, TRAITS) if stored else unknown_traits(count)
        return LinkedFrame(frame, ids, points, traits, untracked, particles, delay + 1)
