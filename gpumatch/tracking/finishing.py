"""Turns frames of linked points into finished tracks, a block of frames at a time.

Gaps are bridged, short tracks are dropped, and the others are numbered from 0 and smoothed. A block
is smoothed along with the frames around it, so its borders leave no trace.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..devices.cpu import CpuDevice
from ..devices.device import Device
from ..devices.host_library import usable_cores
from ..tracks import (
    SIGMAS,
    TRAIT_COLUMNS,
    TRAITS,
    TrackBlock,
    Tracks,
    rows_of_tracks,
    unknown_traits,
)
from .active import LONGEST_GAP
from .backends.launcher import using
from .frame_times import TIME_DIGITS, FrameTimes
from .losses import Losses
from .smoothing import TrackRows, smooth


@dataclass(frozen=True)
class FinishingParameters:
    """The size of the blocks, in frames and in points."""

    frames: int = 100
    points: int = 1_000_000  # at which a block ends sooner, to bound the memory
    context: int = 12  # frames on either side, beyond which a point hardly moves the fit


FINISHING = FinishingParameters()
# A track's id, its points so far, the last frame that had one, and its new number or -1.
OPEN_TRACK = np.dtype([(name, np.int64) for name in ("id", "points", "last_frame", "number")])


class LinkedFrame(NamedTuple):
    """One frame's points, with the ids of their tracks."""

    frame: int
    ids: Array
    points: Array
    traits: Array  # ``TRAITS`` records
    untracked: Array = np.empty((0, 3))  # the frame's other particles
    particles: int = 0  # that were found in all
    pace: int = 1  # 0 if it repeats the frame before, or 2 if one between them was lost


class TrackPart(NamedTuple):
    """The tracks' rows in some consecutive frames, by track and then by frame."""

    numbers: Array  # of those frames, the empty ones too
    tracks: Tracks

    def by_frame(self) -> TrackBlock:
        """The same rows, as the writers take them."""
        places = self.numbers.searchsorted(self.tracks.frames).astype(np.uint16)  # sorts quickest
        return TrackBlock(self.numbers, rows_of_tracks(self.tracks, places.argsort(kind="stable")))


class TimedFrame(NamedTuple):
    """A frame's tracked points, at its true time."""

    frame: int
    time: float
    ids: Array
    points: Array
    traits: Array


@dataclass(frozen=True)
class Finish:
    """How tracks are finished."""

    min_length: int
    frame_times: FrameTimes
    unit: str = ""
    smoothing: float = 1
    device: Callable[[], Device | None] = CpuDevice  # opens the one that smooths

    def parts(self, frames: Iterable[LinkedFrame], losses: Losses) -> Iterator[TrackPart]:
        """Finish frames in order, whose tracks are numbered in the order that they begin."""
        timed = self._timed(self._long_enough(frames, losses))
        return _smoothed_parts(
            timed, Smoother(self.frame_times.interval, self.smoothing, self.unit, self.device())
        )

    def _long_enough(self, frames: Iterable[LinkedFrame], losses: Losses) -> Iterator[LinkedFrame]:
        """Drop the short tracks. A frame is held until all of its tracks have had time."""
        held: deque[LinkedFrame] = deque()
        patience = (self.min_length - 1) * (LONGEST_GAP + 1)
        open_tracks = _OpenTracks(self.min_length)

        def release() -> LinkedFrame:
            oldest = held.popleft()
            if not oldest.pace:
                return oldest
            numbers = open_tracks.release(oldest.ids)
            is_long = numbers >= 0
            points = oldest.points.compress(is_long, axis=0)
            losses.add(
                oldest.frame,
                points,
                np.vstack([oldest.untracked, oldest.points.compress(~is_long, axis=0)]),
            )
            losses.longest = open_tracks.longest
            return oldest._replace(
                ids=numbers[is_long], points=points, traits=oldest.traits.compress(is_long)
            )

        for frame in frames:
            held.append(frame)
            if frame.pace:
                open_tracks.count(frame.ids)
            while open_tracks.held > patience:
                yield release()
        while held:
            yield release()

    def _timed(self, frames: Iterable[LinkedFrame]) -> Iterator[TimedFrame]:
        """Give the frames their times. Add those that the recording lacks, and drop repeats."""
        numbers, times = self.frame_times.numbers, self.frame_times.times
        delay = 0.0  # by which mishaps have put the true time after the numbered one
        place = 0
        for frame in frames:
            while numbers[place] < frame.frame:
                lacking = np.empty(0, np.int64), np.empty((0, 3)), unknown_traits(0)
                yield TimedFrame(int(numbers[place]), times[place] + delay, *lacking)
                place += 1
            if frame.pace != 1:
                delay += (frame.pace - 1) * (times[place] - times[place - 1])
            if frame.pace:
                yield TimedFrame(
                    frame.frame, times[place] + delay, frame.ids, frame.points, frame.traits
                )
            place += 1


