"""Counts a run's frames: for the bar on a terminal, the lines in a log, and the summary."""

import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

from ..advice import Message
from ..batch.records import Entry
from ..errors import FrameWarning, warn
from ..io.recording import Recording
from ..matching.diagnostics import FrameDiagnostics
from ..progress import is_shown
from ..tracking.finishing import LinkedFrame, TrackPart
from ..tracking.losses import Losses
from ..tracking.track_options import TrackOptions
from .image_report import ImageReport, as_ranges

Counted = TypeVar("Counted")
Summary = dict[str, str]  # the lines that a command prints at its end

LOG_SECONDS = 10
WARNINGS = {
    "cameras": "frames with too few cameras",
    "volume": "frames in which no ray meets the volume",
}
EXPLAINS_NO_TRACKS = {"short", "empty", "motion", "dark"}  # kinds of warning


class RunTally(Generic[Counted]):
    """What all verbs count."""

    counted: str  # what the frames hold
    skipped_rows = "missing detections skipped"

    def __init__(self, total: int, recording: Recording) -> None:
        self.frames = 0
        self.found = 0
        self.skipped = 0
        self.backends: set[str] = set()
        self.learnt: Summary = {}  # what the preparation has to add to the summary
        self._total = total
        self._recording = recording
        self._warnings: Counter[str] = Counter()
        self._images = ImageReport()
        self._bar: Any = None
        self._logged = -float("inf")

    @property
    def is_whole(self) -> bool:
        """Whether all frames are finished."""
        return self.frames == self._total

    def _count(self, record: Counted) -> int:
        """Take in a frame, and return its number."""
        raise NotImplementedError

    def _results(self) -> Summary:
        """The verb's own lines."""
        raise NotImplementedError

    @contextmanager
    def counting(self, earlier: Iterable[Counted]) -> Iterator[None]:
        """Show the progress, which begins with the frames of the ``earlier`` run."""
        for record in earlier:
            self._count(record)
            self.frames += 1
        self._resumed = self.frames
        self._began = time.monotonic()
        if self.frames and is_shown():
            print(f"resuming after {self.frames} of {self._total} frames", file=sys.stderr)
        if is_shown() and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=self.frames, unit="frame")
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()

    def add(self, record: Counted, diagnostics: FrameDiagnostics) -> None:
        """Count a finished frame, and give the warnings that are new."""
        number = self._count(record)
        self.frames += 1
        self._images.add(number, diagnostics)
        if self._bar is not None:
            self._bar.update()
        elif is_shown() and time.monotonic() > self._logged + LOG_SECONDS:
            self._logged = time.monotonic()
            line = f"{self.frames} of {self._total} frames, {self.found} {self.counted}"
            print(line, file=sys.stderr, flush=True)
        self.warn_of(number, diagnostics)

    def warn_of(self, number: int, diagnostics: FrameDiagnostics) -> None:
        """Give those warnings of a frame whose kind is new."""
        for kind, message, place in diagnostics.warnings:
            self._warnings[kind] += 1
            if self._warnings[kind] == 1:
                where = place or f"frame {number}"
                warn(Message(f"{where}: ", message, " (not reported again)"), kind=FrameWarning)

    def summary(self) -> Summary:
        """Give the warnings that need the whole run, and sum it up."""
        warn(self._images.warning())
        seconds = time.monotonic() - self._began
        fresh = self.frames - self._resumed
        lines = {
            "frames": str(self.frames),
            **self._results(),
            **self._images.lines(),
            **self.learnt,
        }
        for kind, count in self._warnings.items():
            if kind in WARNINGS:
                lines[WARNINGS[kind]] = str(count)
        if self.skipped:
            lines[self.skipped_rows] = str(self.skipped)
        if any(names := self._recording.camera_names):
            pairs = zip(self._recording.rig, names)
            lines["cameras"] = ", ".join(f"cam{label} = {name}" for label, name in pairs)
        lines["back end"] = ", ".join(sorted(self.backends)) or "none needed"
        lines["rate"] = f"{fresh / max(seconds, 1e-9):.4g} frames/s ({fresh} in {seconds:.2f} s)"
        return lines


