"""Tells when a reconstruction's particles may be ghosts, by matching its first peaks beside a
control.
"""

from dataclasses import dataclass

import numpy as np

from ..advice import CALIBRATE, CROP_ORIGIN, WRONG_IMAGES
from ..checks import Array
from ..errors import TooManyCandidates
from ..matching.chance import control_displacement, displaced
from ..matching.diagnostics import Diagnostic, FrameDiagnostics
from ..rays import columns_of, rays_per_camera
from .ipr import Ipr
from .preprocessing import inversion_warning


@dataclass(frozen=True)
class GhostParameters:
    """What the peaks must show for the result to be believed."""

    too_many: float = 0.05  # the estimated share that earns a warning
    few_particles: float = 0.01  # of a camera's peaks
    clear_peak: float = 2  # times the threshold; noise gives none so high
    few_clear: float = 0.02  # of the peaks
    # The share of the first peaks that is gone, beyond which all is well.
    well_explained: float = 0.9
    fewest_peaks: int = 10  # of a camera, to tell anything
    tolerance: float = 0.8  # px
    close: float = 0.45  # px RMS, within which true matches lie unless the calibration is off
    fewest_true: float = 0.02  # the share of a camera's peaks that must meet the others' so closely
    least_close: float = 1 / 3  # of the true matches, under a sound calibration
    mostly_chance: float = 0.6  # of the matches
    much_left: float = 0.3  # of the first peaks


GHOST = GhostParameters()

NO_SPOTS = (
    "the images show almost no spots above their noise. Check that they are the right ones, or "
    "set the threshold"
)
CROWDED = (
    "much of the light is left unexplained, and spots meet mostly by chance, so many particles "
    "may be ghosts. The images are too crowded, or show many particles outside the volume, or "
    f"the calibration is off.{CALIBRATE}"
)
GHOSTS = (
    "the cameras' spots meet poorly, so many particles may be ghosts. The calibration is "
    f"probably too far off.{CALIBRATE} Also check the volume, and look for "
    f"{WRONG_IMAGES}.{CROP_ORIGIN}"
)


def diagnose_reconstruction(ipr: Ipr) -> FrameDiagnostics:
    return FrameDiagnostics([], ghosts=0, shifts=ipr.rig.shifts)


def _old(ipr: Ipr) -> list[Diagnostic]:
    """The warnings that a finished reconstruction earns."""
    if inverted := inversion_warning(ipr.images):
        return [Diagnostic("inverted", inverted)]
    peaks = rays_per_camera(ipr.first).min()
    if ipr.count <= GHOST.few_particles * peaks and _is_dark(ipr):
        return [Diagnostic("dark", NO_SPOTS)]
    if len(ipr.last) < (1 - GHOST.well_explained) * len(ipr.first) or peaks < GHOST.fewest_peaks:
        return []
    try:
        real, chance = _errors_beside_control(ipr)
    except TooManyCandidates:
        return []
    close = GHOST.close * ipr.blur * ipr.rig.pixel.mean() + ipr.rig.strays.mean()
    true_matches = len(real) - len(chance)
    close_matches = int((real < close).sum()) - int((chance < close).sum())
    enough = GHOST.fewest_true * peaks
    hardly_any = close_matches < enough and GHOST.least_close * true_matches < enough
    askew = not ipr.rig.correction and close_matches < GHOST.least_close * true_matches
    if hardly_any or askew:
        return [Diagnostic("ghosts", GHOSTS)]
    if len(chance) > GHOST.mostly_chance * len(real) and len(ipr.last) > GHOST.much_left * len(
        ipr.first
    ):
        return [Diagnostic("crowded", CROWDED)]
    return []


def _is_dark(ipr: Ipr) -> bool:
    """Whether hardly any peak stands clear of the threshold."""
    assert ipr.first.sizes is not None
    thresholds = np.array([image.least_peak for image in ipr.images])[columns_of(ipr.first)]
    clear = np.count_nonzero(ipr.first.sizes > GHOST.clear_peak * thresholds)
    return bool(clear <= GHOST.few_clear * len(ipr.first))


def _errors_beside_control(ipr: Ipr) -> tuple[Array, Array]:
    """The RMS errors of the candidates among the first peaks, and of those that chance gives."""
    size = min(len(ipr.images), 4)
    settings = ipr.settings_for(GHOST.tolerance, size)
    control = displaced(ipr.first, control_displacement(size) * settings.distance)
    real = ipr.engine.finder(ipr.first, settings).find_all(size)
    chance = ipr.engine.finder(control, settings).find_all(size)
    return real.fits[:, 3], chance.fits[:, 3]
