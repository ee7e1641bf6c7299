"""The work of tracking: through images, through rays that are matched first, or through points."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..batch import checksums
from ..batch.dispatch import run_frames, run_tasks
from ..batch.records import TrackRecords
from ..batch.workers import Job
from ..cameras.camera import pixel_size
from ..errors import FrameWarning, warn
from ..io.points import PointFrame, PointRecording, points_of
from ..io.recording import between
from ..io.results.columns import TrackLayout
from ..io.results.output_formats import OutputFormat
from ..io.source import Source
from ..matches import Matches
from ..matching.diagnostics import FrameDiagnostics
from ..matching.engine import Engine
from ..matching.rules import Tolerance
from ..matching.settings import Settings, Speed
from ..progress import report, tell
from ..reconstruction.ipr.iterations import ROUGH
from ..tracking.checked_device import device_of
from ..tracking.finishing import Finish, LinkedFrame, TrackPart
from ..tracking.jobs import (
    ImageSegment,
    ImageSource,
    LinkingJob,
    PointSegment,
    TrackedSegment,
    TrackingJob,
)
from ..tracking.segments import Joiner, Segment, cut
from ..tracking.track_options import TrackOptions
from ..volumes import as_volume
from .image_report import seen_by_line
from .match_work import Matching
from .preparation import STAND_INS, Learnt, own_speed
from .reconstruct_work import Reconstruction
from .slips import ImagesInStep, Slip, find_slip, rays_in_step
from .tally import RunTally, Summary, TrackTally
from .timing import Timing
from .work import Worker

Tasks = Callable[[Sequence[Segment], Worker, RunTally[LinkedFrame]], Iterator[Any]]
SLIP_TOLERANCE = 0.6  # px, which suits plain detections


class Following(NamedTuple):
    """How the particles of one kind of input are followed."""

    job: Job[TrackedSegment]
    tasks: Tasks  # gives what the job takes for each segment
    recorded: dict[str, Any]  # the settings that the output keeps
    learnt: Summary  # lines for the summary


class TrackInput(Protocol):
    """One kind of input. ``asked`` and ``learn`` are those of ``Work``."""

    source: Source
    numbers: list[int]

    def asked(self) -> dict[str, Any]: ...

    def learn(self, executor: Executor | None) -> Learnt: ...

    def find_slip(self, learnt: Learnt, executor: Executor | None) -> Slip | None: ...

    def following(
        self, learnt: Learnt, executor: Executor | None, options: TrackOptions, slip: Slip | None
    ) -> Following: ...


class FromImages(Reconstruction):
    """Shake-The-Box."""

    effort = ROUGH  # as it goes on learning the OTF from the tracks

    def asked(self) -> dict[str, Any]:
        return super().asked() | {"from": "images"}

    def find_slip(self, learnt: Learnt, executor: Executor | None) -> Slip | None:
        job = self.job(learnt)
        pixel = pixel_size(job.cameras, job.settings.box.centre)
        if not np.isfinite(pixel):
            return None
        rule = Tolerance(job.widest or SLIP_TOLERANCE * pixel, None)
        settings = replace(job.settings, rule=rule, **own_speed(self.speed, executor)._asdict())
        correction = self.geometry.correction_in(learnt)
        return find_slip(self.source.frames, self.numbers, settings, correction)

    def following(
        self, learnt: Learnt, executor: Executor | None, options: TrackOptions, slip: Slip | None
    ) -> Following:
        job, recorded = self.prepared(learnt, executor)
        if options.bubbles:
            job = replace(
                job, overrides=[replace(each, finds_bubbles=True) for each in job.overrides]
            )
        elif any(each.bodies_move for each in job.overrides):
            tell(
                "bright bodies move among the tracers, and are masked; --bubbles tracks round ones"
            )
        tasks = partial(self._tasks, slip)
        return Following(TrackingJob(job, options), tasks, recorded, seen_by_line(job.seen_by))

    def _tasks(
        self,
        slip: Slip | None,
        segments: Sequence[Segment],
        worker: Worker,
        tally: RunTally[LinkedFrame],
    ) -> Iterator[ImageSegment]:
        footage = self.recording.footage
        sources = slip.sources(self.numbers) if slip else dict(zip(self.numbers, self.numbers))
        for segment in segments:
            present = {number: sources[number] for number in segment.tracked if number in sources}
            images: ImageSource = self.recording
            if not isinstance(worker, Engine):
                images = footage.part(sorted({*present, *present.values()}))
            if slip:
                images = ImagesInStep(images, present, slip.camera)
            yield ImageSegment(segment, images, frozenset(present), footage.bears_threads)


class FromRays(Matching):
    """Each frame is matched, and then linked."""

    def asked(self) -> dict[str, Any]:
        return super().asked() | {"from": "rays"}

    def find_slip(self, learnt: Learnt, executor: Executor | None) -> Slip | None:
        speed = own_speed(self.speed, executor)
        settings = replace(self.settled(learnt), **speed._asdict())
        return find_slip(self.frames, self.numbers, settings, self.geometry.correction_in(learnt))

    def following(
        self, learnt: Learnt, executor: Executor | None, options: TrackOptions, slip: Slip | None
    ) -> Following:
        job, recorded = self.prepared(learnt)
        return Following(
            LinkingJob(job.settings, options), partial(self._tasks, job, slip), recorded, {}
        )

    def _tasks(
        self,
        job: Job[Matches],
        slip: Slip | None,
        segments: Sequence[Segment],
        worker: Worker,
        tally: RunTally[LinkedFrame],
    ) -> Iterator[PointSegment]:
        def counted(frames: Iterator[Any]) -> Iterator[Any]:
            for rays in frames:
                tally.skipped += rays.skipped
                yield rays

        def taken(matches: Matches, diagnostics: FrameDiagnostics) -> PointFrame:
            report(f"matched frame {matches.frame}")
            assert matches.stats
            tally.backends.add(matches.stats.backend)
            tally.warn_of(matches.frame, diagnostics)
            return points_of(matches)

        wanted = between(segments[0].tracked[0], segments[-1].tracked[-1] + 1)
        frames = self.frames(wanted)
        if slip:
            frames = rays_in_step(self.frames, slip.sources(self.numbers), slip.camera, wanted)
        with closing(run_frames(counted(frames), job, worker)) as matched:
            yield from _point_segments(segments, (taken(*each) for each in matched), tally)


@dataclass
class FromPoints:
    """The points are linked as they are."""

    source: Source
    numbers: list[int]
    recording: PointRecording
    speed: Speed

    def asked(self) -> dict[str, Any]:
        return {"from": "matches"}

    def learn(self, executor: Executor | None) -> Learnt:
        return {}

    def find_slip(self, learnt: Learnt, executor: Executor | None) -> None:
        return None

    def following(
        self, learnt: Learnt, executor: Executor | None, options: TrackOptions, slip: Slip | None
    ) -> Following:
        settings = Settings(
            as_volume(STAND_INS["volume"]), Tolerance(1, None), **self.speed._asdict()
        )
        return Following(LinkingJob(settings, options), self._tasks, {}, {})

    def _tasks(
        self, segments: Sequence[Segment], worker: Worker, tally: RunTally[LinkedFrame]
    ) -> Iterator[PointSegment]:
        # A resumed run reads the finished frames too, to count their skipped rows.
        clouds = self.recording.clouds(between(self.numbers[0], self.numbers[-1] + 1))
        return _point_segments(segments, clouds, tally)


def _point_segments(
    segments: Sequence[Segment], frames: Iterator[PointFrame], tally: RunTally[LinkedFrame]
) -> Iterator[PointSegment]:
    """Deal frames of rising numbers to the segments. Only one segment's are held."""
    held = {}
    latest = segments[0].tracked[0] - 1
    for segment in segments:
        first = segment.tracked[0]
        while latest < segment.tracked[-1]:
            frame = next(frames)
            latest = frame.frame
            tally.skipped += frame.skipped
            if latest >= first:
                held[latest] = frame
        held = {number: points for number, points in held.items() if number >= first}
        yield PointSegment(segment, dict(held))