class Smoother(NamedTuple):
    """How tracks are smoothed."""

    interval: float  # the usual one between frames
    strength: float
    unit: str
    device: Device | None


def _smoothed_parts(frames: Iterator[TimedFrame], smoother: Smoother) -> Iterator[TrackPart]:
    """Smooth the tracks of some frames, and give them rows in the frames that they have missed."""
    before: list[TimedFrame] = []
    ahead: deque[TimedFrame] = deque()
    while block := _next_block(frames, ahead):
        with using(smoother.device):
            tracks = _smoothed([*before, *block, *ahead], len(before), len(block), smoother)
        yield TrackPart(np.array([each.frame for each in block]), tracks)
        before = [*before, *block][-FINISHING.context :]


def _smoothed(frames: list[TimedFrame], first: int, count: int, smoother: Smoother) -> Tracks:
    """The tracks in so many of some frames from the ``first``, by track and then by frame."""
    ids = np.concatenate([each.ids for each in frames])
    places = np.arange(len(frames)).repeat([len(each.ids) for each in frames])
    order = np.argsort(ids, kind="stable")
    seen_rows, waited = _with_gaps(ids[order], places[order])
    rows = order[seen_rows]
    points = np.vstack([each.points for each in frames]).take(rows, axis=0)
    by_track = TrackRows(points, ids[rows], waited == 0, places[rows] + waited)
    times = np.array([each.time for each in frames])
    in_intervals = ((times - times[0]) / smoother.interval).round(TIME_DIGITS)
    values, sigmas = smooth(by_track, in_intervals, smoother.interval, smoother.strength)

    traits = np.concatenate([each.traits for each in frames]).take(rows)
    _, ids, is_seen, places = by_track
    positions, velocities, accelerations = values
    bridged = np.flatnonzero(~is_seen)
    points[bridged] = positions[bridged]
    traits["brightness"][bridged] = np.nan
    traits["views"][bridged] = 0
    tracks = Tracks(
        ids=ids,
        frames=np.array([each.frame for each in frames])[places],
        points=positions,
        velocities=velocities,
        accelerations=accelerations,
        raw_points=points,
        bridged=~is_seen,
        times=times[places],
        unit=smoother.unit,
        **dict(zip(SIGMAS, sigmas)),
        **{name: traits[name].copy() for name in TRAIT_COLUMNS},
    )
    if count == len(frames):
        return tracks
    return rows_of_tracks(tracks, np.flatnonzero((places >= first) & (places < first + count)))


def stored_frames(blocks: Iterable[TrackBlock]) -> Iterator[TimedFrame]:
    """The frames of finished tracks, with the points as they were measured."""
    for block in blocks:
        tracks = block.tracks
        traits = np.rec.fromarrays([getattr(tracks, name) for name in TRAIT_COLUMNS], dtype=TRAITS)
        ends = block.counts().cumsum()
        for number, first, end in zip(block.numbers.tolist(), ends - block.counts(), ends):
            if end > first:
                rows = first + np.flatnonzero(~tracks.bridged[first:end])
                measured = tracks.ids[rows], tracks.raw_points[rows], np.asarray(traits[rows])
                yield TimedFrame(number, float(tracks.times[first]), *measured)


