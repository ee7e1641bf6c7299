"""The verbs for recordings: ``track`` and ``link``."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from . import checks
from .cameras.camera import Camera
from .correction import Correction
from .errors import GpumatchWarning
from .matches import Matches
from .matching.diagnostics import FrameDiagnostics
from .matching.engine import Engine
from .reconstruction.images.options import PerCamera
from .reconstructor import job_from
from .tracking.finishing import Finish, LinkedFrame
from .tracking.jobs import (
    ImageSegment,
    PointSegment,
    TrackedSegment,
    TrackingJob,
    checked_step,
    link_segment,
)
from .tracking.segments import Joiner, cut, stride_of
from .tracks import Tracks, by_track
from .volumes import Cylinder


def track(
    frames: Sequence[Sequence[ArrayLike]],
    cameras: Sequence[Camera],
    volume: ArrayLike | Cylinder,
    correction: Correction | None = None,
    *,
    max_step: float | None = None,
    min_length: int = 4,
    fps: float | None = None,
    min_cameras: int | None = None,
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    background: PerCamera = None,
    noise: PerCamera = None,
    spot: PerCamera = None,
    gain: PerCamera = None,
    threshold: PerCamera = None,
    saturation: PerCamera = None,
    mask: PerCamera = None,
    invert: bool | Sequence[bool] = False,
) -> Tracks:
    """Follow the particles through a recording of images, by Shake-The-Box.

    Args:
        frames: a list of images for each frame. They are numbered from 0, and may be asked for
            more than once.
        max_step: the farthest that a particle may move in a frame. By default the data tell.
        min_length: the fewest frames in which a track's particle must be seen.
        fps: frames per second, for velocities and accelerations per second.

    The others are those of ``Reconstructor``.
    """
    if not (hasattr(frames, "__len__") and hasattr(frames, "__getitem__")):
        raise TypeError(
            "frames must be a sequence, such as a list, since tracking also passes backwards; not "
            f"a {type(frames).__name__}"
        )
    finish = Finish(min_length, fps)
    return track_images(frames, TrackingJob(job_from(locals()), checked_step(max_step)), finish)


def track_images(frames: Sequence[Sequence[ArrayLike]], job: TrackingJob, finish: Finish) -> Tracks:
    """``track``, for a job that is ready."""
    engine = Engine(job.settings)
    segments = cut(range(len(frames)))
    tasks = (
        ImageSegment(own, _GivenImages(frames), frozenset(own.tracked), reads_ahead=False)
        for own in segments
    )
    return _finished((job.run(engine, task) for task in tasks), finish, stacklevel=4)


def link(
    matches: Iterable[Matches],
    *,
    max_step: float | None = None,
    min_length: int = 4,
    fps: float | None = None,
) -> Tracks:
    """Link the particles of frame after frame into tracks. The options are those of ``track``.

    The frames' numbers must rise. If all are the same, as they are by default, they count from 0.
    """
    max_step = checked_step(max_step)
    Finish(min_length, fps)
    numbers = []
    clouds = []
    for each in matches:
        if not isinstance(each, Matches):
            raise TypeError(f"matches must yield a Matches a frame, not a {type(each).__name__}")
        numbers.append(each.frame)
        clouds.append(checks.rows_of(f"the points of frame {each.frame}", each.points, 3))
    if len(numbers) > 1 and len(set(numbers)) == 1:
        numbers = list(range(len(numbers)))
    for before, after in itertools.pairwise(numbers):
        if after <= before:
            raise ValueError(f"the frames' numbers must rise, but {after} comes after {before}")
    points = dict(zip(numbers, clouds))
    outcomes = (link_segment(PointSegment(each, points), max_step) for each in cut(numbers))
    return _finished(outcomes, Finish(min_length, fps, stride_of(numbers)))


@dataclass(frozen=True)
class _GivenImages:
    frames: Sequence[Sequence[ArrayLike]]

    def images(self, number: int, /) -> Sequence[ArrayLike]:
        return self.frames[number]


def _finished(
    outcomes: Iterable[tuple[TrackedSegment, FrameDiagnostics]], finish: Finish, stacklevel: int = 3
) -> Tracks:
    """The segments' tracks, joined and smoothed. Each kind of warning is given once."""
    messages: dict[str, str] = {}

    def joined() -> Iterator[LinkedFrame]:
        joiner = Joiner()
        for tracked, diagnostics in outcomes:
            own = tracked.segment.own
            for kind, message in diagnostics.warnings:
                messages.setdefault(kind, f"frames {own[0]} to {own[-1]}: {message}")
            yield from joiner.join(tracked.segment, tracked.frames)

    tracks = by_track(block.tracks for block in finish.blocks(joined()))
    for message in messages.values():
        warnings.warn(message, GpumatchWarning, stacklevel=stacklevel)
    return tracks
