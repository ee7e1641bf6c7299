"""An open input, whose frames are checked as they are read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..advice import SKIP_MISSING, Message
from ..errors import BadFile, BadRay
from ..rays import Rays, annotated, check_sizes, count_per_camera
from .recording import Recording, Rows, Wanted
from .watch import Watch


@dataclass(frozen=True)
class Source:
    """A recording, with the watch on its files and the options of reading it."""

    name: str  # for messages
    recording: Recording
    watch: Watch
    skip_missing: bool = False
    needs_sizes: bool = False
    experiment: Any = None  # that the input is, if it is one
    given_cameras: Sequence[str] = ()  # a checksum of each camera that no file describes

    def frames(self, wanted: Wanted) -> Iterator[Rays]:
        """The wanted frames, by rising number."""
        try:
            for rows in self.recording.frames(wanted):
                self.watch.check(self.recording.files_of(rows.frame))
                yield self._rays(rows)
        except Exception:
            self.watch.check()  # the likeliest cause of any nonsense
            raise

    def fingerprint(self) -> str:
        """A checksum of the input's bytes."""
        files = self.watch.checksums(self.recording.files)
        return " ".join([*files, *filter(None, [self.recording.variant]), *self.given_cameras])

    def _rays(self, rows: Rows) -> Rays:
        """Check a frame. A fault names its place in the file."""
        kept: slice | np.ndarray = slice(None)
        ids = rows.ids
        if np.isnan(rows.origins.min(initial=0)) or np.isnan(rows.directions.min(initial=0)):
            missing = np.isnan(rows.origins).any(axis=1) | np.isnan(rows.directions).any(axis=1)
            if not self.skip_missing:
                or_else = (
                    ", or its camera has no ray through that pixel"
                    if self.recording.cameras
                    else ""
                )
                cause = (
                    f"{rows.locate(int(missing.argmax()))}: a detection is missing, as a number "
                    f"is NaN or empty{or_else} (frame {rows.frame})."
                )
                raise BadFile(Message(cause, SKIP_MISSING))
            kept = np.flatnonzero(~missing)
            ids = count_per_camera(rows.cameras) if ids is None else ids
        try:
            rays = Rays(
                rows.origins[kept],
                rows.directions[kept],
                rows.cameras[kept],
                None if ids is None else ids[kept],
                None if rows.sizes is None else rows.sizes[kept],
                frame=rows.frame,
                rig=np.array(self.recording.rig, np.int64),
            )
            if self.needs_sizes and rays.sizes is not None:
                check_sizes(rays.sizes)
        except BadRay as error:
            row = int(np.arange(len(rows.cameras))[kept][error.row])
            raise BadFile(f"{rows.locate(row)}: {error.cause} (frame {rows.frame})") from None
        return annotated(rays, facing=rows.facing, skipped=len(rows.cameras) - len(rays))
