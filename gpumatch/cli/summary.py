"""A bar on a terminal, plain lines in a log, and the closing summary."""

import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..advice import for_command
from ..batch.journal import Entry
from ..io.recording import Recording
from ..matching.diagnostics import FrameDiagnostics
from ..tracks import TrackBlock
from . import shell
from .image_report import ImageReport

LOG_SECONDS = 10
WARNINGS = {
    "cameras": "frames with too few cameras",
    "volume": "frames in which no ray meets the volume",
}


class Progress:
    """Counts a run's frames, those of the ``earlier`` run that it resumes included."""

    counted = "matches"

    def __init__(
        self, total: int, recording: Recording, earlier: Iterable[Entry], options: Mapping[str, Any]
    ) -> None:
        from tqdm import tqdm

        quiet = options["quiet"]
        self._options = options
        rig = recording.rig
        self._names = recording.camera_names
        self._total = total
        self._rig = rig
        self._quiet = quiet
        self.frames = self.skipped = self._matches = self._missing = 0
        self._rays = np.zeros(len(rig), int)
        self._used = np.zeros(len(rig), int)
        self._warnings: Counter[str] = Counter()
        self.backends: set[str] = set()
        self._images = ImageReport()
        for entry in earlier:
            self._count(entry)
        self._resumed = self.frames
        if self.frames and not quiet:
            print(f"resuming after {self.frames} of {total} frames", file=sys.stderr)
        self._began = time.monotonic()
        self._logged = -float("inf")
        self._on_terminal = sys.stderr.isatty()
        self._bar = tqdm(
            total=total, initial=self.frames, unit="frame", disable=quiet or not self._on_terminal
        )

    @property
    def left(self) -> int:
        return self._total - self.frames

    def _count(self, entry: Entry) -> None:
        self.frames += 1
        self._matches += len(entry.matches)
        self._missing += entry.rays_missing
        self._rays += entry.rays_per_camera
        if len(entry.matches):  # a ray that serves two matches counts once
            in_order = np.sort(entry.matches.ids, axis=0)
            self._used += np.count_nonzero(np.diff(in_order, axis=0, prepend=-1), axis=0)

    def add(self, entry: Entry, diagnostics: FrameDiagnostics) -> None:
        """Count a finished frame, and print the warnings that are new."""
        self._count(entry)
        self._images.add(entry.matches.frame, diagnostics)
        if entry.matches.stats:
            self.backends.add(entry.matches.stats.backend)
        self._bar.update()
        if not (self._quiet or self._on_terminal) and time.monotonic() > self._logged + LOG_SECONDS:
            self._logged = time.monotonic()
            print(
                f"{self.frames} of {self._total} frames, {self._matches} {self.counted}",
                file=sys.stderr,
                flush=True,
            )
        for kind, message in diagnostics.warnings:
            self._warnings[kind] += 1
            if self._warnings[kind] == 1:
                message = for_command(message, self._options)
                self._bar.write(
                    f"gpumatch: warning: frame {entry.matches.frame}: {message} (not reported "
                    "again)",
                    file=sys.stderr,
                )

    def close(self) -> None:
        self._bar.close()

    def summarise(self, output: Path) -> None:
        """Print the closing lines."""
        shell.warn(self._images.warning())
        if self._quiet:
            return
        seconds = time.monotonic() - self._began
        fresh = self.frames - self._resumed
        lines = {"output": output, "frames": self.frames, **self._results()}
        lines |= self._images.lines()
        for kind, count in self._warnings.items():
            if kind in WARNINGS:
                lines[WARNINGS[kind]] = count
        if self.skipped:
            lines["missing detections skipped"] = self.skipped
        if self._names:
            names = (f"cam{label} = {name}" for label, name in zip(self._rig, self._names))
            lines["cameras"] = ", ".join(names)
        lines["back end"] = ", ".join(sorted(self.backends)) or "none needed"
        lines["rate"] = f"{fresh / seconds:.4g} frames/s ({fresh} in {seconds:.2f} s)"
        print("\n".join(f"{name}: {value}" for name, value in lines.items()))

    def _results(self) -> dict[str, object]:
        shares = (
            f"cam{label} {used / max(rays, 1):.1%}"
            for label, used, rays in zip(self._rig, self._used, self._rays)
        )
        return {
            "matches": self._matches,
            "rays used": ", ".join(shares),
            "rays that miss the volume": f"{self._missing} of {self._rays.sum()}",
        }


class TrackProgress(Progress):
    """An entry's matches are a frame's tracked points, and its rays all of its particles."""

    counted = "tracked points"

    def __init__(self, *arguments: Any) -> None:
        self._particles = 0
        self._tracks = self._points = self._bridged = 0
        super().__init__(*arguments)

    def _count(self, entry: Entry) -> None:
        self.frames += 1
        self._matches += len(entry.matches)
        self._particles += int(entry.rays_per_camera.sum())

    def counting(self, blocks: Iterable[TrackBlock]) -> Iterator[TrackBlock]:
        """The finished tracks, on their way to the output."""
        for block in blocks:
            self._tracks = max(self._tracks, int(block.tracks.ids.max(initial=-1)) + 1)
            self._points += len(block.tracks)
            self._bridged += int(block.tracks.bridged.sum())
            yield block

    def _results(self) -> dict[str, object]:
        length = self._points / max(self._tracks, 1)
        share = (self._points - self._bridged) / max(self._particles, 1)
        return {
            "tracks": f"{self._tracks}, of {length:.1f} points on average",
            "points": f"{self._points}, of which {self._bridged} are bridged",
            "particles in tracks": f"{share:.1%} of {self._particles}",
        }
