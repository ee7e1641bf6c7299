"""Volume self-calibration, after Wieneke (Exp. Fluids 45, 2008), but on rays.

A ray's *disparity* leads from its particle's triangulated position to the ray. Those of true
particles vary smoothly over a camera's view, and those of ghosts are spread evenly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..matching.settings import Speed
from ..rays import Rays
from ..volumes import Volume, bounds_of
from .agreement import out_of_step
from .fit_state import CalibrationFit
from .growth import grow_fit
from .model_selection import SelectedModel, select_model
from .sampled_frames import SampledFrames

NO_GAIN = (
    "a correction gains nothing on rays that it was not fitted to, so the rays are left as they are"
)
PAIRS = (
    "two cameras show only the error across their epipolar lines, so only that is corrected. An "
    "error along them moves particles in depth, and stays"
)
UNSEEN = (
    "camera {} sees none of the others' particles, so it is left as it is. Check its "
    "calibration, its frames' timing and its place in the list"
)
LATE = (
    "camera {} is off in a way that no calibration explains. Its frames may be out of step with "
    "the others'"
)


@dataclass(frozen=True, eq=False)
class SelfCalibration:
    """The correction's model, and the evidence for it."""

    fit: CalibrationFit
    model: SelectedModel
    warnings: list[str]

    @property
    def cloud_moved(self) -> float:
        """The median distance from a particle before the correction to its place after it."""
        moves = (self.model.after.points - self.model.before.points)[self.fit.trusted]
        return float(np.median(np.linalg.norm(moves, axis=1)))

    def rms_per_camera(self, vectors: Array) -> Array:
        """Each camera's RMS of (tuples, cameras, 2) vectors, over the particles.

        NaN for a camera that sees none.
        """
        counted = self.fit.rays_of_particles
        with np.errstate(invalid="ignore"):
            squares = (np.square(vectors).sum(axis=2) * counted).sum(axis=0)
            return np.sqrt(squares / counted.sum(axis=0))


def self_calibrate(
    frames: list[Rays],
    volume: ArrayLike | Volume | None,
    min_cameras: int | None,
    speed: Speed,
    fixed: Sequence[int] = (),
) -> SelfCalibration:
    """Learn how each camera's rays are off, from the particles in a few frames.

    The cameras whose labels are ``fixed`` are left as they are.
    """
    # 1. Find the region that the cameras share, and describe each ray in its camera's view of it.
    needed = min(min_cameras, 3) if min_cameras else min_cameras
    sample = SampledFrames(frames, needed, bounds_of(volume), speed)
    if strangers := set(fixed) - set(sample.rig.tolist()):
        raise ValueError(f"fixed names camera {min(strangers)}, but the cameras are {sample.rig}")

    # 2. Find a disparity peak in a small box. Then match, fit and widen, until the box is the
    # region.
    fit = grow_fit(sample)

    # 3. Keep as rich a correction as cross-validation bears out.
    model = select_model(fit, np.flatnonzero(np.isin(sample.rig, fixed)).tolist())
    if fixed or model.knocked is not None:  # the cloud lies elsewhere than in the search
        moves = (model.after.points - fit.triangulation.points)[fit.trusted]
        fit.box = fit.box + np.quantile(moves, [0.1, 0.9], axis=0).T

    # 4. Name the cameras that no correction helps.
    return SelfCalibration(fit, model, _warnings(fit, model))


def _warnings(fit: CalibrationFit, model: SelectedModel) -> list[str]:
    """What the correction cannot do."""
    labels = fit.sample.rig
    found = [UNSEEN.format(labels[column]) for column in fit.unseen_cameras]
    found += [LATE.format(labels[column]) for column in out_of_step(fit, model)]
    if np.median(model.after.freedom[fit.trusted]) < 2:
        found.append(PAIRS)
    return found
