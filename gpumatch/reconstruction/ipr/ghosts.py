"""Estimates the share of ghosts among a frame's particles, and names their likely cause.

A ghost fits its images worse than a particle, has less even views, and comes later. All ghosts are
likelier where spots meet by chance, or much light is left. A logistic model weighs this evidence.
``benchmarks/ghosts.py`` fits its weights on synthetic scenes, and tests them on others.
"""

from dataclasses import dataclass

import numpy as np

from ...advice import CALIBRATE, CROP_ORIGIN, WRONG_IMAGES, Message
from ...checks import Array
from ...matching.diagnostics import Diagnostic, FrameDiagnostics
from ..backends.residuals import DROPPED, pixels_of_spots
from ..images.blobs import BLOB
from ..images.preprocessing import inversion_warning
from ..units import TYPICAL_PEAK
from .fragments import reach_of_fragments
from .iterations import Ipr


@dataclass(frozen=True)
class GhostParameters:
    """What a frame must show to be believed. The floors keep the logarithms finite."""

    too_many: float = 0.05  # the estimated share that earns a warning
    fewest_ghosts: float = 2  # estimated, since one among a handful of particles tells nothing
    few_particles: float = 0.01  # of a camera's peaks
    clear_peak: float = 2  # times the threshold; noise gives none so high
    few_clear: float = 0.02  # of the peaks
    misfit_floor: float = 0.02  # px
    share_floor: float = 0.02
    intensity_floor: float = 0.1  # of a particle's brightness
    lit: float = 0.3  # of the same: a dimmer view does not support it
    meeting: float = 1.5  # px: the width of the band in which spots pass for a match
    least_chance: float = 1e-3  # chance matches per particle, below which they add nothing
    crowded: float = 1.4  # particles per first peak, beyond which overlap is the likely cause
    unmatched: float = 0.8  # the same, below which the cameras may disagree
    poor_fit: float = 0.2  # px, the median misfit of cameras that do


GHOST = GhostParameters()

# The log odds that a particle is a ghost are the sum of its evidence, times these. Pieces of
# evidence overlap, so one weight alone means little: a hidden view, say, excuses unevenness.
WEIGHTS = {
    "brightness": 2.22,
    "misfit": 0.96,
    "unevenness": 11.28,
    "few views": -3.94,
    "lateness": 1.88,
    "constant": -10.15,
    "density": -1.49,
    "chance": 1.1,
    "peaks left": -0.36,
    "particles per peak": -2.58,
    "usual brightness": -2.63,
    "usual misfit": 0.75,
    "usual unevenness": 7.57,
    "usual lateness": -2.37,
    "share with few views": -2.52,
}

NO_SPOTS = (
    "the images show almost no spots above their noise. Check that they are the right ones, or "
    "set the threshold"
)
MERGED = (
    "many of the large particles overlap in the images, so some are lost, and others misplaced. "
    "Use fewer of them, or a thinner volume"
)
HARDLY_ANY = Message(
    "hardly any particles are found, as the cameras' spots do not meet.",
    CALIBRATE,
    f" Also check the volume, and look for {WRONG_IMAGES}.",
    CROP_ORIGIN,
)


def diagnose_reconstruction(ipr: Ipr) -> FrameDiagnostics:
    """The share of ghosts in a finished reconstruction, and the warnings that it earns."""
    _, evidence = ghost_evidence(ipr)
    share = ghost_share(evidence)
    return FrameDiagnostics(_warnings(ipr, share, evidence), ghosts=share, shifts=ipr.rig.shifts)


def _image_warnings(ipr: Ipr) -> list[Diagnostic]:
    """The warnings that concern the images themselves."""
    if inverted := inversion_warning(ipr.images):
        return [Diagnostic("inverted", inverted)]
    if ipr.count <= GHOST.few_particles * ipr.first.counts.min() and _is_dark(ipr):
        return [Diagnostic("dark", NO_SPOTS)]
    if any(image.blobs and image.blobs.merged > BLOB.too_merged for image in ipr.images):
        return [Diagnostic("merged", MERGED)]
    return []


def _warnings(ipr: Ipr, share: float, evidence: dict[str, Array]) -> list[Diagnostic]:
    if found := _image_warnings(ipr):
        return found
    peaks = ipr.first.counts.min()
    if ipr.count < GHOST.few_particles * peaks:
        return [Diagnostic("ghosts", HARDLY_ANY)]
    if share <= GHOST.too_many or share * ipr.count < GHOST.fewest_ghosts:
        return []
    kind, cause = _cause_of_ghosts(ipr, float(np.exp(evidence["usual misfit"][0])))
    return [Diagnostic(kind, Message(f"about {share:.0%} of the particles may be ghosts. ", cause))]


