"""What a command finds out for itself before its first frame: a correction, a volume and a
tolerance.
"""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..calibration.inspection import Inspection, inspect_frames
from ..calibration.sampling import sample_recording
from ..calibration.self_calibration import self_calibrate
from ..cameras.camera import Camera
from ..correction import (
    Correction,
    correction_from,
    far_moved_warning,
    fingerprint,
    from_json,
    to_json,
)
from ..devices import cards
from ..errors import GpumatchError
from ..io.source import Source
from ..matching.settings import Speed
from ..rays import Rays
from . import inputs, shell
from .calibrate import table_of


def own_speed(options: argparse.Namespace) -> Speed:
    """The process that only reads and writes leaves the GPUs to its workers."""
    if options.mpi or (options.workers or 1) > 1:
        return Speed("cpu", options.threads)
    if options.device is not None and options.backend in ("auto", "cuda"):
        cards.move_to(options.device)
    return Speed(options.backend, options.threads, options.device)


def find_out(
    source: Source,
    numbers: Sequence[int],
    options: argparse.Namespace,
    given: Correction | None,
    wanted: Sequence[str],
) -> tuple[dict[str, Any], Inspection | None]:
    """The correction and the volume, as the journal keeps them, where the options leave them open.

    ``wanted`` names what the command needs of ``volume`` and ``tolerance``. If it needs either,
    the inspection that has found them is returned too.
    """
    if not (wanted or options.calibrate):
        return {}, None
    frames = sample_recording(source.frames, numbers)
    result = None
    if options.calibrate:
        volume = None if options.whole_view else inputs.volume(options)
        result = self_calibrate(frames, volume, options.min_cameras, own_speed(options))
    chosen: dict[str, Any] = {}
    seen = None
    if wanted:
        seen = _inspect(frames, correction_from(result) if result else given, options, wanted)
    if seen and "volume" in wanted:
        chosen["volume"] = seen.volume.tolist()

    if result:
        shell.warn(*result.warnings)
        inputs.tell(options, *table_of(result, source.recording.cameras))
        chosen["correction"] = to_json(correction_from(result))
    return chosen, seen


def _inspect(
    frames: list[Rays],
    correction: Correction | None,
    options: argparse.Namespace,
    wanted: Sequence[str],
) -> Inspection:
    """Inspect the corrected frames, and warn of what that shows."""
    if correction:
        frames = list(map(correction.apply, frames))
    try:
        seen, faults = inspect_frames(
            frames, options.min_cameras, inputs.volume(options), own_speed(options)
        )
    except GpumatchError as error:
        flags = " and ".join(f"--{name}" for name in wanted)
        raise GpumatchError(
            f"{str(error).rstrip('.')}. To go on regardless, give {flags}"
        ) from error
    shell.warn(*(faults if correction else seen.notes))
    return seen


def correction_in(
    chosen: Mapping[str, Any], given: Correction | None, cameras: Sequence[Camera]
) -> Correction | None:
    """The one that the run has learnt, or else the one that was given.

    A large one gets a warning.
    """
    correction = from_json(chosen["correction"]) if "correction" in chosen else given
    if correction:
        shell.warn(far_moved_warning(correction, cameras))
    return correction


def asked_correction(options: argparse.Namespace, given: Correction | None) -> dict[str, str]:
    """What the journal keeps of the options that decide the correction."""
    if given:
        return {"correction": fingerprint(given)}
    if options.calibrate:
        return {"correction": "learnt in the whole view" if options.whole_view else "learnt"}
    return {}


def tolerance_of(seen: Inspection) -> float | dict[str, float]:
    """One, or each camera's if they differ, as the journal keeps it."""
    differ = len(set(seen.tolerances.values())) > 1
    return (
        {str(label): value for label, value in seen.tolerances.items()}
        if differ
        else seen.tolerance
    )


def as_flags(chosen: Mapping[str, Any]) -> list[str]:
    """The words that would give what was chosen."""
    flags = []
    if "volume" in chosen:
        flags += [
            "--volume",
            *(repr(bound).removesuffix(".0") for bound in np.ravel(chosen["volume"]).tolist()),
        ]
    if isinstance(tolerance := chosen.get("tolerance"), dict):
        flags += [
            "--tolerance",
            ",".join(f"{label}={value:g}" for label, value in tolerance.items()),
        ]
    elif tolerance:
        flags += ["--tolerance", f"{tolerance:g}"]
    if "volume" in chosen and "correction" in chosen:
        flags.append("--whole-view")
    return flags