class MatchTally(RunTally[Entry]):
    """Counts matches, and the rays that they use."""

    counted = "matches"

    def __init__(self, total: int, recording: Recording) -> None:
        super().__init__(total, recording)
        self._missing = 0
        self._rays = np.zeros(len(recording.rig), int)
        self._used = np.zeros(len(recording.rig), int)

    def _count(self, record: Entry) -> int:
        matches = record.matches
        self.found += len(matches)
        self._missing += record.rays_missing
        self._rays += np.asarray(record.rays_per_camera, int)
        if len(matches):  # a ray that serves two matches counts once
            in_order = np.sort(matches.ids, axis=0)
            self._used += np.count_nonzero(np.diff(in_order, axis=0, prepend=-1), axis=0)
        return matches.frame

    def _results(self) -> Summary:
        shares = (
            f"cam{label} {used / max(rays, 1):.1%}"
            for label, used, rays in zip(self._recording.rig, self._used, self._rays)
        )
        return {
            "matches": str(self.found),
            "rays used": ", ".join(shares),
            "rays that miss the volume": f"{self._missing} of {self._rays.sum()}",
        }


class TrackTally(RunTally[LinkedFrame]):
    """Counts the particles that are found, and then the finished tracks."""

    counted = "tracked points"

    def __init__(self, total: int, recording: Recording, options: TrackOptions) -> None:
        super().__init__(total, recording)
        self.losses = Losses(options.min_length)
        self._options = options
        self._repeated: list[int] = []
        self._after_loss: list[int] = []
        self._lost = 0
        if not recording.rig:
            self.skipped_rows = "missing points skipped"
        self._particles = 0
        self._tracks = 0
        self._points = 0
        self._bridged = 0
        self._of_bubbles = 0

    def _count(self, record: LinkedFrame) -> int:
        self.found += len(record.ids)
        self._particles += record.particles
        if record.pace != 1:
            (self._after_loss if record.pace else self._repeated).append(record.frame)
            self._lost += max(record.pace - 1, 0)
        return record.frame

    def count_finished(self, blocks: Iterable[TrackPart]) -> Iterator[TrackPart]:
        """Count the finished tracks, on their way to the output."""
        for block in blocks:
            self._tracks = max(self._tracks, int(block.tracks.ids.max(initial=-1)) + 1)
            self._points += len(block.tracks)
            self._bridged += int(block.tracks.bridged.sum())
            self._of_bubbles += int(np.count_nonzero(block.tracks.diameters))
            yield block

    def _warn_of_mishaps(self) -> None:
        if self._repeated:
            warn(
                f"frames {as_ranges(self._repeated)} each repeat the frame before, as the whole "
                "cloud shows. They are left out, and the later times are moved up",
                kind=FrameWarning,
            )
        if self._after_loss:
            warn(
                f"the whole cloud leaps before frames {as_ranges(self._after_loss)}, so "
                f"{self._lost} lost frames were numbered over. The later times allow for them",
                kind=FrameWarning,
            )

    def _warn_of_losses(self) -> None:
        """Say where tracks are lacking, or why there are none at all."""
        warn(*self.losses.warnings(self._options.max_step is not None), kind=FrameWarning)
        if not self._tracks and self.losses.longest > 1:
            warn(
                f"there are no tracks, since the longest has {self.losses.longest} points, and "
                f"min_length (--min-length) asks for {self._options.min_length}",
                kind=FrameWarning,
            )
        elif self.frames and not (self._tracks or self._warnings.keys() & EXPLAINS_NO_TRACKS):
            warn("there are no tracks, since no particles could be linked", kind=FrameWarning)

    def _results(self) -> Summary:
        self._warn_of_mishaps()
        self._warn_of_losses()
        length = self._points / max(self._tracks, 1)
        share = (self._points - self._bridged) / max(self._particles, 1)
        bubbles = {"points of bubbles": str(self._of_bubbles)} if self._options.bubbles else {}
        return {
            "tracks": f"{self._tracks}, of {length:.1f} points on average",
            "points": f"{self._points}, of which {self._bridged} are bridged",
            "particles in tracks": f"{share:.1%} of {self._particles}",
            **bubbles,
        }
