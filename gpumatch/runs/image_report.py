"""What the frames of a run on images have shown: their ghosts, and their cameras' shifts."""

from collections.abc import Sequence

import numpy as np

from ..checks import Array
from ..matching.diagnostics import FrameDiagnostics
from ..reconstruction.ipr.ghosts import GHOST

MOST_RANGES = 12  # of frames in a warning


class ImageReport:
    """Sums over the frames, in flat memory but for the numbers of the doubtful ones."""

    def __init__(self) -> None:
        self._frames = 0
        self._judged = 0  # frames whose ghosts are estimated; tracks need no estimate
        self._ghost_sum = 0.0
        self._most_ghosts = 0.0
        self._doubtful: list[int] = []
        self._shifted_frames = 0
        self._largest_shifts: Array | float = 0

    def add(self, frame: int, diagnostics: FrameDiagnostics) -> None:
        self._frames += diagnostics.shifts is not None
        if diagnostics.ghosts is not None:
            self._judged += 1
            self._ghost_sum += diagnostics.ghosts
            self._most_ghosts = max(self._most_ghosts, diagnostics.ghosts)
            if diagnostics.ghosts > GHOST.too_many:
                self._doubtful.append(frame)
        if diagnostics.shifts is not None and diagnostics.shifts.any():
            self._shifted_frames += 1
            self._largest_shifts = np.maximum(self._largest_shifts, np.hypot(*diagnostics.shifts.T))

    def warning(self) -> str | None:
        """Names the frames with many ghosts, if there are more than the one that was reported."""
        if len(self._doubtful) < 2:
            return None
        frames = as_ranges(self._doubtful)
        return f"over {GHOST.too_many:.0%} of the particles may be ghosts in frames {frames}"

    def lines(self) -> dict[str, str]:
        """For the summary."""
        if not self._frames:
            return {}

        shifts = "none"
        if self._shifted_frames:
            each = ", ".join(
                f"cam{label} {size:.2f}"
                for label, size in enumerate(np.ravel(self._largest_shifts))
            )
            shifts = f"in {self._shifted_frames} of {self._frames} frames, up to {each} px"
        lines = {}
        if self._judged:
            mean = self._ghost_sum / self._judged
            lines["ghosts, estimated"] = (
                f"{mean:.1%}, and {self._most_ghosts:.1%} in the worst frame"
            )
        return lines | {"camera shifts": shifts}


def seen_by_line(shares: Sequence[float]) -> dict[str, str]:
    """For the summary: the shares of the particles that 0, 1, ... cameras see."""
    most_first = reversed(list(enumerate(shares)))
    told = [f"{share:.0%} by {count}" for count, share in most_first if round(100 * share)]
    return {"cameras that surely see the particles": ", ".join(told)} if told else {}


def as_ranges(numbers: Sequence[int]) -> str:
    """Such as "1 to 4, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    unnamed = sum(map(len, runs[MOST_RANGES:]))
    return ", ".join(texts[:MOST_RANGES]) + (f" and {unnamed} more" if unnamed else "")