def _cause_of_ghosts(ipr: Ipr, misfit: float) -> tuple[str, str]:
    """The warning's kind, and one cause with its evidence. ``misfit`` is the median, in widths."""
    per_peak = ipr.count / max(ipr.first.counts.min(), 1)
    misses = f"miss their particles by {misfit * ipr.blur:.2f} px"
    if per_peak < GHOST.unmatched and misfit > GHOST.poor_fit and not ipr.rig.correction:
        evidence = f"they {misses}, and {1 - per_peak:.0%} have none"
        return "ghosts", Message(
            f"The cameras' spots meet poorly: {evidence}.", CALIBRATE, CROP_ORIGIN
        )
    if len(ipr.images) == 2:
        return "ghosts", two_cameras_cause(ipr)
    if reach := reach_of_fragments(ipr):
        return "ghosts", (
            f"The spots are streaked or ragged: many need several particles, up to {reach:.1f} px "
            "apart. Shorten the exposure, or use gpumatch track, which fits streaks"
        )
    if per_peak > GHOST.crowded:
        return "crowded", (
            f"The images are too crowded for single frames: there are {per_peak:.1f} particles for "
            "each peak. Tracking (gpumatch track) may resolve them"
        )
    left = len(ipr.last) / max(len(ipr.first), 1)
    return "ghosts", Message(
        f"The cause is unknown: {left:.0%} of the peaks fit no particle, and the others {misses}.",
        CALIBRATE,
    )


def partners_per_spot(ipr: Ipr) -> float:
    """With two cameras: the other one's spots that lie on a spot's epipolar line."""
    return ipr.stats[0].candidates / max(int(ipr.first.counts.min()), 1)


def two_cameras_cause(ipr: Ipr) -> str:
    """Why two cameras make ghosts, with the evidence."""
    return (
        "With two cameras, any two spots on one epipolar line make a particle, and a spot has "
        f"{partners_per_spot(ipr):.1f} such partners here"
    )


def _is_dark(ipr: Ipr) -> bool:
    """Whether hardly any peak stands clear of the threshold."""

    thresholds = np.repeat([image.least_peak for image in ipr.images], ipr.first.counts)
    clear = np.count_nonzero(np.asarray(ipr.first.sizes) > GHOST.clear_peak * thresholds)
    return bool(clear <= GHOST.few_clear * len(ipr.first))


def ghost_share(evidence: dict[str, Array], weights: dict[str, float] = WEIGHTS) -> float:
    """The mean of the particles' probabilities."""
    if not evidence:
        return 0
    log_odds = sum(weight * evidence[name] for name, weight in weights.items())
    return float(np.mean(1 + np.tanh(log_odds / 2)) / 2)


def ghost_evidence(ipr: Ipr) -> tuple[Array, dict[str, Array]]:
    """The (n, 3) positions of a sample of the particles, and (n,) values by their names."""
    particles, views, moments = ipr.sample()
    is_seen = views["spot"]["strips"] > 0
    if horizons := ipr.rig.projection.horizons:
        may_hide = horizons.may_hide(particles["position"], pixels_of_spots(views["spot"]))
        is_seen &= ~may_hide | (views["intensity"] > 0)
        views = views.copy()
        views["spot"]["strips"] *= is_seen
    kept = np.flatnonzero((particles["state"] != DROPPED) & is_seen.any(axis=1))
    if not len(kept):
        return np.empty((0, 3)), {}
    per_particle = _evidence_of_particles(ipr, particles[kept], views[kept], moments[kept])
    shared = _evidence_of_frame(ipr, views[kept], per_particle)
    evidence = per_particle | {name: np.full(len(kept), value) for name, value in shared.items()}
    return particles["position"][kept], evidence


def _evidence_of_particles(
    ipr: Ipr, particles: Array, views: Array, moments: Array
) -> dict[str, Array]:
    is_seen = views["spot"]["strips"] > 0
    brightness = particles["brightness"].astype(float).clip(1)
    asked = views["intensity"] + moments[..., 0] / 4 / views["gain"]
    shares = (asked / brightness[:, None]).clip(GHOST.intensity_floor)
    return {
        "brightness": np.log(brightness / TYPICAL_PEAK),
        "misfit": np.log(np.sqrt(particles["misfit"].clip(0)) / ipr.blur + GHOST.misfit_floor),
        "unevenness": np.log(shares).std(axis=1, where=is_seen),
        "few views": (is_seen & (shares > GHOST.lit)).sum(axis=1) < is_seen.sum(axis=1).clip(max=4),
        "lateness": np.log1p(particles["iteration"]),
    }


def _evidence_of_frame(ipr: Ipr, views: Array, per_particle: dict[str, Array]) -> dict[str, float]:
    cameras = len(ipr.images)
    first_peaks = max(len(ipr.first) / cameras, 1)
    spots = max(ipr.count + len(ipr.last) / cameras, 1)
    places = pixels_of_spots(views["spot"])[views["spot"]["strips"] > 0]
    # That of a square that the spots would fill evenly, in widths of a sharp spot's pixel.
    side = max(float(np.sqrt(12 * places.var(axis=0).mean())) / ipr.blur, GHOST.meeting)
    size = min(float(np.median((views["spot"]["strips"] > 0).sum(axis=1))), 4)
    chance = spots ** (size - 1) * (GHOST.meeting / side) ** (2 * size - 3)
    return {
        "constant": 1,
        "density": np.log(spots / side**2),
        "chance": np.log(chance + GHOST.least_chance),
        "peaks left": np.log(len(ipr.last) / cameras / first_peaks + GHOST.share_floor),
        "particles per peak": np.log(ipr.count / first_peaks + GHOST.share_floor),
        "usual brightness": float(np.median(per_particle["brightness"])),
        "usual misfit": float(np.median(per_particle["misfit"])),
        "usual unevenness": float(np.median(per_particle["unevenness"])),
        "usual lateness": float(per_particle["lateness"].mean()),
        "share with few views": float(per_particle["few views"].mean()),
    }
