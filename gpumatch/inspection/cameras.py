"""Which cameras agree, which are merely coarser, and which are off."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..survey.fit import Problem
from ..survey.growth import Survey
from ..survey.verdict import Verdict, out_of_step

OFF = 3  # how many times the others' noise must fall without a camera, for it to be named
UNEQUAL = 2.5  # the ratio of noise at which cameras clearly differ


@dataclass(frozen=True, eq=False)
class Agreement:
    """Cameras are known by their places in the rig."""

    agreeing: list[int]
    suspects: dict[int, str]  # and what is wrong with each
    noise: Array  # per camera and axis, of the rays as they are
    gain: float  # by what factor self-calibration would lower the agreeing cameras' noise

    @property
    def scales(self) -> Array:
        """Each camera's tolerance over that of the finest ones. All are 1 unless some clearly differ."""
        noise = self.noise[self.agreeing]
        fine = float(np.median(noise[noise < UNEQUAL * noise.min()]))
        scales = np.ones(len(self.noise))
        scales[self.agreeing] = np.where(noise < UNEQUAL * noise.min(), 1, noise / fine)
        return scales


def compare_cameras(survey: Survey, verdict: Verdict) -> Agreement:
    scene = survey.scene
    suspects = {column: "sees none of the others' particles" for column in scene.filled if column not in survey.columns}
    suspects |= dict.fromkeys(out_of_step(survey, verdict), "is off as if its frames were out of step")
    agreeing = [column for column in survey.columns if column not in suspects]
    if len(agreeing) < max(scene.needed, 2):
        agreeing = list(survey.columns)
    excess = _excess(survey, agreeing)
    while len(agreeing) > max(scene.needed, 3):
        without = {column: _excess(survey, [each for each in agreeing if each != column]) for column in agreeing}
        worst = min(without, key=without.__getitem__)
        # The others' excess may be no more than noise, so it is the excess beyond that which must fall.
        if not (excess > 1.5 and excess**2 - 1 > OFF**2 * max(without[worst] ** 2 - 1, 0.1)):
            break
        suspects[worst] = "is off beside the others, as if it were bumped"
        excess = without[worst]
        agreeing.remove(worst)
    noise = survey.noise
    if excess > 1.5:  # what a calibration lacks does not tell which camera is the finer
        common = float(np.median(noise[agreeing])) * np.sqrt(excess**2 - 1)
        noise = np.hypot(noise, common)
    return Agreement(agreeing, suspects, noise, excess)


def _excess(survey: Survey, columns: list[int]) -> float:
    """The uncorrected residuals among these cameras, over the corrected ones."""
    tuples = survey.tuples.take(survey.trusted).without([c for c in range(len(survey.noise)) if c not in columns])
    sizes = (tuples.rows >= 0).sum(axis=1)
    if not len(tuples):
        return np.inf
    problem = Problem(tuples.take(sizes >= min(3, sizes.max())), survey.scene.views)
    before, after = (problem.solve(factor * survey.coefficients, survey.noise) for factor in (0, 1))
    ratio = np.quantile(before.squares / before.freedom, 0.8) / max(
        np.quantile(after.squares / after.freedom, 0.8), 0.01
    )
    return max(1.0, float(np.sqrt(ratio)))