class TrackWork:
    """The ``Work`` of tracking. It needs an ``output_format`` only to write a file."""

    def __init__(
        self,
        given: TrackInput,
        options: TrackOptions,
        times: Any,
        output_format: OutputFormat | None,
    ) -> None:
        self.source = given.source
        self.numbers = given.numbers
        self._input = given
        self._timing = Timing(given.source.recording, given.numbers, times, options)
        self._format = output_format

    def asked(self) -> dict[str, Any]:
        return self._input.asked() | self._timing.asked()

    def learn(self, executor: Executor | None) -> Learnt:
        learnt = self._input.learn(executor)
        if slip := self._input.find_slip(learnt, executor):
            learnt["slip"] = list(slip)
        return learnt

    def plan(self, learnt: Learnt, executor: Executor | None) -> "TrackPlan":
        slip = Slip(*learnt["slip"]) if "slip" in learnt else None
        if slip:
            warn(slip.warning(), kind=FrameWarning)
            self.numbers = list(slip.sources(self._input.numbers))
        frame_times, options = self._timing.settle(self.numbers)
        following = self._input.following(learnt, executor, options, slip)
        settings = following.job.settings
        speed = own_speed(Speed(settings.backend, settings.threads, settings.device), executor)
        own = replace(settings, **speed._asdict())
        finish = Finish(
            options.min_length,
            frame_times,
            options.unit or "",
            options.smoothing,
            lambda: device_of(Engine(own)),
        )
        recorded = following.recorded | options.describe() | {"times": self._timing.origin}
        return TrackPlan(
            self.source, self.numbers, following, options, finish, recorded, self._format
        )

    def is_copy(self, run: checksums.Run, path: Path) -> bool:
        from ..io.results import hdf5_tracks

        return hdf5_tracks.has_receipt(path, checksums.digest(run))


