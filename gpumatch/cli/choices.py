"""What a command finds out for itself before its first frame: a correction, a volume and a tolerance."""

import argparse
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..calibration import learn
from ..calibration.correction import Correction, from_json, to_json
from ..errors import GpumatchError, GpumatchWarning
from ..inspection import Inspection, examine
from ..rays import Rays
from . import inputs
from .calibrate import table_of


def own_backend(options: argparse.Namespace) -> tuple[str, int | None]:
    """The process that only reads and writes leaves the GPUs to its workers."""
    serves_others = options.mpi or (options.workers or 1) > 1 or getattr(options, "device", None)
    return "cpu" if serves_others else options.backend, options.threads


def choose_correction(frames: list[Rays], options: argparse.Namespace, cameras: Any) -> dict[str, Any]:
    learnt, survey, verdict = learn(frames, inputs.volume(options), options.min_cameras, *own_backend(options))
    inputs.tell(options, *table_of(learnt, survey, verdict, cameras))
    return {"correction": to_json(learnt)}


def correction_in(chosen: Mapping[str, Any], given: Correction | None) -> Correction | None:
    return from_json(chosen["correction"]) if "correction" in chosen else given


def look_at(frames: list[Rays], correction: Correction | None, options: argparse.Namespace) -> Inspection:
    frames = list(map(correction.apply, frames)) if correction else frames
    try:
        seen, faults = examine(frames, options.min_cameras, inputs.volume(options), *own_backend(options))
    except GpumatchError as error:
        raise GpumatchError(f"{error}. To go on regardless, give --volume and --tolerance") from error
    for note in faults if correction else seen.notes:
        warnings.warn(note, GpumatchWarning, stacklevel=2)
    return seen


def tolerance_of(seen: Inspection) -> float | dict[str, float]:
    differ = len(set(seen.tolerances.values())) > 1
    return {str(label): value for label, value in seen.tolerances.items()} if differ else seen.tolerance


def as_flags(chosen: Mapping[str, Any]) -> list[str]:
    flags = []
    if "volume" in chosen:
        flags += ["--volume", *(repr(bound).removesuffix(".0") for bound in np.ravel(chosen["volume"]).tolist())]
    if isinstance(tolerance := chosen.get("tolerance"), dict):
        flags += ["--tolerance", ",".join(f"{label}={value:g}" for label, value in tolerance.items())]
    elif tolerance:
        flags += ["--tolerance", f"{tolerance:g}"]
    return flags
