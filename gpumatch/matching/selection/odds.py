"""How likely a candidate is to be a particle, with the noise and the rates learnt from the frame
itself.

Particles are spread evenly. A camera misses each with chance q, and otherwise sees it with Gaussian
noise of variance v. It also has stray rays, spread as the particles' are. Against its k rays being
strays, a candidate has the odds

    particles per volume * (1 - q)^k q^(cameras - k) / (strays per area)^k
    * (2 pi v)^(3/2 - k) exp(-k error^2 / 2v) / sqrt(determinant of its fit)

The determinant is taken as (2k/3)^3, that of well spread cameras. For the confidence, a Student
distribution may take the Gaussian's place.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...vectors import sample_step
from ..frame import Candidates, OrderedFrame

LOG_RANGE = 320  # odds stay within e to the ± this, so that a product of two is a finite float64


@dataclass(frozen=True)
class OddsParameters:
    """Bounds on what is learnt, so that a clean frame does not rule anything out."""

    fewest_strays: float = 0.01  # of a camera's rays
    least_missed: float = 0.002  # the chance that a camera misses a particle
    most_missed: float = 0.9
    missed_steps: int = 60  # that are tried between those, a tenth apart
    spread_sample: int = 2000  # points, for the cloud's sides to 2%
    thinnest_cloud: float = 30  # times the noise, as a sheet would have an endless density
    # Sharing a spot also explains why the other particle fits badly, which the odds leave out.
    # From 5 to 25, imaged scenes of several densities and rigs get a confidence within 0.05.
    sharing_factor: float = 10
    tail_size_quantile: float = 0.6  # of the matches' sizes; tails are judged on that one size
    fewest_for_tails: int = 100  # matches
    tail_quantiles: tuple[float, float] = (0.3, 0.85)  # of the errors; ghosts lie above the second
    tail_freedoms: tuple[float, float] = (0.7, 10)  # of a Student; more is as good as a Gaussian
    tail_steps: int = 30  # that are tried between those, a tenth apart


ODDS = OddsParameters()


@dataclass(frozen=True)
class OddsModel:
    """What has been learnt of a frame."""

    variance: float
    log_odds: Array  # by number of rays, of a candidate with no error
    tails: float  # the Student distribution's degrees of freedom; infinite for a Gaussian
    # What is left of a candidate's odds if one of its spots is also another's; 0 if spots do not
    # merge.
    sharing: float

    def odds(self, found: Candidates, sizes: Array) -> Array:
        """(m,): of each candidate being a particle, against its rays being strays."""
        squares = sizes * np.square(found.fits[:, 3]) / self.variance
        if self.tails < math.inf:
            squares = (self.tails + 2 * sizes - 3) * np.log1p(squares / self.tails)
        logs = self.log_odds[sizes] - squares / 2
        return np.exp(np.maximum(logs, -LOG_RANGE))


def learn_odds(
    matches: Candidates,
    frame: OrderedFrame,
    needed: int,
    smallest_noise: float,
    stray_share: float,
    any_tails: bool = False,
) -> OddsModel:
    """Estimate the model from matches of which most are right.

    ``stray_share`` of the unmatched rays are taken for strays.
    """
    cameras = frame.cameras
    sizes = matches.sizes().astype(np.int64)
    errors = matches.fits[:, 3]
    variance, tails = (
        _noise(errors, sizes) if any_tails else (noise_variance(errors, sizes), math.inf)
    )
    variance = max(variance, smallest_noise**2)
    missed = _missed(np.bincount(sizes, minlength=cameras + 1), needed)
    unmatched = 1 - sizes.sum() / len(frame)
    strays = max(stray_share * unmatched, ODDS.fewest_strays) * len(frame) / cameras
    log_volume, log_area = _extent(matches, variance)

    k = np.arange(cameras + 1)
    log_spot = math.log(2 * math.pi * variance)
    log_density = math.log(len(matches)) - log_volume
    per_ray = math.log(1 - missed) - log_spot - (math.log(strays) - log_area)
    log_odds = log_density + 3 / 2 * log_spot + k * per_ray + (cameras - k) * math.log(missed)
    log_odds -= 3 / 2 * np.log(np.maximum(2 * k / 3, 1))
    sharing = 0.0
    if tails < math.inf:  # a camera then misses a particle because its spot has merged
        sharing = ODDS.sharing_factor * missed * strays * cameras / len(frame)
        log_odds += [_log_student_over_gaussian(tails, max(2 * size - 3, 0)) for size in k.tolist()]
    within_range = min(1, LOG_RANGE / max(log_odds.max(), 1))
    return OddsModel(variance, log_odds * within_range, tails, sharing)


def _extent(matches: Candidates, variance: float) -> tuple[float, float]:
    """The logarithms of the volume, and of a face, of an evenly filled box with the matches'
    spread.
    """
    points = matches.fits[:: sample_step(len(matches), ODDS.spread_sample), :3]
    thinnest = ODDS.thinnest_cloud * math.sqrt(variance)
    x, y, z = np.maximum(math.sqrt(12) * points.std(axis=0), thinnest).tolist()
    return math.log(x) + math.log(y) + math.log(z), math.log((x * y + y * z + z * x) / 3)


def _log_student_over_gaussian(tails: float, dimensions: int) -> float:
    """The logarithm of the ratio of their densities at zero."""
    half = dimensions / 2
    return math.lgamma(tails / 2 + half) - math.lgamma(tails / 2) - half * math.log(tails / 2)


def _noise(errors: Array, sizes: Array) -> tuple[float, float]:
    """The variance and the tails.

    Those are Gaussian unless the largest matches' errors spread clearly wider.
    """
    size = int(np.quantile(sizes, ODDS.tail_size_quantile, method="higher"))
    squares = size * np.square(errors[sizes == size])
    freedom = 2 * size - 3
    if len(squares) >= ODDS.fewest_for_tails:
        from scipy.special import fdtri

        tails = np.geomspace(*ODDS.tail_freedoms, ODDS.tail_steps)
        low, high = np.quantile(squares, ODDS.tail_quantiles)
        lows, highs = (freedom * fdtri(freedom, tails, share) for share in ODDS.tail_quantiles)
        if low > 0 and high / low > highs[-1] / lows[-1]:
            best = int(np.abs(np.log(highs / lows * low / high)).argmin())
            return float(low / lows[best]), float(tails[best])
    return noise_variance(errors, sizes), math.inf


def noise_variance(errors: Array, sizes: Array) -> float:
    """k error^2 / v is chi-squared with 2k - 3 degrees of freedom.

    Its median is proof against ghosts.
    """
    freedom = 2 * sizes - 3
    typical = freedom * (1 - 2 / (9 * freedom)) ** 3  # Wilson and Hilferty's approximation
    largest = sizes >= np.median(sizes)  # where ghosts are rarest
    return float(np.median((sizes * np.square(errors) / typical)[largest]))


def _missed(counts: Array, needed: int) -> float:
    """The q that best explains how many matches have each number of rays, given that they have
    ``needed``.
    """
    cameras = len(counts) - 1
    if needed == cameras:
        return ODDS.least_missed
    q = np.geomspace(ODDS.least_missed, ODDS.most_missed, ODDS.missed_steps)[:, None]
    k = np.arange(needed, cameras + 1)
    ways = np.array([float(math.comb(cameras, each)) for each in k])
    chances = ways * (1 - q) ** k * q ** (cameras - k)
    chances = chances / chances.sum(axis=1, keepdims=True)
    log_likelihoods = (np.log(chances) * counts[needed:]).sum(axis=1)
    return float(q[log_likelihoods.argmax(), 0])