@dataclass(frozen=True)
class TrackPlan:
    """The ``Plan`` of tracking. Tracks are finished on their way from the journal to the output."""

    source: Source
    numbers: list[int]
    following: Following
    options: TrackOptions
    finish: Finish
    recorded: dict[str, Any]
    output_format: OutputFormat | None
    records = TrackRecords()

    @property
    def settings(self) -> Settings:
        return self.following.job.settings

    def tally(self) -> TrackTally:
        tally = TrackTally(len(self.numbers), self.source.recording, self.options)
        tally.learnt = self.following.learnt
        return tally

    def process(
        self, worker: Worker, finished: Iterable[LinkedFrame], tally: RunTally[LinkedFrame]
    ) -> Generator[tuple[LinkedFrame, FrameDiagnostics], None, None]:
        """Track segment after segment. One that the journal has in part is done again."""
        if tally.is_whole:
            return
        first = self.numbers[tally.frames]
        segments = [segment for segment in cut(self.finish.frame_times) if segment.own[-1] >= first]
        joiner = Joiner()
        for frame in finished:
            if frame.frame < segments[0].own[0]:
                joiner.remember(frame)
        tasks = self.following.tasks(segments, worker, tally)
        with closing(run_tasks(tasks, self.following.job, worker)) as results:
            for tracked, diagnostics in results:
                tally.backends.update(tracked.backends)
                for frame in joiner.join(tracked.segment, tracked.frames):
                    self.source.watch.check(self.source.recording.files_of(frame.frame))
                    if frame.frame >= first:
                        yield frame, replace(diagnostics, shifts=tracked.shifts.get(frame.frame))
                        diagnostics = FrameDiagnostics()

    def parts(self, finished: Iterable[LinkedFrame], tally: TrackTally) -> Iterator[TrackPart]:
        """The finished tracks."""
        return tally.count_finished(self.finish.parts(finished, tally.losses))

    def write(
        self,
        path: Path,
        finished: Callable[[], Iterable[LinkedFrame]],
        run: checksums.Run,
        tally: RunTally[LinkedFrame],
    ) -> None:
        assert self.output_format and isinstance(tally, TrackTally)
        receipt = checksums.digest(run) if tally.is_whole else None
        layout = TrackLayout(self.recorded, receipt, tally.losses.sample)
        self.output_format.write(
            path, map(TrackPart.by_frame, self.parts(finished(), tally)), layout
        )
