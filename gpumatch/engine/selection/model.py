"""How likely a candidate is to be a particle, with the noise and the rates learnt from the frame itself.

Particles are spread evenly. A camera misses each with chance q, and otherwise sees it with Gaussian noise of
variance v. It also has stray rays, spread as the particles' are. Against its k rays being strays, a
candidate has the odds

    particles per volume * (1 - q)^k q^(cameras - k) / (strays per area)^k
    * (2 pi v)^(3/2 - k) exp(-k error^2 / 2v) / sqrt(determinant of its fit)

The determinant is taken as (2k/3)^3, that of well spread cameras. For the confidence, a Student distribution
may take the Gaussian's place.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ..frame import Candidates, Frame

LOG_RANGE = 320  # odds stay within e to the ± this, so that a product of two is a finite float64
FEWEST_STRAYS = 0.01
LEAST_MISSED = 0.002
# Sharing a spot also explains why the other particle fits badly, which the odds leave out. The factor is empirical:
# from 5 to 25, imaged scenes of several densities and rigs get a confidence within 0.05 of the truth.
SHARING = 10
QUANTILES = (0.3, 0.85)
TAILS = np.geomspace(0.7, 10, 30)


@dataclass(frozen=True)
class Model:
    variance: float
    log_odds: Array  # by number of rays, of a candidate with no error
    tails: float  # the Student distribution's degrees of freedom; infinite for a Gaussian
    sharing: float  # what is left of a candidate's odds if one of its spots is also another's; 0 if spots do not merge

    def odds(self, found: Candidates, sizes: Array) -> Array:
        squares = sizes * np.square(found.fits[:, 3]) / self.variance
        if self.tails < math.inf:
            squares = (self.tails + 2 * sizes - 3) * np.log1p(squares / self.tails)
        logs = self.log_odds[sizes] - squares / 2
        return np.exp(np.maximum(logs, -LOG_RANGE))


def learn(
    matches: Candidates, frame: Frame, needed: int, smallest_noise: float, stray_share: float, any_tails: bool = False
) -> Model:
    """Estimate the model from matches of which most are right. ``stray_share`` of the unmatched rays are strays."""
    cameras = frame.cameras
    sizes = matches.sizes().astype(np.int64)
    variance, tails = (
        _noise(matches.fits[:, 3], sizes) if any_tails else (noise_variance(matches.fits[:, 3], sizes), math.inf)
    )
    variance = max(variance, smallest_noise**2)
    missed = _missed(np.bincount(sizes, minlength=cameras + 1), needed)
    strays = max(stray_share * (1 - sizes.sum() / len(frame)), FEWEST_STRAYS) * len(frame) / cameras

    # The sides of an evenly filled box with the matches' spread, and the area over which its rays are dense.
    points = matches.fits[:: len(matches) // 2000 + 1, :3]
    x, y, z = np.maximum(math.sqrt(12) * points.std(axis=0), 30 * math.sqrt(variance)).tolist()
    log_volume = math.log(x) + math.log(y) + math.log(z)
    log_area = math.log((x * y + y * z + z * x) / 3)

    k = np.arange(cameras + 1)
    log_spot = math.log(2 * math.pi * variance)
    per_ray = math.log(1 - missed) - log_spot - (math.log(strays) - log_area)
    log_odds = math.log(len(matches)) - log_volume + 1.5 * log_spot + k * per_ray + (cameras - k) * math.log(missed)
    log_odds -= 1.5 * np.log(np.maximum(2 * k / 3, 1))
    sharing = 0.0
    if tails < math.inf:  # a camera then misses a particle because its spot has merged
        sharing = SHARING * missed * strays * cameras / len(frame)
        halves = np.maximum(k - 1.5, 0).tolist()
        log_odds += [
            math.lgamma(tails / 2 + half) - math.lgamma(tails / 2) - half * math.log(tails / 2) for half in halves
        ]
    return Model(variance, log_odds * min(1, LOG_RANGE / max(log_odds.max(), 1)), tails, sharing)


def _noise(errors: Array, sizes: Array) -> tuple[float, float]:
    """The variance and the tails. Those are Gaussian unless the largest matches' errors spread clearly wider."""
    size = int(np.quantile(sizes, 0.6, method="higher"))
    squares = size * np.square(errors[sizes == size])
    freedom = 2 * size - 3
    if len(squares) >= 100:
        from scipy.special import fdtri

        low, high = np.quantile(squares, QUANTILES)
        lows, highs = (freedom * fdtri(freedom, TAILS, share) for share in QUANTILES)
        if low > 0 and high / low > highs[-1] / lows[-1]:
            best = int(np.abs(np.log(highs / lows * low / high)).argmin())
            return float(low / lows[best]), float(TAILS[best])
    return noise_variance(errors, sizes), math.inf


def noise_variance(errors: Array, sizes: Array) -> float:
    """k error^2 / v is chi-squared with 2k - 3 degrees of freedom. Its median is proof against ghosts."""
    freedom = 2 * sizes - 3
    typical = freedom * (1 - 2 / (9 * freedom)) ** 3  # Wilson and Hilferty's approximation
    largest = sizes >= np.median(sizes)  # where ghosts are rarest
    return float(np.median((sizes * np.square(errors) / typical)[largest]))


def _missed(counts: Array, needed: int) -> float:
    """The q that best explains how many matches have each number of rays, given that they have ``needed``."""
    cameras = len(counts) - 1
    if needed == cameras:
        return LEAST_MISSED
    q = np.geomspace(LEAST_MISSED, 0.9, 60)[:, None]
    k = np.arange(needed, cameras + 1)
    chances = np.array([float(math.comb(cameras, each)) for each in k]) * (1 - q) ** k * q ** (cameras - k)
    return float(q[(np.log(chances / chances.sum(axis=1, keepdims=True)) * counts[needed:]).sum(axis=1).argmax(), 0])
