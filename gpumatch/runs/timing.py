"""Settles each frame's time: from the user's list, from a rate, or from the files."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import warn
from ..io.paths import names_files
from ..io.recording import Recording
from ..io.time_lists import read_times
from ..progress import tell
from ..tracking.frame_times import FrameTimes, bursts_of
from ..tracking.track_options import TrackOptions
from .image_report import as_ranges

EVEN = 1e-6  # of a frame: times that are no further from the numbers are those


class Timing:
    """The times of a recording's selected frames, and the options that follow from them."""

    def __init__(
        self, recording: Recording, numbers: list[int], given: Any, options: TrackOptions
    ) -> None:
        if given is not None and options.fps:
            raise ValueError("give either times or fps, not both")
        self._recording = recording
        self._asked_burst = options.burst
        burst = options.burst or recording.pulses
        self.options = replace(options, burst=burst if burst > 1 else None)
        self._is_given = given is not None
        if given is not None:
            self.origin = f"from {given}" if names_files(given) else "as given"
            times = _given_times(given, recording.numbers, numbers)
        else:
            self.origin, times = _own_times(recording, numbers, options.fps)
        self._times = dict(zip(numbers, times.tolist()))

    def asked(self) -> dict[str, Any]:
        """What decides the times, beside the input's bytes."""
        asked = self.options.describe()
        if self._is_given:
            asked["times"] = f"{zlib.crc32(np.array(list(self._times.values())).tobytes()):08x}"
        return asked

    def settle(self, numbers: list[int]) -> tuple[FrameTimes, TrackOptions]:
        """Order these of the frames in time, and tell how."""
        options = self.options
        bursts = self._bursts(numbers, options.burst) if options.burst else None
        frames = FrameTimes.of(numbers, np.array([self._times[n] for n in numbers]), bursts)
        tell(f"times: {self.origin}")
        if frames.stride > 1:
            tell(f"the frames' numbers rise by {frames.stride}, and each of those is a frame")
        if options.burst:
            why = "" if self._asked_burst else ", as the files say; --burst 1 tracks across them"
            tell(f"bursts: {len(frames.runs)} of {options.burst} frames{why}")
            options = replace(options, min_length=min(options.min_length, options.burst))
        return frames, replace(options, frames_per_interval=frames.stride)

    def _bursts(self, numbers: list[int], length: int) -> list[int]:
        """Each frame's burst. They are counted in the whole recording, whatever is selected."""
        everything = self._recording.numbers
        if length == self._recording.pulses:
            bursts = [number // length for number in numbers]
        else:
            burst_of = dict(zip(everything, bursts_of(everything, length).tolist()))
            bursts = [burst_of[number] for number in numbers]
        _, places, sizes = np.unique(bursts, return_inverse=True, return_counts=True)
        if incomplete := [n for n, size in zip(numbers, sizes[places]) if size < length]:
            warn(
                f"frames {as_ranges(incomplete)} make no whole burst of {length}. Tracks are only "
                "made where at least min_length frames of a burst are there"
            )
        return bursts


def _own_times(recording: Recording, numbers: list[int], fps: float | None) -> tuple[str, Array]:
    """Where the times come from, and the times. A rate sets their scale, whatever the files say."""
    counted = np.array(numbers, float)
    kept = recording.stored_times()
    if kept is None:
        if fps:
            return f"the frames' numbers, at {fps:g} a second", counted / fps
        return "the frames' numbers, so velocities are per frame", counted
    times = np.array([kept.times[number] for number in numbers], float)
    _check_rising(times, numbers, kept.origin)
    if kept.in_seconds and not fps:
        return f"from {kept.origin}, so velocities are per second", times
    # The files tell which intervals are uneven, and the usual one is a frame.
    per_number = np.sort(np.diff(times) / np.diff(counted))
    if len(per_number):
        counted = counted[0] + (times - times[0]) / per_number[(len(per_number) - 1) // 2]
    if np.allclose(counted, numbers, rtol=0, atol=EVEN):
        counted = np.array(numbers, float)
    unit = f"at {fps:g} frames a second" if fps else "so velocities are per frame"
    return f"in the proportions of {kept.origin}, {unit}", counted / (fps or 1)


def _given_times(given: Any, everything: Sequence[int], selected: list[int]) -> Array:
    """The selected frames' times, from a list for all frames or for those, or from its file."""
    name = str(given) if names_files(given) else "times"
    if names_files(given):
        numbered, times = read_times(Path(given))
    else:
        numbered, times = None, checks.host_array("times", given).astype(float)
    if times.ndim != 1:
        raise ValueError(f"times must have one number for each frame, not the shape {times.shape}")
    if numbered is None and len(times) not in (len(everything), len(selected)):
        some = f", of which {len(selected)} are selected" if len(selected) < len(everything) else ""
        raise ValueError(
            f"{name} has {len(times)} times, but there are {len(everything)} frames{some}"
        )
    if numbered is None:
        numbered = list(everything) if len(times) == len(everything) else selected
    time_of = dict(zip(numbered, times.tolist()))
    if absent := [number for number in selected if number not in time_of]:
        raise ValueError(f"{name} has no time for frames {as_ranges(absent)}")
    times = np.array([time_of[number] for number in selected])
    _check_rising(times, selected, name)
    return times


def _check_rising(times: Array, numbers: list[int], name: str) -> None:
    if not (is_finite := np.abs(times) <= checks.LARGEST_LENGTH).all():
        raise ValueError(f"{name}: the time of frame {numbers[is_finite.argmin()]} is not finite")
    if not (rises := np.diff(times) > 0).all():
        at = int(rises.argmin())
        raise ValueError(
            f"{name}: the times must rise, but frame {numbers[at + 1]} has {times[at + 1]:.15g}, "
            f"and frame {numbers[at]} has {times[at]:.15g}"
        )
