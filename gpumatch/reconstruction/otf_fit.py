"""Learns the OTF from the residual under the brighter particles' spots.

A spot that is drawn too narrow leaves a ring of light, which its second moments show. So each spot
asks for a covariance, and the polynomials are fitted to what all ask.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..vectors import monomials, powers_up_to, product_on_one_thread
from .options import NARROWEST_SPOT, WIDEST_SPOT
from .otf import LIGHT, SHAPE, Otf
from .residuals import DROPPED, covariances_of


@dataclass(frozen=True)
class OtfParameters:
    """How many particles are asked, and how far they are believed."""

    sample: int = 3000  # particles, which fix a width within about 1% everywhere
    frames: int = 3  # of a recording, from its beginning, its middle and its end
    fewest: int = 12  # bright ones, below which the OTF stays as it is
    particles_per_term: int = 25  # so that the polynomials do not follow the noise
    highest_degree: int = 4  # defocus is quadratic in depth, and a curved focus quadratic in place
    degree_step: int = 2  # beyond the former fit's, so that a plain lens costs little
    bright: float = 0.4  # the quantile of brightness below which ghosts are common
    most_weight: float = 1.5  # of the median peak, since misfit grows with a spot's light
    least_lit: float = 0.3  # of the brightness: a dimmer view is hidden, and tells nothing
    longest_step: float = 0.8  # of a spot's variance; a neighbour's light asks for more
    ridge: float = 2e-4  # on all terms but the constant, for the corners that hold few particles
    term_cost: float = 4  # times the noise's variance, that a term must explain; chance explains 1
    outer_share: float = 0.002  # of the particles at either end, beyond which values are held
    least_light: float = 0.1  # of a camera's median, so that no gain is nothing
    worth_drawing: float = 0.03  # the RMS change of the covariances, over the variance


OTF = OtfParameters()


class SpotSample(NamedTuple):
    """What the spots of n particles ask for."""

    positions: Array  # (n, 3)
    asked: Array  # (n, cameras, 4), as the OTF's quantities
    weights: Array  # (n, cameras, 4)


def ask_spots(particles: Array, views: Array, moments: Array) -> SpotSample:
    """From ``Residuals.sample``. Each takes one Gauss-Newton step, with its own peak left free."""
    brightness = np.where(particles["state"] == DROPPED, 0, particles["brightness"])
    least = np.quantile(brightness, OTF.bright) if len(brightness) else 0
    bright = np.flatnonzero((brightness >= least) & (brightness > 0))
    views = views[bright]
    moments = moments[bright] / 4
    intensities = views["intensity"].astype(float)
    is_lit = (views["spot"]["strips"] > 0) & (
        intensities > OTF.least_lit * brightness[bright, None]
    )
    peaks = views["spot"]["peak"].astype(float).clip(1)

    covariances = covariances_of(views["spot"])
    steps = 4 * (moments[..., 3:] - moments[..., :1] * covariances / 2) / peaks[..., None]
    longest = OTF.longest_step * (covariances[..., :1] + covariances[..., 2:]) / 2
    shapes = covariances + steps.clip(-longest, longest)
    usual_peak = np.median(peaks) if peaks.size else 1
    shape_weights = is_lit * np.minimum(peaks / usual_peak, OTF.most_weight) ** 2
    shape_weights /= views["area"]

    # The images' own wish, without the coupling of a particle's views.
    free = (intensities + moments[..., 0] / views["gain"]).clip(0) * is_lit
    mean = free.sum(axis=1, keepdims=True) / is_lit.sum(axis=1, keepdims=True).clip(1)
    light = views["gain"] * views["area"] * free / mean.clip(1)

    asked = np.dstack([shapes, light])
    weights = np.dstack([shape_weights, shape_weights, shape_weights, is_lit])
    return SpotSample(particles["position"][bright].astype(float), asked, weights)


def joined(samples: Sequence[SpotSample]) -> SpotSample:
    """Of several frames."""
    return SpotSample(*map(np.concatenate, zip(*samples)))


def fit_otf(sample: SpotSample, former: Otf, fixed: Sequence[bool]) -> Otf:
    """By weighted least squares. The cameras whose spot is ``fixed`` keep the former's."""
    if sample.weights[..., LIGHT].sum(axis=0).min() < OTF.fewest:
        return former
    degree = min(_degree_for(len(sample.positions)), former.degree + OTF.degree_step)
    terms = monomials(sample.positions, degree)
    coefficients = np.zeros((len(fixed), terms.shape[1], 4))
    for camera, own in enumerate(coefficients):
        asked = sample.asked[:, camera]
        weights = sample.weights[:, camera]
        if fixed[camera]:
            own[0] = former.coefficients[camera, 0]
            continue
        own[:, SHAPE] = _least_squares(terms, degree, asked[:, SHAPE], weights[:, 0])
        own[:, LIGHT:] = _least_squares(terms, degree, asked[:, LIGHT:], weights[:, LIGHT])

    values = np.array([product_on_one_thread(terms, own) for own in coefficients])
    lowest, middle, highest = np.quantile(
        values, [OTF.outer_share, 1 / 2, 1 - OTF.outer_share], axis=1
    )
    lowest[:, LIGHT] = np.maximum(lowest[:, LIGHT], OTF.least_light * middle[:, LIGHT])
    for bounds in lowest, highest:
        bounds[:, [0, 2]] = bounds[:, [0, 2]].clip(NARROWEST_SPOT**2, WIDEST_SPOT**2)
    degrees = np.sum(powers_up_to(degree), axis=1)
    used = int(degrees[coefficients.any(axis=(0, 2))].max(initial=0))
    return Otf(used, coefficients[:, degrees <= used], lowest, highest)


def differs(one: Otf, other: Otf, positions: Array) -> bool:
    """Whether the spots at (n, 3) positions would change enough to be worth drawing again."""

    ours = one.at(positions)[..., SHAPE]
    theirs = other.at(positions)[..., SHAPE]
    changes = (ours - theirs) / ((ours[..., :1] + ours[..., 2:]) / 2)
    return bool(np.sqrt(np.square(changes).mean()) > OTF.worth_drawing)


def _degree_for(particles: int) -> int:
    """The highest that so many particles can fix."""
    degrees = range(OTF.highest_degree + 1)
    terms = particles / OTF.particles_per_term
    return max((each for each in degrees if len(powers_up_to(each)) <= terms), default=0)


def _least_squares(terms: Array, degree: int, values: Array, weights: Array) -> Array:
    """(terms, k) coefficients for (n, k) values, of the degree that is worth its terms."""
    degrees = np.sum(powers_up_to(degree), axis=1)
    shares = weights / weights.sum()
    weighted = terms.T * shares
    normal = product_on_one_thread(weighted, terms) + np.diag(np.where(degrees, OTF.ridge, 0))
    right = product_on_one_thread(weighted, values)

    # With the terms in the order of their degree, one factor tells what each degree explains.
    order = np.argsort(degrees, kind="stable")
    factor = np.linalg.cholesky(normal[np.ix_(order, order)])
    parts = np.linalg.solve(factor, right[order])
    counts = np.bincount(degrees).cumsum()
    explained = np.square(parts).sum(axis=1).cumsum()[counts - 1]
    unexplained = (shares[:, None] * values * values).sum() - explained
    costs = unexplained * (1 + OTF.term_cost * np.square(shares).sum() * counts)
    parts[counts[np.argmin(costs)] :] = 0
    return np.linalg.solve(factor.T, parts)[np.argsort(order)]
