"""A few frames from across a recording."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..progress import report
from ..rays import Rays, columns_of, subset


@dataclass(frozen=True)
class SamplingParameters:
    """How many frames are looked at."""

    enough_rays: int = 160_000  # in all; more do not improve a fit of a few dozen numbers a camera
    fewest_frames: int = 5  # so that the volume is that of the recording, and not of one moment
    most_frames: int = 150  # of tiny ones; each costs a search
    budget_margin: float = 1.3  # by which the frames that are searched most may pass enough_rays
    longest_stream: int = 20_000  # frames, so that an endless one ends
    most_streamed_rays: int = 10**8  # for the same


SAMPLING = SamplingParameters()


def evenly_spread(count: int, wanted: int) -> list[int]:
    """Places among ``count``, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, wanted)).round().astype(int)).tolist()


def _frames_wanted(rays: int, frames: int) -> int:
    """Given that so many frames have so many rays."""
    per_frame = max(rays / max(frames, 1), 1)
    return int(
        np.clip(SAMPLING.enough_rays / per_frame, SAMPLING.fewest_frames, SAMPLING.most_frames)
    )


def sample_recording(
    read: Callable[[Callable[[int], bool]], Iterable[Rays]],
    numbers: Sequence[int],
    most: int = SAMPLING.most_frames,
) -> list[Rays]:
    """Among the frames with these numbers. ``read`` gives those for which its argument is true."""

    taken: dict[int | None, Rays] = {}

    def take(count: int) -> list[Rays]:
        chosen = {numbers[place] for place in evenly_spread(len(numbers), count)}
        for rays in read((chosen - taken.keys()).__contains__):
            taken[rays.frame] = rays
            report(f"sampling the recording: {len(taken)} frames")
        return [taken[number] for number in sorted(chosen)]

    frames = take(SAMPLING.fewest_frames)
    wanted = min(len(numbers), most, _frames_wanted(sum(map(len, frames)), len(frames)))
    return take(wanted) if wanted > len(frames) else frames


def sample_stream(stream: Iterable[object]) -> list[Rays]:
    """A few frames from across a stream.

    Its length is unknown, so whenever too many frames are held, every other one goes.
    """
    kept: list[Rays] = []
    latest = None
    step = 1
    rays = 0
    for position, frame in enumerate(itertools.islice(stream, SAMPLING.longest_stream)):
        if not isinstance(frame, Rays):
            raise TypeError(
                f"frames must be a Rays, several, or a path, but holds a {type(frame).__name__}"
            )
        rays += len(frame)
        latest = frame
        if position % step == 0:
            kept.append(frame)
        if len(kept) > 2 * _frames_wanted(rays, position + 1):
            kept = kept[::2]
            step *= 2
        if rays > SAMPLING.most_streamed_rays:
            break
    if latest is not None and position % step:
        kept.append(latest)
    wanted = _frames_wanted(sum(map(len, kept)), len(kept))
    return [kept[place] for place in evenly_spread(len(kept), wanted)]


def within_budget(frames: list[Rays]) -> list[Rays]:
    """Fewer of them, if they are large."""
    rays = max(sum(map(len, frames)), 1)
    wanted = int(SAMPLING.budget_margin * SAMPLING.enough_rays * len(frames) / rays)
    if wanted <= 1:
        return [frames[len(frames) // 2]]
    return [frames[place] for place in evenly_spread(len(frames), wanted)]


def on_one_rig(frames: list[Rays]) -> list[Rays]:
    """The frames, each with all cameras of any in its ``rig``."""
    rig = np.unique(np.concatenate([np.empty(0, int), *(each.rig for each in frames)]))

    def widened(rays: Rays) -> Rays:
        return Rays(rays.origins, rays.directions, rays.cameras, rays.ids, rays.sizes, rig=rig)

    return [rays if len(rays.rig) == len(rig) else widened(rays) for rays in frames]


def of_cameras(rays: Rays, columns: Sequence[int]) -> tuple[Rays, Array]:
    """The rays of the cameras in these places of the rig, and their rows."""
    is_wanted = np.isin(np.arange(len(rays.rig)), columns)
    rows = np.flatnonzero(is_wanted[columns_of(rays)])
    if len(rows) == len(rays):
        return rays, rows
    return subset(rays, rows), rows


def unused(rays: Rays, rows: Array) -> Rays:
    """The rays that are in none of these (m, cameras) rows."""
    uses = np.bincount(rows.ravel() + 1, minlength=len(rays) + 1)[1:]
    return subset(rays, np.flatnonzero(uses == 0))
