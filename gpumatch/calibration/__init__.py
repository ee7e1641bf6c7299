"""Mends a calibration from the particles themselves, after Wieneke (Exp. Fluids 45, 2008), but on rays."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..errors import GpumatchWarning
from ..rays import Rays
from ..survey.growth import Survey
from ..survey.sample import Frames, sample
from ..survey.scene import Scene, box_of
from ..survey.verdict import Verdict, judge, out_of_step, rms
from ..volumes import Volume
from .correction import Correction

NO_GAIN = "a correction gains nothing on rays that it was not fitted to, so the rays are left as they are"
PAIRS = (
    "two cameras show only the error across their epipolar lines, so only that is mended. An error along them moves "
    "particles in depth, and stays"
)
UNSEEN = (
    "camera {} sees none of the others' particles, so it is left as it is. Check its calibration, "
    "its frames' timing and its place in the list"
)
LATE = "camera {} is off in a way that no calibration explains. Its frames may be out of step with the others'"


def calibrate(
    frames: Frames,
    volume: ArrayLike | Volume | None = None,
    *,
    min_cameras: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Correction:
    """Learn a correction from one ``Rays``, several, or a path. A long recording is sampled across its length.

    ``volume`` bounds the search, and ``min_cameras`` is the fewest that see a particle. If the particles cannot be
    found, this raises ``GpumatchError``. If nothing is gained, the correction changes nothing, and its notes say so.
    """
    return learn(sample(frames, volume), volume, min_cameras, backend, threads)[0]


def learn(
    frames: list[Rays], volume: ArrayLike | Volume | None, min_cameras: int | None, backend: str, threads: int | None
) -> tuple[Correction, Survey, Verdict]:
    scene = Scene(frames, min_cameras and min(min_cameras, 3), box_of(volume), backend, threads)
    verdict = judge(survey := Survey(scene))
    notes = [UNSEEN.format(scene.rig[column]) for column in scene.filled if column not in survey.columns]
    notes += [LATE.format(scene.rig[column]) for column in out_of_step(survey, verdict)]
    notes += [PAIRS] * bool(np.median(verdict.after.freedom[verdict.trusted]) < 2)
    for note in notes:
        warnings.warn(note, GpumatchWarning, stacklevel=3)
    counted = survey.problem.present & verdict.trusted[:, None]
    sizes = (verdict.before.residuals, verdict.after.residuals, survey.problem.movements(verdict.coefficients))
    before, after, moved = (rms(each, counted) for each in sizes)
    notes += [NO_GAIN] * (verdict.order == "none")
    correction = Correction(scene.rig, before, after, moved, tuple(notes), tuple(scene.views), verdict.coefficients)
    return correction, survey, verdict
