"""The three kinds of input that ``track`` takes: images, detections or rays, and matches."""

import argparse
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any, Protocol

from ..batch.runner import run_frames
from ..batch.workers import Job
from ..checks import Array
from ..errors import BadFile, GpumatchError
from ..io.images.cameras_files import names_images
from ..io.labs.recognition import is_experiment, open_experiment
from ..io.recording import Recording, between
from ..io.results.reading import read_matches, result_in
from ..io.source import Source
from ..io.watch import Watch
from ..matches import Matches
from ..matching.diagnostics import FrameDiagnostics
from ..matching.engine import Engine
from ..progress import report
from ..reconstruction.images.options import OPTICS
from ..reconstruction.job import ReconstructionJob
from ..tracking.jobs import ImageSegment, LinkingJob, PointSegment, TrackedSegment, TrackingJob
from ..tracking.segments import Segment
from . import inputs, match_options, shell
from .match import Matching
from .reconstruct import Reconstruction

FOR_IMAGES = (*OPTICS, "crop_origin", "preview")
FOR_RAYS = ("cameras", "volume", "cylinder", "correction", "calibrate", "tolerance", "min_cameras")


class TrackInput(Protocol):
    """Call ``plan`` before ``tasks``. The first two are those of ``batch_run.Work``."""

    source: Source
    backends: set[str]  # that have matched its frames

    def asked(self) -> dict[str, Any]: ...

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]: ...

    def plan(self, chosen: dict[str, Any]) -> tuple[Job[TrackedSegment], dict[str, Any]]:
        """The job for each segment, and the settings that the output records."""

    def tasks(self, segments: Sequence[Segment], runner: Executor | Engine) -> Iterator[Any]:
        """What the job takes."""


def open_input(options: argparse.Namespace) -> TrackInput:
    """Images where there are any, unless the user asks for an experiment's detections."""
    result = result_in(options.input[0])
    if result == "tracks":
        raise BadFile(f"{options.input[0]} already holds tracks")
    if result == "matches":
        _refuse(options, (*FOR_IMAGES, *FOR_RAYS), "a file of matches")
        return FromMatches(options)
    if _has_images(options):
        return FromImages(options)
    _refuse(options, FOR_IMAGES, "detections or rays")
    return FromRays(options)


def _refuse(options: argparse.Namespace, names: Sequence[str], kind: str) -> None:
    for name in names:
        if getattr(options, name) not in (None, False):
            raise GpumatchError(f"--{name.replace('_', '-')} does not apply to {kind}")


def _has_images(options: argparse.Namespace) -> bool:
    first = options.input[0]
    if options.detections:
        return False
    if options.cameras or not is_experiment(first):
        return names_images(first)
    experiment = open_experiment(first, inputs.volume(options))
    try:
        experiment.images(between(*options.frames))
    except BadFile as error:
        try:
            experiment.detections()
        except BadFile:
            raise error from None
        shell.warn(f"the experiment's own detections are used, and not its images: {error}")
        return False
    return True


class FromImages:
    """Shake-The-Box."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.backends: set[str] = set()
        self._max_step = options.max_step
        self._work = Reconstruction(options, "csv")
        self.source = self._work.source

    def asked(self) -> dict[str, Any]:
        return self._work.asked() | {"from": "images"}

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        return self._work.choose(numbers)

    def plan(self, chosen: dict[str, Any]) -> tuple[Job[TrackedSegment], dict[str, Any]]:
        plan = self._work.plan(chosen)
        assert isinstance(plan.job, ReconstructionJob)
        return TrackingJob(plan.job, self._max_step), plan.layout.settings

    def tasks(self, segments: Sequence[Segment], runner: Executor | Engine) -> Iterator[Any]:
        recording = self._work.recording
        present = frozenset(recording.numbers)
        for segment in segments:
            numbers = present.intersection(segment.tracked)
            yield ImageSegment(segment, recording.part(sorted(numbers)), numbers)


def _point_segments(
    segments: Sequence[Segment], frames: Iterator[tuple[int, Array]]
) -> Iterator[PointSegment]:
    """From rising numbers with their points, of which only one segment's are held."""
    held: dict[int, Array] = {}
    for segment in segments:
        while max(held, default=segment.tracked[0] - 1) < segment.tracked[-1]:
            number, points = next(frames)
            held[number] = points
        held = {number: own for number, own in held.items() if number >= segment.tracked[0]}
        yield PointSegment(segment, dict(held))


def _matching_options(options: argparse.Namespace) -> argparse.Namespace:
    """Those of ``match``, with its defaults where ``track`` has no such flag."""
    parser = argparse.ArgumentParser()
    match_options.add_arguments(parser)
    return argparse.Namespace(**vars(parser.parse_args(["--select", "joint"])) | vars(options))


class FromRays:
    """Each frame is matched by joint selection, and then linked."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.backends: set[str] = set()
        self._max_step = options.max_step
        self.source = inputs.source(options)
        inputs.protect(options.output, options, self.source)
        self._work = Matching(self.source, _matching_options(options), "csv")
        self._warned: set[str] = set()

    def asked(self) -> dict[str, Any]:
        return self._work.asked() | {"from": "rays"}

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        return self._work.choose(numbers)

    def plan(self, chosen: dict[str, Any]) -> tuple[Job[TrackedSegment], dict[str, Any]]:
        plan = self._work.plan(chosen)
        self._matching = plan.job
        return LinkingJob(plan.job.settings, self._max_step), plan.layout.settings

    def tasks(self, segments: Sequence[Segment], runner: Executor | Engine) -> Iterator[Any]:
        if segments:
            wanted = between(segments[0].tracked[0], segments[-1].tracked[-1] + 1)
            with closing(run_frames(self.source.frames(wanted), self._matching, runner)) as matched:
                yield from _point_segments(segments, (self._points_of(*each) for each in matched))

    def _points_of(self, matches: Matches, diagnostics: FrameDiagnostics) -> tuple[int, Array]:
        report(f"matched frame {matches.frame}")
        if matches.stats:
            self.backends.add(matches.stats.backend)
        for kind, message in diagnostics.warnings:
            if kind not in self._warned:
                self._warned.add(kind)
                shell.warn(f"frame {matches.frame}: {message} (not reported again)")
        return matches.frame, matches.points


class FromMatches:
    """The points are linked as they are."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._path, *others = options.input
        if others:
            raise GpumatchError(f"{self._path} holds matches, so it goes with no other input")
        self.backends: set[str] = set()
        self._options = options
        watch = Watch([self._path])
        recording = Recording()
        recording.files = [self._path]
        recording.rig = []
        recording.numbers = [matches.frame for matches in read_matches(self._path)]
        self.source = Source(str(self._path), recording, watch)

    def asked(self) -> dict[str, Any]:
        return {"from": "matches"}

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        return {}

    def plan(self, chosen: dict[str, Any]) -> tuple[Job[TrackedSegment], dict[str, Any]]:
        unused = match_options.settings(_matching_options(self._options), match_options.STAND_INS)
        return LinkingJob(replace(unused, backend="cpu", device=None), self._options.max_step), {}

    def tasks(self, segments: Sequence[Segment], runner: Executor | Engine) -> Iterator[Any]:
        frames = ((matches.frame, matches.points) for matches in read_matches(self._path))
        first = segments[0].tracked[0] if segments else 0
        return _point_segments(segments, (each for each in frames if each[0] >= first))
