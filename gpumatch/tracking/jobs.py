"""What a worker does with one segment, of images or of points."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..advice import CALIBRATE, Message
from ..checks import Array
from ..io.read_ahead import ReadAhead
from ..matching.diagnostics import Diagnostic, FrameDiagnostics
from ..matching.engine import Engine
from ..matching.settings import Settings
from ..progress import report
from ..reconstruction.job import ReconstructionJob, on_device
from .active import Cloud
from .finishing import LinkedFrame
from .passes import KnownPoints, follow
from .segments import Segment, linked_frames
from .shake_the_box import ShakeTheBox
from .soundness import shows_motion
from .track_options import TrackOptions

FEWEST_FRAMES = 3  # that show whether anything moves smoothly

TOO_FEW_FRAMES = f"a track needs {FEWEST_FRAMES} frames in a row, and these are fewer"
NO_MOTION = Message(
    "hardly any particles move smoothly from frame to frame, so there are next to no tracks. The "
    "frames are not consecutive in time, or too far apart, or the particles are mostly ghosts.",
    CALIBRATE,
)
NO_PARTICLES = "there are no particles to track"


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
    """With the (n, 3) points of each frame that the recording has."""

    segment: Segment
    points: Mapping[int, Array]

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
        ):
            clouds = follow(
                observer, len(numbers), _longest_step(self.options.max_step, task.segment)
            )
        shifts = {numbers[index]: own for index, own in observer.shifts.items()}
        tracked, diagnostics = _outcome(
            task.segment, clouds, self.options.max_step, shifts, observer.warnings
        )
        return tracked._replace(backends=(engine.backend.name,)), diagnostics


@dataclass(frozen=True, eq=False)
class LinkingJob:
    """The same tracker without images. It needs no engine."""

    settings: Settings
    options: TrackOptions

    def run(self, engine: Engine, task: PointSegment) -> tuple[TrackedSegment, FrameDiagnostics]:
        return link_segment(task, self.options.max_step)


def link_segment(
    task: PointSegment, max_step: float | None
) -> tuple[TrackedSegment, FrameDiagnostics]:
    """Its tracks, and its warnings."""
    frames = [task.points.get(number, np.empty((0, 3))) for number in task.segment.tracked]
    clouds = follow(KnownPoints(frames), len(frames), _longest_step(max_step, task.segment))
    return _outcome(task.segment, clouds, max_step, {}, [])


def _longest_step(max_step: float | None, segment: Segment) -> float:
    return math.inf if max_step is None else max_step * segment.tracked.step


def _outcome(
    segment: Segment,
    clouds: list[Cloud],
    max_step: float | None,
    shifts: dict[int, Array],
    warnings: list[Diagnostic],
) -> tuple[TrackedSegment, FrameDiagnostics]:
    particles = {number: len(cloud.ids) for number, cloud in zip(segment.tracked, clouds)}
    if len(clouds) < FEWEST_FRAMES:
        warnings = [*warnings, Diagnostic("short", TOO_FEW_FRAMES)]
    elif not any(particles.values()):
        warnings = warnings or [Diagnostic("empty", NO_PARTICLES)]
    elif not shows_motion(clouds):
        warnings = [*warnings, Diagnostic("motion", NO_MOTION)]
        if max_step is None:  # or else the user vouches for the few
            clouds = [Cloud.untracked(cloud.points) for cloud in clouds]
    span = f"frames {segment.own[0]} to {segment.own[-1]}"
    once = [warning._replace(place=warning.place or span) for warning in warnings]
    tracked = TrackedSegment(segment, linked_frames(segment, clouds), shifts)
    return tracked, FrameDiagnostics(once)
