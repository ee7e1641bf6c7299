"""What a verb tells the runner."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

from ..batch import checksums
from ..batch.dispatch import run_frames
from ..batch.records import Entry, MatchRecords, Records
from ..batch.workers import Job
from ..io.recording import Wanted
from ..io.results.columns import OutputLayout
from ..io.results.output_formats import OutputFormat
from ..io.source import Source
from ..matches import Matches
from ..matching.diagnostics import FrameDiagnostics
from ..matching.engine import Engine
from ..matching.settings import Settings
from .preparation import Learnt
from .tally import MatchTally, RunTally, Summary

Record = TypeVar("Record")  # one finished frame
Worker = Executor | Engine  # who runs a job


class Plan(Protocol[Record]):
    """All that a run has learnt once, and what it therefore does with each frame."""

    @property
    def settings(self) -> Settings:
        """The matcher's settings, which say where the work is done."""

    @property
    def records(self) -> Records[Record]:
        """How the journal holds a finished frame."""

    def tally(self) -> RunTally[Record]:
        """A new count of the finished frames."""

    def process(
        self, worker: Worker, finished: Iterable[Record], tally: RunTally[Record]
    ) -> Generator[tuple[Record, FrameDiagnostics], None, None]:
        """Work through the frames after those that a stopped run has ``finished``."""

    def write(
        self,
        path: Path,
        finished: Callable[[], Iterable[Record]],
        run: checksums.Run,
        tally: RunTally[Record],
    ) -> None:
        """Write the output."""


class Work(Protocol[Record]):
    """A verb with its options, on an open input."""

    source: Source
    numbers: list[int]  # of the selected frames

    def asked(self) -> dict[str, Any]:
        """The options that decide the result, as JSON can hold them."""

    def learn(self, executor: Executor | None) -> Learnt:
        """Find out what the options leave open. A resumed run keeps the answer."""

    def plan(self, learnt: Learnt, executor: Executor | None) -> Plan[Record]:
        """Settle what is done with each frame."""

    def is_copy(self, run: checksums.Run, path: Path) -> bool:
        """Whether the checksum within an HDF5 file is that of this run."""


class FrameSource(Protocol):
    """The input of a verb that takes each frame by itself."""

    source: Source
    numbers: list[int]

    def frames(self, wanted: Wanted) -> Iterator[Any]:
        """The frames that the job takes."""

    def digest(self, frame: Any) -> int:
        """A checksum of a frame's content."""


def holds_matches_of(work: FrameSource, run: checksums.Run, path: Path) -> bool:
    """Whether an HDF5 file has the checksum of this run on these frames, which are all read."""
    from ..io.results import hdf5_matches

    inside = hdf5_matches.read_checksum(path)
    digests = map(work.digest, work.frames(set(work.numbers).__contains__))
    return bool(inside) and inside == checksums.inner_checksum(
        run, digests, hdf5_matches.read(path)
    )


class FramePlan:
    """The ``Plan`` of matching and of reconstruction."""

    def __init__(
        self,
        work: FrameSource,
        job: Job[Matches],
        layout: OutputLayout,
        output_format: OutputFormat,
        write: Callable[..., None],
        learnt: Summary | None = None,
    ) -> None:
        self.settings = job.settings
        self.records = MatchRecords(layout)
        self._work = work
        self._job = job
        self._layout = layout
        self._write = write
        self._learnt = learnt or {}
        self._keeps_checksum = output_format.name == "hdf5"
        self._digests: list[int] = []

    def tally(self) -> MatchTally:
        tally = MatchTally(len(self._work.numbers), self._work.source.recording)
        tally.learnt = self._learnt
        return tally

    def process(
        self, worker: Worker, finished: Iterable[Entry], tally: RunTally[Entry]
    ) -> Generator[tuple[Entry, FrameDiagnostics], None, None]:
        with closing(run_frames(self._frames_left(tally), self._job, worker)) as results:
            for matches, diagnostics in results:
                stats = matches.stats
                assert stats
                tally.backends.add(stats.backend)
                yield Entry(matches, stats.rays_missing, stats.rays_per_camera), diagnostics

    def _frames_left(self, tally: RunTally[Entry]) -> Iterator[Any]:
        """Finished frames are read again only for the checksum, or to count skipped rows."""
        work = self._work
        left = set(work.numbers[tally.frames :])
        needs_all = self._keeps_checksum or work.source.skip_missing
        for frame in work.frames((set(work.numbers) if needs_all else left).__contains__):
            if self._keeps_checksum:
                self._digests.append(work.digest(frame))
            tally.skipped += frame.skipped
            if frame.frame in left:
                yield frame

    def write(
        self,
        path: Path,
        finished: Callable[[], Iterable[Entry]],
        run: checksums.Run,
        tally: RunTally[Entry],
    ) -> None:
        layout = self._layout
        if self._keeps_checksum and tally.is_whole:
            frames = (entry.matches for entry in finished())
            layout = replace(layout, checksum=checksums.inner_checksum(run, self._digests, frames))
        self._write(path, (entry.matches for entry in finished()), layout)
