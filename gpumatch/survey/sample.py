"""A few frames from across a recording."""

import itertools
import os
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..io import PathLike, Paths
from ..io.source import Source
from ..rays import Rays, subset
from ..sources import open_source
from ..volumes import Volume

ENOUGH_RAYS = 160_000
FEWEST_FRAMES = 5
MOST_FRAMES = 150
LONGEST_STREAM = 20_000
MOST_STREAMED_RAYS = 10**8  # so that an endless one ends

Frames = Rays | Iterable[Rays] | Paths


def spread(count: int, wanted: int) -> list[int]:
    """Places among ``count``, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, wanted)).round().astype(int)).tolist()


def _wanted(rays_per_frame: float) -> int:
    return int(np.clip(ENOUGH_RAYS / max(rays_per_frame, 1), FEWEST_FRAMES, MOST_FRAMES))


def sample_source(source: Source, numbers: Sequence[int]) -> list[Rays]:
    def read(wanted: int) -> list[Rays]:
        return list(source.frames({numbers[at] for at in spread(len(numbers), wanted)}.__contains__))

    frames = read(FEWEST_FRAMES)
    wanted = min(len(numbers), _wanted(sum(map(len, frames)) / max(len(frames), 1)))
    return read(wanted) if wanted > len(frames) else frames


def sample(given: Frames, volume: ArrayLike | Volume | None = None) -> list[Rays]:
    if isinstance(given, Rays):
        return [given]
    if not isinstance(given, Iterable | os.PathLike):
        raise TypeError(f"frames must be a Rays, several, or a path, not a {type(given).__name__}")
    paths: list[PathLike] = [given] if isinstance(given, str | os.PathLike) else []
    if isinstance(given, Sequence) and not paths:
        paths = [each for each in given if isinstance(each, str | os.PathLike)]
    if paths:
        source = open_source(paths, volume=volume)
        return sample_source(source, source.recording.numbers)
    assert isinstance(given, Iterable)
    return _sample_stream(given)


def _sample_stream(stream: Iterable[object]) -> list[Rays]:
    """Its length is unknown, so whenever too many are held, every other one goes."""
    kept: list[Rays] = []
    step = 1
    rays = 0
    last = []
    for count, frame in enumerate(itertools.islice(stream, LONGEST_STREAM)):
        if not isinstance(frame, Rays):
            raise TypeError(f"frames must be a Rays, several, or a path, but holds a {type(frame).__name__}")
        rays = rays + len(frame)
        last = [frame] if count % step else []
        kept += [] if last else [frame]
        if len(kept) > 2 * _wanted(rays / (count + 1)):
            kept, step, last = kept[::2], 2 * step, last or kept[-1:] * (len(kept) % 2 == 0)
        if rays > MOST_STREAMED_RAYS:
            break
    kept += last
    return [kept[at] for at in spread(len(kept), _wanted(sum(map(len, kept)) / max(len(kept), 1)))]


def within_budget(frames: list[Rays]) -> list[Rays]:
    """Fewer of them, if they are large."""
    wanted = max(1, int(1.3 * ENOUGH_RAYS * len(frames) / max(sum(map(len, frames)), 1)))
    return [frames[len(frames) // 2]] if wanted == 1 else [frames[at] for at in spread(len(frames), wanted)]


def on_one_rig(frames: list[Rays]) -> list[Rays]:
    rig = np.unique(np.concatenate([np.empty(0, int), *(each.rig for each in frames)]))
    return [
        each
        if len(each.rig) == len(rig)
        else Rays(each.origins, each.directions, each.cameras, each.ids, each.sizes, rig=rig)
        for each in frames
    ]


def of_cameras(rays: Rays, columns: Sequence[int]) -> tuple[Rays, np.ndarray]:
    """The rays of the cameras in these places of the rig, and their rows."""
    rows = np.flatnonzero(np.isin(np.arange(len(rays.rig)), columns)[rays._columns])
    return (rays if len(rows) == len(rays) else subset(rays, rows)), rows
