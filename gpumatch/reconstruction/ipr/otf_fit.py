"""Learns the OTF from the residual under the brighter particles' spots.

A spot that is drawn too narrow leaves a ring of light, which its second moments show. So each spot
asks for a covariance, and the polynomials are fitted to what all ask.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...vectors import monomials, powers_up_to, product_on_one_thread, raised_to, sample_step
from ..backends.residuals import DROPPED
from ..images.options import NARROWEST_SPOT, WIDEST_SPOT
from ..optics.otf import LIGHT, SHAPE, Otf, polynomials_at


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
    compared: int = 300  # particles, which tell the next within a few percent
    worth_drawing: float = 0.03  # the RMS change of the covariances, over the variance


OTF = OtfParameters()


class SpotSample(NamedTuple):
    """What the spots of n particles ask for. The particles lie along the last axis."""

    positions: Array  # (3, n)
    asked: Array  # (cameras, 4, n), as the OTF's quantities
    weights: Array  # (cameras, 2, n), of the shape and of the light


def ask_spots(particles: Array, views: Array, moments: Array) -> SpotSample:
    """What the spots of ``Residuals.sample`` show of their shapes.

    Each takes one Gauss-Newton step, with its own peak left free.
    """
    brightness = np.where(particles["state"] == DROPPED, 0, particles["brightness"])
    least = np.sort(brightness)[int(OTF.bright * len(brightness))] if len(brightness) else 0
    bright = np.flatnonzero((brightness >= least) & (brightness > 0))

    def by_camera(values: Array) -> Array:
        """(..., cameras, n) of the bright particles."""
        return np.ascontiguousarray(values.take(bright, axis=0).T, float)

    spots = views["spot"]
    intensities = by_camera(views["intensity"])
    gains = by_camera(views["gain"])
    areas = by_camera(views["area"])
    peaks = by_camera(spots["peak"]).clip(1)
    is_lit = (by_camera(spots["strips"]) > 0) & (intensities > OTF.least_lit * brightness[bright])
    light_left, _, _, *second_moments = by_camera(moments) / 4

    # A spot holds the inverse of its covariance.
    uu, uv, vv = (by_camera(spots[name]) for name in ("uu", "uv", "vv"))
    covariances = np.array([vv, -uv, uu]) / (uu * vv - uv * uv)
    steps = 4 * (second_moments - light_left * covariances / 2) / peaks
    longest = OTF.longest_step * (covariances[0] + covariances[2]) / 2
    shapes = covariances + np.minimum(np.maximum(steps, -longest), longest)
    light_areas = areas
    if views["streak"].any():  # the lens is not to learn those
        ridges = np.array([by_camera(spots["ridge_u"]), by_camera(spots["ridge_v"])])
        u, v = by_camera(views["streak"]) - 2 * ridges
        shapes -= np.array([u * u, u * v, v * v]) / 12
        of_ends = np.pi / np.sqrt(uu * vv - uv * uv)
        light_areas = of_ends + (areas - of_ends) / np.sqrt(2)  # a ridge's light, over its squares
    usual_peak = np.median(peaks) if peaks.size else 1
    shape_weights = is_lit * np.minimum(peaks / usual_peak, OTF.most_weight) ** 2 / areas

    # The images' own wish, without the coupling of a particle's views.
    free = (intensities + light_left / gains).clip(0) * is_lit
    mean = free.sum(axis=0) / is_lit.sum(axis=0).clip(1)
    light = gains * light_areas * free / mean.clip(1)

    asked = np.stack([*shapes, light], axis=1)
    weights = np.stack([shape_weights, is_lit], axis=1)
    return SpotSample(by_camera(particles["position"]), asked, weights)


def joined(samples: Sequence[SpotSample]) -> SpotSample:
    """Join the samples of several frames."""
    return SpotSample(*(np.concatenate(each, axis=-1) for each in zip(*samples)))


def fit_otf(sample: SpotSample, former: Otf, fixed: Sequence[bool]) -> Otf:
    """Fit the OTF by weighted least squares.

    The cameras whose spot is ``fixed`` keep the former's.
    """
    if sample.weights[:, 1].sum(axis=1).min() < OTF.fewest:
        return former
    positions = sample.positions.T
    degree = min(_degree_for(len(positions)), former.degree + OTF.degree_step)
    terms = monomials(positions, degree)
    shares = sample.weights / sample.weights.sum(axis=2, keepdims=True)
    normals = _normal_matrices(positions, degree, shares)
    parts = [
        _least_squares(terms, degree, normals[:, kind], sample.asked[:, part], shares[:, kind])
        for kind, part in enumerate((SHAPE, slice(LIGHT, None)))
    ]
    coefficients = np.concatenate(parts, axis=2)
    for camera in np.flatnonzero(fixed):
        coefficients[camera] = 0
        coefficients[camera, 0] = former.coefficients[camera, 0]

    in_order = np.sort(polynomials_at(terms, coefficients).transpose(0, 2, 1).copy())
    outer = round(OTF.outer_share * len(terms))
    lowest, middle, highest = np.moveaxis(in_order[..., [outer, len(terms) // 2, -1 - outer]], 2, 0)
    lowest[:, LIGHT] = np.maximum(lowest[:, LIGHT], OTF.least_light * middle[:, LIGHT])
    for bounds in lowest, highest:
        bounds[:, [0, 2]] = bounds[:, [0, 2]].clip(NARROWEST_SPOT**2, WIDEST_SPOT**2)
    degrees = np.sum(powers_up_to(degree), axis=1)
    used = int(degrees[coefficients.any(axis=(0, 2))].max(initial=0))
    return Otf(used, coefficients[:, degrees <= used], lowest, highest)


def differs(one: Otf, other: Otf, sample: SpotSample) -> bool:
    """Whether the sample's spots would change enough to be worth drawing again."""
    positions = sample.positions.T
    positions = positions[:: sample_step(len(positions), OTF.compared)]
    ours = one.at(positions)[..., SHAPE]
    theirs = other.at(positions)[..., SHAPE]
    changes = (ours - theirs) / ((ours[..., :1] + ours[..., 2:]) / 2)
    return bool(np.sqrt(np.square(changes).mean()) > OTF.worth_drawing)


