"""What every reader of rays provides."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..cameras.camera import Camera
from ..checks import Array

Wanted = Callable[[int], bool]


def between(start: int | None, stop: int | None) -> Wanted:
    """The numbers from ``start`` up to but not including ``stop``."""
    return lambda number: (start is None or number >= start) and (stop is None or number < stop)


@dataclass(frozen=True, eq=False)
class Rows:
    """A frame as one file has it, not yet checked. A missing detection holds NaN."""

    frame: int
    origins: Array
    directions: Array
    cameras: Array
    ids: Array | None
    sizes: Array | None
    locate: Callable[[int], str]  # a row's file, and its place there
    facing: bool = False  # whether each ray starts at its camera, and points into the scene


class StoredTimes(NamedTuple):
    """The times that a recording's files keep."""

    times: Mapping[int, float]  # by the frame's number
    origin: str  # such as "the cine's time stamps"
    in_seconds: bool = True  # or else their unit is unknown


class Recording:
    """Frames of rays in one or more files."""

    numbers: Sequence[int]  # of the frames, rising
    rig: Sequence[int]  # the labels of all cameras
    files: Sequence[Path]  # all that is read
    camera_names: Sequence[str] = ()  # by label, if the file names its cameras
    cameras: Sequence[Camera] = ()  # in the order of the rig, if the rays come from pixels
    taken: Sequence[str] = ()  # what was chosen in an experiment's folder, to tell the user
    numbered = True  # False if the file does not say which frames it holds
    pulses = 1  # frames of a burst, where the files tell. Its first has a multiple as its number.
    remarks: Sequence[str] = ()  # to warn of
    # What decides the frames beside the files' bytes, so that no run mixes two readings.
    variant: str | None = None

    def frames(self, wanted: Wanted) -> Iterator[Rows]:
        """The wanted ones, by rising number."""
        raise NotImplementedError

    def affordable_frames(self) -> int:
        """How many frames may be read just to look at them."""
        return len(self.numbers)

    def files_of(self, number: int) -> Sequence[Path]:
        """The files that reading this frame opens."""
        return self.files

    def stored_times(self) -> StoredTimes | None:
        """The frames' times, if the files keep any."""
        return None

    def forget(self) -> None:
        """Drop whatever was kept to spare a second reading."""
