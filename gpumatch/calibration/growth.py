"""From a seed to the whole volume: match, fit, widen the box, and bring in the other cameras."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..advice import MIN_CAMERAS, Message
from ..checks import Array
from ..errors import GpumatchError, TooManyCandidates
from .fit_state import FIT, NOT_FOUND, CalibrationFit, NothingFound
from .occupied_box import occupied_box
from .sampled_frames import SampledFrames
from .seeds import Seed, box_about, find_seeds
from .shifts import find_shift


@dataclass(frozen=True)
class GrowthParameters:
    """How fast a box grows, and when its particles are believed."""

    most_seeds: int = 4  # that are grown in vain; each costs seconds
    growth: float = 1.7  # of the box's side; a fit holds about so far beyond its own box
    growth_in_a_crowd: float = 1.3  # since ghosts would hold on to a wrong guess beyond the box
    growth_past_the_views: float = 10  # a box as wide as the views only has depth left to gain
    steady: float = 0.55  # times the noise: a change of the disparities that is enough on the way
    finally_steady: float = 0.3  # the same for the last box
    suspect_noise: float = 1.3  # a camera's in a seed, over that of the next
    # Of its disparity peak's spread, which holds the others' noise too.
    newcomers_noise: float = 0.7

    significance: float = 3  # standard deviations by which matches must outnumber chance
    overwhelming: float = 10  # matches per chance match, which proves too few to hold any out
    fewest_matches: int = 4  # beyond that


GROWTH = GrowthParameters()


def grow_fit(sample: SampledFrames) -> CalibrationFit:
    """Fit all cameras that see the same particles as others, in the box that holds the
    particles.
    """
    fit = CalibrationFit(sample)
    comparison = None
    while len(fit.unseen_cameras) >= min(sample.needed, 3):
        grown = _grow_a_true_seed(fit)
        if grown is None:
            break
        fit, comparison = grown
    if comparison is None:
        raise GpumatchError(_why_nothing_is_found(sample))
    fit.box = occupied_box(*comparison, fit.box, float(fit.tolerances.max()))
    fit.match_and_fit(fit.box)
    fit.converge(fit.box, GROWTH.finally_steady, is_final=True)
    return fit


def carried_over(fit: CalibrationFit, sample: SampledFrames) -> CalibrationFit:
    """The fit of a sample whose rays an earlier fit has corrected, which needs no seed."""
    carried = CalibrationFit(sample)
    carried.columns = [column for column in fit.columns if column in sample.filled]
    carried.noise = fit.noise.copy()
    carried.size = min(fit.size, sample.needed)
    carried.box = fit.box.clip(*np.hsplit(sample.region.box, 2))
    if not np.diff(carried.box).all():
        raise GpumatchError("the particles that self-calibration has found lie outside the volume")
    carried.match_and_fit(carried.box, is_final=True)
    return carried


def _why_nothing_is_found(sample: SampledFrames) -> str:
    """The error, with the advice that suits the rig."""
    if sample.region.endless:
        return (
            "the cameras' views overlap at every depth, and no particles were found in so deep a "
            "space: give a volume (--volume)"
        )
    if len(sample.rig) > 2 and sample.needed > 2:
        return Message(NOT_FOUND, MIN_CAMERAS)
    return NOT_FOUND


def _grow_a_true_seed(
    fit: CalibrationFit,
) -> tuple[CalibrationFit, tuple[list[Array], list[Array]]] | None:
    """A fit with more cameras, and its points beside those of the control.

    None if no seed holds.
    """
    for seed in itertools.islice(find_seeds(fit.sample, fit.unseen_cameras), GROWTH.most_seeds):
        with suppress(NothingFound, TooManyCandidates):
            grown = _grow(fit, seed)
            real, chance = grown.points_and_control()
            if _beats_chance(grown, np.vstack(real), len(np.vstack(chance))):
                return grown, (real, chance)
    return None


def _beats_chance(fit: CalibrationFit, points: Array, by_chance: int) -> bool:
    """Whether the places that were held out have clearly more matches than chance gives."""
    if len(points) >= GROWTH.overwhelming * by_chance + GROWTH.fewest_matches:
        return True
    expected = by_chance / FIT.held_out_parts
    needed = expected + GROWTH.significance * np.sqrt(expected) + 1
    return bool(fit.is_held_out(points).sum() > needed)


def _grow(earlier: CalibrationFit, seed: Seed) -> CalibrationFit:
    """A new fit, in which the seed's group of cameras stands beside the earlier groups."""
    fit = earlier.copy()
    fit.columns = list(seed.columns)
    fit.size = min(fit.size, len(seed.columns))
    fit.coefficients[fit.columns, :, 0] = seed.shifts
    fit.noise[fit.columns if earlier.columns else slice(None)] = seed.noise
    # Those are sparse, so they bear a wide tolerance while the fit is poor.
    fit.brightest = seed.brightest

    fit.converge(seed.box, GROWTH.steady)
    if _drop_a_suspect_camera(fit):
        fit.converge(seed.box, GROWTH.steady)
    box = _widen(fit, seed.box, earlier.columns)
    fit.box = fit.sample.region.box if earlier.columns else box
    if fit.brightest:
        fit.brightest = None
        fit.match_and_fit(fit.box)
        while _add_cameras(fit, earlier.columns):
            fit.match_and_fit(fit.box)

    fit.coefficients[earlier.columns] = earlier.coefficients[earlier.columns]
    fit.columns = sorted(earlier.columns + fit.columns)
    return fit


def _widen(fit: CalibrationFit, box: Array, taken: Sequence[int]) -> Array:
    """Add cameras and widen the box in turns. Returns the widest box that could be searched."""
    region = fit.sample.region.box
    centre = box.mean(axis=1)
    half = np.diff(box).max() / 2
    while True:
        if not _add_cameras(fit, taken):
            if (box == region).all():
                return box
            half *= _growth_factor(fit, half)
        wider = box_about(centre, half, region)
        try:
            fit.converge(wider, GROWTH.steady)
        except TooManyCandidates:
            return box
        box = wider


def _growth_factor(fit: CalibrationFit, half: float) -> float:
    """The factor by which a box with this half side may grow."""
    if half > 2 * fit.sample.radius:
        return GROWTH.growth_past_the_views
    return GROWTH.growth_in_a_crowd if fit.crowded else GROWTH.growth


def _drop_a_suspect_camera(fit: CalibrationFit) -> bool:
    """Drop a camera that is much noisier than the rest, and tell whether one was dropped.

    In a slow flow, one camera's stray rays can make a peak with three that agree.

    It then only looks noisy.

    Such a camera must find its way back through ``find_shift``.
    """
    *others, noisiest = sorted(fit.columns, key=lambda column: fit.noise[column])
    if len(others) < 3 or fit.noise[noisiest] < GROWTH.suspect_noise * fit.noise[others[-1]]:
        return False
    fit.columns.remove(noisiest)
    fit.coefficients[noisiest] = 0
    return True


def _add_cameras(fit: CalibrationFit, taken: Sequence[int]) -> bool:
    """Bring in those whose rays make a disparity peak with the particles. Tells whether any did."""
    before = len(fit.columns)
    for column in fit.unseen_cameras:
        if column in taken:
            continue
        trusted = fit.trusted
        peak = find_shift(
            fit.sample, column, fit.triangulation.points[trusted], fit.tuples.frames[trusted]
        )
        if peak:
            fit.coefficients[column, :, 0] = -peak.centre
            fit.noise[column] = max(
                GROWTH.newcomers_noise * peak.spread, fit.noise[fit.columns].min()
            )
            fit.columns.append(column)
    return len(fit.columns) > before