def _degree_for(particles: int) -> int:
    """The highest that so many particles can fix."""
    degrees = range(OTF.highest_degree + 1)
    terms = particles / OTF.particles_per_term
    return max((each for each in degrees if len(powers_up_to(each)) <= terms), default=0)


def _normal_matrices(positions: Array, degree: int, weights: Array) -> Array:
    """(..., terms, terms), for (..., n) weights.

    The product of two monomials is a monomial, so few of the entries differ.
    """
    span = 2 * degree + 1
    x, y, z = raised_to(positions, 2 * degree).swapaxes(0, 1)
    of_y, of_z = np.nonzero(np.add.outer(range(span), range(span)) < span)
    weighted = (weights[..., None, :] * x).reshape(-1, len(positions))
    sums = np.zeros((len(weighted), span, span))
    sums[:, of_y, of_z] = product_on_one_thread(weighted, (y[of_y] * z[of_z]).T)
    codes = np.array(powers_up_to(degree)) @ [span * span, span, 1]
    return sums.reshape(*weights.shape[:-1], -1).take(np.add.outer(codes, codes), axis=-1)


def _least_squares(
    terms: Array, degree: int, normals: Array, values: Array, shares: Array
) -> Array:
    """(cameras, terms, k) coefficients for (cameras, k, n) values, whose (cameras, n) weights
    add up to 1. Each camera gets the degree that is worth its terms.
    """
    cameras, quantities, count = values.shape
    degrees = np.sum(powers_up_to(degree), axis=1)
    weighted = values * shares[:, None]
    right = product_on_one_thread(weighted.reshape(-1, count), terms)
    right = right.reshape(cameras, quantities, -1).swapaxes(1, 2)
    normals = normals + np.diag(np.where(degrees, OTF.ridge, 0))

    # With the terms in the order of their degree, one factor tells what each degree explains.
    order = np.argsort(degrees, kind="stable")
    factors = np.linalg.cholesky(normals[:, order[:, None], order])
    parts = np.linalg.solve(factors, right[:, order])
    counts = np.bincount(degrees).cumsum()
    explained = np.square(parts).sum(axis=2).cumsum(axis=1)[:, counts - 1]
    unexplained = np.einsum("ckn,ckn->c", weighted, values)[:, None] - explained
    costs = unexplained * (1 + OTF.term_cost * np.square(shares).sum(axis=1)[:, None] * counts)
    parts[np.arange(len(degrees)) >= counts[costs.argmin(axis=1), None]] = 0
    return np.linalg.solve(factors.swapaxes(1, 2), parts)[:, np.argsort(order)]
