"""The verbs that look at a few frames: ``calibrate`` and ``inspect``."""

import os
from collections.abc import Iterable, Sequence

from numpy.typing import ArrayLike

from . import checks
from .calibration.inspection import Inspection, inspect_frames
from .calibration.sampling import sample_recording, sample_stream
from .calibration.self_calibration import self_calibrate
from .cameras.camera import Camera
from .correction import Correction, correction_from, far_moved_warning
from .errors import warn
from .io.opening import open_source
from .io.paths import Paths
from .matching.settings import Speed
from .rays import Rays
from .volumes import Volume

Frames = Rays | Iterable[Rays] | Paths


def calibrate(
    frames: Frames,
    volume: ArrayLike | Volume | None = None,
    *,
    min_cameras: int | None = None,
    fixed: Sequence[int] = (),
    backend: str = "auto",
    threads: int | None = None,
) -> Correction:
    """Learn a correction from one ``Rays``, several, or a path.

    A long recording is sampled across its length.

    ``volume`` bounds the search, and ``min_cameras`` is the fewest that see a particle. If the
    particles cannot be found, this raises ``GpumatchError``. If nothing is gained, the correction
    changes nothing, and its notes say so. The cameras whose labels are ``fixed`` are trusted, and
    the others are brought to them.
    """
    labels = [checks.whole("fixed", each, 0) for each in fixed]
    sample, cameras = _sample(frames, volume)
    result = self_calibrate(sample, volume, min_cameras, Speed(backend, threads), labels)
    correction = correction_from(result)
    warn(*result.warnings, far_moved_warning(correction, cameras))
    return correction


def inspect(
    rays: Frames,
    *,
    min_cameras: int | None = None,
    volume: ArrayLike | Volume | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Inspection:
    """Inspect one frame, or a sample from across several or a path.

    ``volume`` is kept if it is given.

    A camera that is off is named in a warning. Data that would give only ghosts raises
    ``GpumatchError``.
    """
    sample, _ = _sample(rays, volume)
    inspection, faults = inspect_frames(sample, min_cameras, volume, Speed(backend, threads))
    warn(*faults)
    return inspection


def _sample(
    given: Frames, volume: ArrayLike | Volume | None
) -> tuple[list[Rays], Sequence[Camera]]:
    """A few frames from whatever the user has given, and their cameras if those are known."""
    if isinstance(given, Rays):
        return [given], ()
    if isinstance(given, str | os.PathLike):
        given = [given]
    if not isinstance(given, Iterable):
        raise TypeError(f"frames must be a Rays, several, or a path, not a {type(given).__name__}")
    if isinstance(given, Sequence):
        paths = [each for each in given if isinstance(each, str | os.PathLike)]
        if paths:
            source = open_source(paths, volume=volume)
            return sample_recording(
                source.frames, source.recording.numbers
            ), source.recording.cameras
    return sample_stream(given), ()
