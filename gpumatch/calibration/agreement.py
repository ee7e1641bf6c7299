"""Which cameras agree, which are merely coarser, and which are off.

The *excess* of some cameras is the size of their disparities as they are, over the corrected ones.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ..checks import Array
from .adjustment import Adjustment
from .fit_state import CalibrationFit
from .model_selection import SelectedModel


@dataclass(frozen=True)
class AgreementParameters:
    """What it takes to name a camera. A sound rig should never have one named."""

    clear_excess: float = 1.5  # beyond what unequal noise and ghosts give
    # How many times the others' error must fall without a camera, for it to be named.
    off: float = 3
    least_error: float = 0.1  # of the noise's variance; the others' error is not known more finely
    unequal: float = 2.5  # the ratio of noise at which cameras clearly differ
    quantile: float = 0.8  # of the disparities; high, as a camera may be off in a part of its view
    least_squares: float = 0.01  # in units of the noise, for rays that fit exactly
    late_noise: float = 3  # times the finest camera's, for one to be suspected of lagging
    late_particles: int = 30  # the fewest to tell by
    alike_share: float = 0.6  # of neighbours whose disparities agree; noise gives a half
    alike_significance: float = 1.5  # over the root of their number: three standard deviations
    frames_apart: float = 10  # radii of the views, so that neighbours are of one frame


AGREEMENT = AgreementParameters()


class Fault(Enum):
    """What is wrong with a camera, in words that follow its name."""

    UNSEEN = "sees none of the others' particles"
    LATE = "is off as if its frames were out of step"
    BUMPED = "is off beside the others, as if it were bumped"


@dataclass(frozen=True, eq=False)
class Agreement:
    """Cameras are known by their places in the rig."""

    agreeing: list[int]
    suspects: dict[int, Fault]
    noise: Array  # per camera and axis, of the rays as they are
    gain: float  # by what factor self-calibration would lower the agreeing cameras' noise

    @property
    def scales(self) -> Array:
        """Each camera's tolerance over that of the finest ones.

        All are 1 unless some clearly differ.
        """
        noise = self.noise[self.agreeing]
        is_fine = noise < AGREEMENT.unequal * noise.min()
        scales = np.ones(len(self.noise))
        scales[self.agreeing] = np.where(is_fine, 1, noise / float(np.median(noise[is_fine])))
        return scales


def compare_cameras(fit: CalibrationFit, model: SelectedModel) -> Agreement:
    """Set aside the cameras that are unseen or late, and then each that alone spoils the rest."""
    needed = fit.sample.needed
    suspects = dict.fromkeys(fit.unseen_cameras, Fault.UNSEEN)
    suspects |= dict.fromkeys(out_of_step(fit, model), Fault.LATE)
    agreeing = [column for column in fit.columns if column not in suspects]
    if len(agreeing) < max(needed, 2):
        agreeing = list(fit.columns)

    excess = _excess(fit, agreeing)
    while len(agreeing) > max(needed, 3) and excess > AGREEMENT.clear_excess:
        without = {
            column: _excess(fit, [other for other in agreeing if other != column])
            for column in agreeing
        }
        worst = min(without, key=without.__getitem__)
        # The others' excess may be no more than noise, so it is the error beyond that which must
        # fall.
        others_error = max(without[worst] ** 2 - 1, AGREEMENT.least_error)
        if not excess**2 - 1 > AGREEMENT.off**2 * others_error:
            break
        suspects[worst] = Fault.BUMPED
        excess = without[worst]
        agreeing.remove(worst)

    noise = fit.noise
    # What a calibration lacks does not tell which camera is the finer.
    if excess > AGREEMENT.clear_excess:
        common = float(np.median(noise[agreeing])) * np.sqrt(excess**2 - 1)
        noise = np.hypot(noise, common)
    return Agreement(agreeing, suspects, noise, excess)


def _excess(fit: CalibrationFit, columns: list[int]) -> float:
    """Among these cameras alone."""
    others = [column for column in range(len(fit.noise)) if column not in columns]
    tuples = fit.tuples.take(fit.trusted).without(others)
    if not len(tuples):
        return np.inf
    sizes = (tuples.rows >= 0).sum(axis=1)
    adjustment = Adjustment(tuples.take(sizes >= min(3, sizes.max())), fit.sample.views)

    def typical_square(coefficients: Array) -> float:
        triangulation = adjustment.triangulate(coefficients, fit.noise)
        return np.quantile(triangulation.squares / triangulation.freedom, AGREEMENT.quantile)

    before = typical_square(0 * fit.coefficients)
    after = max(typical_square(fit.coefficients), AGREEMENT.least_squares)
    return float(np.sqrt(max(before / after, 1)))


def out_of_step(fit: CalibrationFit, model: SelectedModel) -> list[int]:
    """The cameras whose corrected disparities are both large and alike among neighbours, as a flow
    makes them.
    """
    from scipy.spatial import KDTree

    late = []
    finest = fit.noise[fit.columns].min()
    for column in fit.columns:
        rows = np.flatnonzero(fit.rays_of_particles[:, column])
        if (
            fit.noise[column] <= AGREEMENT.late_noise * finest
            or len(rows) <= AGREEMENT.late_particles
        ):
            continue
        times = fit.tuples.frames[rows] * AGREEMENT.frames_apart * fit.sample.radius
        events = np.column_stack([model.after.points[rows], times])
        _, nearest = KDTree(events).query(events, [2])
        disparities = model.after.disparities[rows, column]
        alike = np.einsum("ij,ij->i", disparities, disparities[nearest[:, 0]]) > 0
        if alike.mean() > AGREEMENT.alike_share + AGREEMENT.alike_significance / np.sqrt(len(rows)):
            late.append(column)
    return late