def smoothed_again(blocks: Iterable[TrackBlock], strength: float) -> Iterator[TrackPart]:
    """Finished tracks, smoothed anew from their measured points."""
    blocks = iter(blocks)
    if not (first := list(itertools.islice(blocks, 1))):
        return iter(())
    frames = stored_frames(itertools.chain(first, blocks))
    leading = list(itertools.islice(frames, FINISHING.frames))
    intervals = np.sort(np.diff([frame.time for frame in leading]))
    interval = float(intervals[(len(intervals) - 1) // 2]) if len(intervals) else 1
    smoother = Smoother(interval, strength, first[0].tracks.unit, CpuDevice(usable_cores()))
    return _smoothed_parts(itertools.chain(leading, frames), smoother)


def _with_gaps(ids: Array, places: Array) -> tuple[Array, Array]:
    """For every frame of every track: the row of its last seen point, and the frames since that.

    The rows are by track and then by frame. A track of one point is left out: it only touches the
    context of a block, and has nothing to be fitted.
    """
    goes_on = np.append(ids[1:] == ids[:-1], False)[: len(ids)]
    has_predecessor = np.roll(goes_on, 1)
    frames_until_next = np.where(goes_on, np.diff(places, append=0), has_predecessor)
    rows = np.arange(len(ids)).repeat(frames_until_next)
    firsts = frames_until_next.cumsum() - frames_until_next
    return rows, np.arange(len(rows)) - firsts[rows]


def _next_block(frames: Iterator[TimedFrame], ahead: deque[TimedFrame]) -> list[TimedFrame]:
    """The next frames. ``ahead`` holds those that have been read beyond them."""
    block: list[TimedFrame] = []
    points = 0
    while True:
        ahead.extend(itertools.islice(frames, FINISHING.context + 1 - len(ahead)))
        is_full = len(block) >= FINISHING.frames or points >= FINISHING.points
        if not ahead or (is_full and len(ahead) > FINISHING.context):
            return block
        block.append(ahead.popleft())
        points += len(block[-1].ids)


class _OpenTracks:
    """The tracks that have points in the frames being held, or had some just before."""

    def __init__(self, min_length: int) -> None:
        self.longest = 0
        self._min_length = min_length
        self._tracks = np.empty(0, OPEN_TRACK)
        self._counted = 0  # frames
        self._released = 0
        self._next_number = 0

    @property
    def held(self) -> int:
        """The frames that have been counted, and not yet released."""
        return self._counted - self._released

    def count(self, ids: Array) -> None:
        """Count the points of the next frame. New tracks have higher ids than all before."""
        new_ids = np.sort(ids[ids > self._tracks["id"].max(initial=-1)])
        new = np.zeros(len(new_ids), OPEN_TRACK)
        new["id"] = new_ids
        new["number"] = -1
        self._tracks = np.concatenate([self._tracks, new])
        rows = self._tracks["id"].searchsorted(ids)
        self._tracks["points"][rows] += 1
        self._tracks["last_frame"][rows] = self._counted
        self._counted += 1

    def release(self, ids: Array) -> Array:
        """The new numbers of the oldest frame's tracks, or -1 for the short ones."""
        tracks = self._tracks
        rows = tracks["id"].searchsorted(ids)
        lengths = tracks["points"][rows]
        self.longest = max(self.longest, int(lengths.max(initial=0)))
        begun = rows[(lengths >= self._min_length) & (tracks["number"][rows] < 0)]
        tracks["number"][begun] = self._next_number + np.arange(len(begun))
        self._next_number += len(begun)
        self._released += 1
        self._tracks = tracks.compress(tracks["last_frame"] >= self._released - LONGEST_GAP - 1)
        return tracks["number"][rows]
