"""What a worker does with one segment, of images or of points."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..advice import CALIBRATE, Message
from ..checks import Array
from ..io.points import PointFrame
from ..io.read_ahead import ReadAhead
from ..matching.diagnostics import Diagnostic, FrameDiagnostics
from ..matching.engine import Engine
from ..matching.settings import Settings
from ..progress import report
from ..reconstruction.job import ReconstructionJob, on_device
from .active import Cloud
from .backends.launcher import using
from .checked_device import device_of
from .double_pulse import follow_pair
from .finishing import LinkedFrame
from .neighbours import in_spatial_order
from .passes import Followed, KnownPoints, Observer, follow
from .segments import Segment, linked_frames, side_by_side
from .shake_the_box import ShakeTheBox
from .soundness import hold_ghosts, is_ambiguous, least_usual_step, shows_motion
from .track_options import TrackOptions

FEWEST_FRAMES = 3  # that show whether anything moves smoothly

TOO_FEW_FRAMES = (
    f"a track needs {FEWEST_FRAMES} frames in a row, and these are fewer. For double pulses, give "
    "burst=2 (--burst 2)"
)
AMBIGUOUS = (
    "the motion is ambiguous: most particles can be linked in another way that is as smooth, as "
    "in a regular pattern. The tracks may go the wrong way. Record at a higher rate"
)
NO_MOTION = Message(
    "hardly any particles move smoothly from frame to frame, so there are next to no tracks. The "
    "frames are not consecutive in time, or too far apart, or the particles are mostly ghosts.",
    CALIBRATE,
)
NO_PARTICLES = "there are no particles to track"
NO_BUBBLES = (
    "none are found. They must be round, bright, over 10 px wide, and seen by enough cameras"
)


class ImageSource(Protocol):
    """A recording's images."""

    def read(self, number: int, /) -> Sequence[ArrayLike]:
        """One for each camera."""


class TrackedSegment(NamedTuple):
    """A segment's tracks, by ids of its own."""

    segment: Segment
    frames: list[LinkedFrame]
    shifts: dict[int, Array]  # of the cameras, in each frame of images
    backends: tuple[str, ...] = ()  # that have run kernels for it


@dataclass(frozen=True, eq=False)
class ImageSegment:
    """A worker reads the images itself, as a segment's are too many to hold."""

    segment: Segment
    source: ImageSource
    present: frozenset[int]  # the frames that the source has
    reads_ahead: bool = True  # in another thread, which a user's own sequence may not bear

    @property
    def frame(self) -> int:
        return self.segment.frame


@dataclass(frozen=True, eq=False)
class PointSegment:
    """With the points of each frame that the recording has."""

    segment: Segment
    points: Mapping[int, PointFrame]

    @property
    def frame(self) -> int:
        return self.segment.frame


@dataclass(frozen=True, eq=False)
class TrackingJob:
    """Shake-The-Box."""

    reconstruction: ReconstructionJob
    options: TrackOptions

    @property
    def settings(self) -> Settings:
        return self.reconstruction.settings

    def run(self, engine: Engine, task: ImageSegment) -> tuple[TrackedSegment, FrameDiagnostics]:
        numbers = task.segment.tracked

        def read(index: int) -> Sequence[ArrayLike] | None:
            return task.source.read(numbers[index]) if numbers[index] in task.present else None

        def images_of(index: int) -> Sequence[ArrayLike] | None:
            report(f"tracking frame {numbers[index]}")
            return frames(index)

        observer = ShakeTheBox(self.reconstruction, engine, images_of, numbers)
        with (
            ReadAhead(read, len(numbers), task.reads_ahead) as frames,
            engine.lock,
            on_device(engine),
            using(device_of(engine)),
        ):
            linked, warnings = _track(observer, task.segment, self.options)
        shifts = {numbers[index]: shift for index, shift in observer.shifts.items()}
        if observer.warnings:  # those tell why there are no particles
            warnings = [*observer.warnings, *(each for each in warnings if each.kind != "empty")]
        if self.options.bubbles:
            bubbles, of_bubbles = _track(KnownPoints(observer.bubbles), task.segment, self.options)
            linked = side_by_side(linked, bubbles)
            warnings += map(_of_bubbles, of_bubbles)
        tracked = TrackedSegment(task.segment, linked, shifts, (engine.backend.name,))
        return tracked, FrameDiagnostics(warnings)


