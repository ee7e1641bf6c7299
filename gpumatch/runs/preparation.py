"""What a run finds out before its first frame: a correction, a volume and a tolerance."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..advice import Message
from ..calibration.growth import carried_over, grow_fit
from ..calibration.inspection import Inspection, inspect_fit
from ..calibration.sampled_frames import SampledFrames
from ..calibration.sampling import sample_recording
from ..calibration.self_calibration import NO_GAIN, SelfCalibration, self_calibrate
from ..cameras.camera import Camera
from ..correction import (
    Correction,
    check_correction,
    correction_from,
    far_moved_warning,
    fingerprint,
    from_json,
    pixels_per_length,
    to_json,
)
from ..devices import cards
from ..errors import GpumatchError, warn
from ..io.source import Source
from ..matching.settings import Speed
from ..progress import tell
from ..rays import Rays
from ..volumes import Volume, bounds_of

# What a run has learnt, as its journal keeps it: any of correction, volume, tolerance, widest, otf.
Learnt = dict[str, Any]

# For checking the other options before these are found.
STAND_INS: Learnt = {"volume": [[0, 1]] * 3, "tolerance": 1.0}


@dataclass(frozen=True)
class Geometry:
    """What the user has said of the cameras and the volume."""

    volume: Volume | None
    correction: Correction | None
    calibrate: bool
    whole_view: bool
    min_cameras: int | None

    def __post_init__(self) -> None:
        check_correction(self.correction)
        if self.correction and self.calibrate:
            raise ValueError("give either correction or calibrate, not both")

    def asked(self) -> dict[str, str]:
        """What the journal keeps of the options that decide the correction."""
        if self.correction:
            return {"correction": fingerprint(self.correction)}
        if self.calibrate:
            return {"correction": "learnt in the whole view" if self.whole_view else "learnt"}
        return {}

    def correction_in(self, learnt: Learnt) -> Correction | None:
        """The correction that the run has learnt, or else the one that was given."""
        return from_json(learnt["correction"]) if "correction" in learnt else self.correction

    def announce(self, learnt: Learnt, cameras: Sequence[Camera]) -> None:
        """Tell what was found, as flags, and warn of a correction that is suspiciously large."""
        if flags := as_flags(learnt):
            tell(f"found from the data: {' '.join(flags)}")
        if correction := self.correction_in(learnt):
            warn(far_moved_warning(correction, cameras))


def own_speed(speed: Speed, executor: Executor | None) -> Speed:
    """Where this process prepares. If it has workers, it leaves the GPUs to them."""
    if executor:
        return Speed("cpu", speed.threads)
    if speed.device is not None and speed.backend in ("auto", "cuda"):
        cards.move_to(speed.device)
    return speed


def find_out(
    source: Source, numbers: Sequence[int], geometry: Geometry, speed: Speed, wanted: Sequence[str]
) -> tuple[Learnt, Inspection | None]:
    """Learn the correction and the volume, where the user has left them open.

    ``wanted`` names what the run needs of ``volume`` and ``tolerance``. If it needs either, the
    inspection that has found them is returned too.
    """
    if not (wanted or geometry.calibrate):
        return {}, None
    frames = sample_recording(source.frames, numbers, source.recording.affordable_frames())
    learnt: Learnt = {}
    result = None
    if geometry.calibrate:
        volume = None if geometry.whole_view else geometry.volume
        result = self_calibrate(frames, volume, geometry.min_cameras, speed)
    seen = _inspect(frames, result, geometry, speed, wanted) if wanted else None
    if seen and "volume" in wanted:
        learnt["volume"] = seen.volume.tolist()
    if result:
        warn(*result.warnings)
        tell(*table_of(result, source.recording.cameras))
        learnt["correction"] = to_json(correction_from(result))
    return learnt, seen


def _inspect(
    frames: list[Rays],
    result: SelfCalibration | None,
    geometry: Geometry,
    speed: Speed,
    wanted: Sequence[str],
) -> Inspection:
    """Inspect the corrected frames, and warn of what that shows."""
    correction = correction_from(result) if result else geometry.correction
    if correction:
        frames = list(map(correction.apply, frames))
    box = bounds_of(geometry.volume)
    try:
        sample = SampledFrames(frames, geometry.min_cameras, box, speed)
        fit = carried_over(result.fit, sample) if result else grow_fit(sample)
        seen, faults = inspect_fit(fit, frames, box)
    except GpumatchError as error:
        flags = " and ".join(f"--{name}" for name in wanted)
        stop = "" if str(error).endswith(".") else "."
        raise GpumatchError(
            Message(str(error), f"{stop} To go on regardless, give {flags}")
        ) from error
    warn(*(faults if correction else seen.notes))
    return seen


def tolerance_of(seen: Inspection) -> float | dict[str, float]:
    """The proposed tolerance, or each camera's if they differ, as the journal keeps it."""
    if len(set(seen.tolerances.values())) == 1:
        return seen.tolerance
    return {str(label): value for label, value in seen.tolerances.items()}


def as_flags(learnt: Mapping[str, Any]) -> list[str]:
    """The words that would give what was learnt."""
    flags = []
    if "volume" in learnt:
        bounds = np.ravel(learnt["volume"]).tolist()
        flags += ["--volume", *(repr(bound).removesuffix(".0") for bound in bounds)]
    if isinstance(tolerance := learnt.get("tolerance") or learnt.get("widest"), dict):
        pairs = (f"{label}={value:g}" for label, value in tolerance.items())
        flags += ["--tolerance", ",".join(pairs)]
    elif tolerance:
        flags += ["--tolerance", f"{tolerance:g}"]
    if "volume" in learnt and "correction" in learnt:
        flags.append("--whole-view")
    return flags


def table_of(result: SelfCalibration, cameras: Sequence[Camera]) -> list[str]:
    """Each camera's RMS disparities and movement, also in pixels if the cameras are known."""
    correction = correction_from(result)
    sample = result.fit.sample
    scales = pixels_per_length(correction, cameras) if cameras else np.full(len(sample.rig), np.nan)
    lines = [
        f"self-calibration, from {result.fit.trusted.sum()} particles in {len(sample.frames)} "
        "frames:"
    ]
    lines.append(_row("camera", ["disparity before", "after", "rays moved"]))
    for place, label in enumerate(correction.cameras):
        lengths = [correction.before[place], correction.after[place], correction.moved[place]]
        lines.append(_row(label, [_length_and_pixels(length, scales[place]) for length in lengths]))
    if NO_GAIN in correction.notes:
        lines.append(NO_GAIN)
        return lines
    if result.model.knocked is not None:
        label = correction.cameras[result.model.knocked]
        lines.append(f"camera {label} alone explains the disparities; the others keep the frame")
    moved = _length_and_pixels(result.cloud_moved, float(np.fmax.reduce(scales)))
    lines.append(f"the cloud moves by {moved}")
    return lines


def _row(title: object, cells: list[str]) -> str:
    return f"{title:>8}" + "".join(f"{cell:>22}" for cell in cells)


def _length_and_pixels(length: float, scale: float) -> str:
    pixels = length * scale
    return f"{length:.3g} ({pixels:.2f} px)" if np.isfinite(pixels) else f"{length:.3g}"
