"""What a command finds out for itself before its first frame: a correction, a volume and a
tolerance.
"""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..calibration.inspection import Inspection, inspect_frames
from ..calibration.self_calibration import self_calibrate
from ..correction import Correction, correction_from, from_json, to_json
from ..errors import GpumatchError
from ..rays import Rays
from . import inputs, shell
from .calibrate import table_of


def own_backend(options: argparse.Namespace) -> tuple[str, int | None]:
    """The process that only reads and writes leaves the GPUs to its workers."""
    serves_others = options.mpi or (options.workers or 1) > 1 or getattr(options, "device", None)
    return "cpu" if serves_others else options.backend, options.threads


def choose_correction(
    frames: list[Rays], options: argparse.Namespace, cameras: Any
) -> dict[str, Any]:
    """Self-calibrate, print the table, and return the correction as the journal keeps it."""
    result = self_calibrate(
        frames, inputs.volume(options), options.min_cameras, *own_backend(options)
    )
    shell.warn(*result.warnings)
    inputs.tell(options, *table_of(result, cameras))
    return {"correction": to_json(correction_from(result))}


def correction_in(chosen: Mapping[str, Any], given: Correction | None) -> Correction | None:
    """The one that the run has learnt, or else the one that was given."""
    return from_json(chosen["correction"]) if "correction" in chosen else given


def look_at(
    frames: list[Rays], correction: Correction | None, options: argparse.Namespace
) -> Inspection:
    """Inspect the corrected frames, and warn of what that shows."""
    frames = list(map(correction.apply, frames)) if correction else frames
    try:
        seen, faults = inspect_frames(
            frames, options.min_cameras, inputs.volume(options), *own_backend(options)
        )
    except GpumatchError as error:
        raise GpumatchError(
            f"{error}. To go on regardless, give --volume and --tolerance"
        ) from error
    shell.warn(*(faults if correction else seen.notes))
    return seen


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
    return flags