def _of_bubbles(warning: Diagnostic) -> Diagnostic:
    """The same warning, where it concerns the bubbles among the tracers."""
    cause = NO_BUBBLES if warning.kind == "empty" else warning.message
    return Diagnostic("bubbles", Message("among the bubbles, ", cause), warning.place)


@dataclass(frozen=True, eq=False)
class LinkingJob:
    """The tracker without images."""

    settings: Settings
    options: TrackOptions

    def run(self, engine: Engine, task: PointSegment) -> tuple[TrackedSegment, FrameDiagnostics]:
        with engine.lock, on_device(engine), using(device_of(engine)):
            tracked, diagnostics = link_segment(task, self.options)
        return tracked._replace(backends=(engine.backend.name,)), diagnostics


def link_segment(
    task: PointSegment, options: TrackOptions
) -> tuple[TrackedSegment, FrameDiagnostics]:
    """A segment's tracks, and its warnings."""
    frames = (task.points.get(n) or PointFrame(n, np.empty((0, 3))) for n in task.segment.tracked)
    linked, warnings = _track(KnownPoints(list(map(_cloud_of, frames))), task.segment, options)
    return TrackedSegment(task.segment, linked, {}), FrameDiagnostics(warnings)


def _cloud_of(frame: PointFrame) -> Cloud:
    order = in_spatial_order(frame.points)
    traits = None if frame.traits is None else frame.traits.take(order)
    return Cloud.untracked(frame.points.take(order, axis=0), traits=traits)


def _track(
    observer: Observer, segment: Segment, options: TrackOptions
) -> tuple[list[LinkedFrame], list[Diagnostic]]:
    """Follow a segment's particles, and judge whether their tracks are motion."""
    max_step = (options.max_step or math.inf) * options.frames_per_interval
    if options.burst and len(segment.times) == 2:
        followed = Followed(follow_pair(observer, max_step * segment.times[1]), np.ones(2, int))
    else:
        followed = follow(observer, segment.times, max_step)
    clouds, paces = followed
    times = (np.diff(segment.times, prepend=0) * paces).cumsum()[paces > 0]
    distinct = [cloud for cloud, pace in zip(clouds, paces) if pace]
    warning = _judge(distinct, times, observer.ghosts, options)
    if warning and warning.kind == "motion":
        paces = np.ones(len(clouds), int)
        if options.max_step is None:  # or else the user vouches for the few
            clouds = [Cloud.untracked(cloud.points) for cloud in clouds]
    span = f"frames {segment.own[0]} to {segment.own[-1]}"
    return linked_frames(segment, clouds, paces), [warning._replace(place=span)] if warning else []


def _judge(
    clouds: list[Cloud], times: Array, ghosts: float, options: TrackOptions
) -> Diagnostic | None:
    """What is wrong with a segment's tracks, if anything."""
    if options.burst and len(clouds) == 1:  # an incomplete burst has had its warning
        return None
    if len(clouds) < FEWEST_FRAMES and not options.burst:
        return Diagnostic("short", TOO_FEW_FRAMES)
    if not any(len(cloud.ids) for cloud in clouds):
        return Diagnostic("empty", NO_PARTICLES)
    if hold_ghosts(clouds, ghosts):
        share = f"about {ghosts:.0%} of a frame's particles are ghosts"
        return Diagnostic("motion", f"{share}, and so are many tracks. Only max_step keeps them")
    if shows_motion(clouds, times):
        return Diagnostic("ambiguous", AMBIGUOUS) if is_ambiguous(clouds, times) else None
    if options.max_step is None:
        return Diagnostic("motion", NO_MOTION)
    limit = f"max_step={options.max_step:g} (--max-step)"
    step = least_usual_step(clouds) / options.frames_per_interval
    if step < options.max_step:
        return Diagnostic("motion", Message(f"within {limit}, ", NO_MOTION))
    cause = f"{limit} rules out most steps: the nearest point of the next frame is {step:.3g} away"
    return Diagnostic("motion", f"{cause}, at the median. Raise it, or leave it out")
