"""Finds a camera that slips by a frame midway, and pairs its frames with the others' again.

A camera that loses a frame runs ahead from then on, and one that repeats a frame lags. Its rays
then meet the others' only if they are taken from the frame before, or after.
"""

import bisect
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..correction import Correction
from ..errors import GpumatchError
from ..io.recording import Wanted
from ..matching.engine import Engine
from ..matching.settings import Settings
from ..progress import report
from ..rays import Rays, annotated, rays_per_camera
from ..tracking.jobs import ImageSource

Frames = Callable[[Wanted], Iterator[Rays]]


@dataclass(frozen=True)
class SlipParameters:
    """A camera's *share* is that of its rays which are in matches."""

    fewest_frames: int = 4  # that can show a before and an after
    cameras: int = 4  # that a match needs, if there are so many, so that few are ghosts
    fallen: float = 0.7  # of its first share: below this at the end, a camera may have slipped
    restored: float = 0.8  # of the same: what another pairing must give back, to leave no doubt
    significance: float = 5  # standard deviations of the count, for both


SLIPS = SlipParameters()


class Slip(NamedTuple):
    """From the frame ``first`` on, a camera's true frame is the one ``shift`` places later."""

    camera: int
    first: int
    shift: int

    def sources(self, numbers: Sequence[int]) -> dict[int, int]:
        """For each frame that the camera has, the number under which it has stored that."""
        start = bisect.bisect_left(numbers, self.first)
        places = {place: place + self.shift * (place >= start) for place in range(len(numbers))}
        if self.shift < 0:
            del places[start]  # the one that was lost
        return {numbers[at]: numbers[to] for at, to in places.items() if to < len(numbers)}

    def warning(self) -> str:
        """Say what has happened, and what is done about it."""
        if self.shift < 0:
            what = f"has lost frame {self.first}, and runs a frame ahead from there"
        else:
            what = f"has a frame too many at frame {self.first}, and lags a frame from there"
        return (
            f"camera {self.camera} is out of step: it {what}. Its frames are paired with the "
            "others' again, and the one frame that it lacks is left out"
        )


def find_slip(
    frames: Frames, numbers: Sequence[int], settings: Settings, correction: Correction | None
) -> Slip | None:
    """The slip that the matches of a few frames leave no doubt of, if there is one."""
    if len(numbers) < SLIPS.fewest_frames:
        return None
    try:
        return _Search(frames, numbers, settings, correction).find()
    except GpumatchError:  # a frame that cannot be read or matched fails in its turn
        return None


class _Search:
    """Compares the first frame with the last ones, and then bisects."""

    def __init__(
        self,
        frames: Frames,
        numbers: Sequence[int],
        settings: Settings,
        correction: Correction | None,
    ) -> None:
        self._numbers = numbers
        self._settings = settings
        self._engine = Engine(settings)

        @cache
        def rays_at(place: int) -> Rays:
            (rays,) = frames(numbers[place].__eq__)
            return correction.apply(rays) if correction else rays

        self._rays_at = rays_at

    def _used(self, place: int, column: int = 0, shift: int = 0) -> Array:
        """Each camera's rays in a frame's matches, with one camera's taken from another frame."""
        rays = self._rays_at(place)
        if shift:
            rays = with_camera_of(rays, self._rays_at(place + shift), int(rays.rig[column]))
        needed = min(len(rays.rig), SLIPS.cameras)
        settings = replace(self._settings, min_cameras=needed, select="best_first")
        return (self._engine.match_only(rays, settings)[0].rays >= 0).sum(axis=0)

    def find(self) -> Slip | None:
        last = len(self._numbers) - 1
        shares = self._used(0) / rays_per_camera(self._rays_at(0)).clip(1)
        expected = shares * rays_per_camera(self._rays_at(last))
        used = self._used(last)
        has_fallen = used < SLIPS.fallen * expected
        has_fallen &= expected - used > SLIPS.significance * np.sqrt(used + 1)
        for column in np.flatnonzero(has_fallen).tolist():
            report("seeking a camera that has slipped by a frame")
            for shift in -1, 1:
                end = last - (shift > 0)
                if self._used(end, column, shift)[column] > SLIPS.restored * expected[column]:
                    return self._bisect(column, shift, end, expected[column])
        return None

    def _bisect(self, column: int, shift: int, end: int, expected: float) -> Slip | None:
        """Find the first frame whose matches need the shift."""

        def needs_shift(place: int) -> bool:
            plain = self._used(place)[column]
            return bool(self._used(place, column, shift)[column] > plain / SLIPS.fallen)

        place = bisect.bisect_left(range(end + 1), True, lo=1, key=needs_shift)
        if place > end:
            return None
        # The frame that a camera has lost matches under neither pairing.
        if shift < 0 and self._used(place - 1)[column] < SLIPS.fallen * expected:
            place -= 1
        return Slip(int(self._rays_at(0).rig[column]), self._numbers[place], shift)


def with_camera_of(rays: Rays, other: Rays, camera: int) -> Rays:
    """A frame in which one camera's rays are those of another frame."""
    ours, theirs = rays.cameras != camera, other.cameras == camera

    def joined(name: str) -> Array:
        return np.concatenate([getattr(rays, name)[ours], getattr(other, name)[theirs]])

    columns = {name: joined(name) for name in ("origins", "directions", "cameras", "ids")}
    sizes = None if rays.sizes is None or other.sizes is None else joined("sizes")
    mended = Rays(**columns, sizes=sizes, frame=rays.frame, rig=rays.rig)
    return annotated(mended, skipped=rays.skipped)


def rays_in_step(
    frames: Frames, sources: dict[int, int], camera: int, wanted: Wanted
) -> Iterator[Rays]:
    """The wanted frames, with a camera's rays from the frames that ``sources`` names."""
    waiting = deque(filter(wanted, sources))
    needed = {*waiting, *(sources[number] for number in waiting)}
    held: dict[int | None, Rays] = {}
    for rays in frames(needed.__contains__):
        held = dict([*held.items()][-1:]) | {rays.frame: rays}
        while waiting and {waiting[0], sources[waiting[0]]} <= held.keys():
            number = waiting.popleft()
            ours, theirs = held[number], held[sources[number]]
            yield ours if ours is theirs else with_camera_of(ours, theirs, camera)


class ImagesInStep(NamedTuple):
    """Reads frames whose one camera's image comes from the frames that ``sources`` names."""

    source: ImageSource
    sources: dict[int, int]
    camera: int

    def read(self, number: int) -> list[ArrayLike]:
        images = list(self.source.read(number))
        if self.sources[number] != number:
            images[self.camera] = self.source.read(self.sources[number])[self.camera]
        return images
