"""The model of a particle's path that the smoother's filters are best for.

A path is any parabola, with a random jerk whose spectrum falls steeply, as a flow's does in its
smallest eddies. Its *level* is the RMS of that jerk. Rougher paths also change sooner: where the
speed doubles, the jerk grows eightfold and its duration halves. A part of the jerk may be
*ambient*, the same on all paths, as where a vortex carries them through weak turbulence. Times are
in usual intervals.
"""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..vectors import product_on_one_thread, sample_step
from .backends.numpy_smoothing import DERIVATIVES
from .scatter import Scatter, turned


@dataclass(frozen=True)
class PathParameters:
    """The model's grids, and how it is learnt. Jerks are in units of the noise."""

    jerks: tuple[float, float] = (2**-10, 2**12)  # from a parabola over a window, to no smoothing
    level_step: float = 2  # finer ones change an error by under 2%
    durations: tuple[float, float] = (0.7, 16)  # a shorter one is noise, and a longer one a cubic
    paces: tuple[float, ...] = (0.5, 0.8, 1.2, 1.8, 2.7, 4, 6, 9)  # durations at a jerk of 1
    steepnesses: tuple[int, ...] = (1, 2)  # a spectrum is an exponential, or a Gaussian
    ambient_levels: tuple[float, ...] = (1 / 8, 1 / 4, 1 / 2, 1, 2)  # over the usual one
    ambient_durations: tuple[float, ...] = (1.5, 3, 6)
    evidence: float = 5  # in the log likelihood, that an ambient jerk must bring
    highest: float = 6  # frequency of either part, over its duration
    frequencies: int = 14  # of either. Their sum repeats itself after 15 durations,
    reach: float = 4  # so a filter takes only so many durations on either side,
    least_reach: int = 3  # or so many frames
    snippet: int = 16  # points in a row, which show both the jerk and the noise
    snippets: int = 400  # that the model is learnt from
    fewest_jerks: int = 10  # from which anything is learnt
    # Of expectation and maximisation: at first, and for each spectrum.
    rounds: tuple[int, int] = (6, 2)
    noise_scales: tuple[float, ...] = (0.5, 0.7, 1, 1.4, 2, 4)  # as some particles are dim


PATH = PathParameters()
LEVELS = 2.0 ** np.arange(
    np.log2(PATH.jerks[0]), np.log2(PATH.jerks[1]) + 1, np.log2(PATH.level_step)
)


class Spectrum(NamedTuple):
    """How the jerk changes in time, at each level."""

    pace: float  # the duration of a jerk that equals the mean noise
    steepness: float = 1
    ambient_level: float = 0
    ambient_duration: float = 1

    def durations(self, levels: Array) -> Array:
        """How long a path's own jerk lasts, at each of these levels."""
        return (self.pace / np.cbrt(levels)).clip(*PATH.durations)

    def modes(self, times: Array, levels: Array, count: int) -> tuple[Array, Array]:
        """Independent parts of paths with a jerk of 1, at (m, w) times, as (m, w, k).

        Also their (m, k) jerks at the time 0, when all start from rest. The paths have the
        spectra of (m,) levels, with so many frequencies for their own jerk and for the ambient one.
        """
        scaled = (np.arange(count) + 1 / 2) * PATH.highest / count
        # Both steepnesses give one mean square frequency.
        powers = np.exp(-((scaled / self.steepness) ** self.steepness))
        ambient = np.square(self.ambient_level / levels[:, None]).clip(max=1)
        shares = (1 - ambient) * powers / powers.sum()
        frequencies = scaled / self.durations(levels)[:, None]
        if self.ambient_level:
            shares = np.hstack([shares, ambient * powers / powers.sum()])
            frequencies = np.hstack([frequencies, 0 * ambient + scaled / self.ambient_duration])
        phases = frequencies[:, None] * times[..., None]
        both = phases - np.sin(phases), phases**2 / 2 - 1 + np.cos(phases)
        jerks = np.sqrt(shares)
        sizes = (jerks / frequencies**3)[:, None]
        return np.dstack([sizes * each for each in both]), np.hstack([jerks, 0 * jerks])


SMOOTHEST = Spectrum(max(PATH.paces))


class PathModel(NamedTuple):
    """What a recording's tracks have in common."""

    axes: Array  # (3, 3): the noise's principal ones, as columns
    noise: Array  # its usual standard deviation along each
    spectrum: Spectrum
    usual: int  # among the ``LEVELS``
    is_learnt: bool = True  # or else the errors are unknown

    @property
    def unit(self) -> float:
        """The length in which the ``LEVELS`` count."""
        return float(np.exp(np.log(self.noise).mean()))


def reaches_of(model: PathModel) -> Array:
    """For each level, the frames on either side that its filters use."""
    return np.ceil(PATH.reach * model.spectrum.durations(LEVELS)).clip(PATH.least_reach).astype(int)


class Filters(NamedTuple):
    """Some windows' filters for each axis of the noise and each derivative."""

    weights: Array  # (m, window, 3, DERIVATIVES)
    of_noise: Array  # (m, 3, DERIVATIVES): the variance of the error from the usual noise
    of_motion: Array  # and from the motion that the filter misses


def filters_for(
    model: PathModel, times: Array, is_seen: Array, levels: Array, strength: float
) -> Filters:
    """The best filters for the time 0 of (m, w) windows, if the noise were ``strength`` times more.

    Two points give a line, whose acceleration has the variance NaN.
    """
    count, window = times.shape
    kinds, kind_of = np.unique(np.column_stack([levels, times]), axis=0, return_inverse=True)
    paths, jerks = model.spectrum.modes(
        kinds[:, 1:], LEVELS[kinds[:, 0].astype(int)], PATH.frequencies
    )
    paths = paths[kind_of.ravel()] * is_seen[..., None]
    jerks = jerks[kind_of.ravel()]
    ratios = (LEVELS[levels, None] * model.unit / model.noise / strength).clip(max=PATH.jerks[1])
    parabolas = is_seen[..., None] * times[..., None] ** np.arange(3) / [1, 1, 2]
    is_beyond = np.arange(3) >= is_seen.sum(axis=1, keepdims=True)
    parabolas *= ~is_beyond[:, None]

    # The weights give a parabola's derivatives exactly, and have the least error otherwise.
    system = np.zeros((count, 3, window + 3, window + 3))
    covariances = (paths @ paths.swapaxes(1, 2))[:, None]
    system[..., :window, :window] = ratios[..., None, None] ** 2 * covariances + np.eye(window)
    system[..., :window, window:] = parabolas[:, None]
    system[..., window:, :window] = parabolas.swapaxes(1, 2)[:, None]
    system[..., window:, window:] = (is_beyond[..., None] * np.eye(3))[:, None]
    wanted = np.zeros((count, 3, window + 3, DERIVATIVES))
    wanted[..., window:, :3] = np.eye(3)
    wanted[..., :window, 3] = ratios[..., None] ** 2 * (paths @ jerks[..., None])[:, None, :, 0]
    weights = np.linalg.solve(system, wanted)[..., :window, :]

    missed = weights.swapaxes(2, 3) @ paths[:, None]
    missed[..., 3, :] -= jerks[:, None]
    of_motion = (
        np.square(missed).sum(axis=3) * np.square(LEVELS[levels] * model.unit)[:, None, None]
    )
    of_motion[..., :3] += np.where(is_beyond, np.nan, 0)[:, None]
    of_noise = np.square(weights).sum(axis=2) * np.square(model.noise)[:, None]
    return Filters(weights.swapaxes(1, 2), of_noise, of_motion)


def learn_model(points: Array, ids: Array, is_seen: Array, times: Array) -> PathModel:
    """The model under which snippets of some tracks, which lie end to end, are likeliest."""
    offsets, spans = _snippets(points, ids, is_seen, times)
    length = offsets.shape[1]
    least = float(np.finfo(np.float32).eps * np.abs(offsets).max(initial=0)) or 1
    if len(offsets) * (length - 3) < PATH.fewest_jerks:
        return PathModel(np.eye(3), np.full(3, least), SMOOTHEST, len(LEVELS) - 1, False)
    if stair := _stair_of(offsets):
        return PathModel(np.eye(3), np.full(3, stair / 2), SMOOTHEST, 0)

    # What no parabola explains. The last of these contrasts are the fastest, and mostly noise.
    centred = spans - spans.mean(axis=1, keepdims=True)
    contrasts = np.linalg.qr(centred[..., None] ** np.arange(length))[0][..., 3:]
    rests = np.einsum("nwk,nwa->nka", contrasts, offsets)
    scatter = Scatter.fit(rests[:, -1 - length // 8 :].reshape(-1, 3), least)
    mixture = _Mixture(turned(rests, scatter.axes), contrasts, centred, least)
    return PathModel(scatter.axes, *_likeliest(mixture, scatter.widths)[1:])


def _likeliest(mixture: "_Mixture", noise: Array) -> "_Trial":
    """Search the spectra, one trait at a time."""
    first, each = PATH.rounds
    start = Spectrum(statistics.median_high(PATH.paces))
    noise = mixture.fit(start, noise, first).noise
    fit = cache(lambda spectrum: mixture.fit(spectrum, noise, each))

    likelihood = attrgetter("likelihood")

    def climb(best: _Trial, **choices: Sequence[float]) -> _Trial:
        """Step each trait through its choices, for as long as that gains."""
        while True:
            steps = [
                best.spectrum._replace(**{name: value})
                for name, values in choices.items()
                for value in _beside(values, getattr(best.spectrum, name))
            ]
            better = max(map(fit, steps), key=likelihood)
            if better.likelihood <= best.likelihood:
                return best
            best = better

    starts = (fit(start._replace(steepness=each)) for each in PATH.steepnesses)
    plain = max((climb(each, pace=PATH.paces) for each in starts), key=likelihood)
    levels = [share * LEVELS[plain.usual] for share in PATH.ambient_levels]
    durations = PATH.ambient_durations
    mixed = plain.spectrum._replace(
        ambient_level=statistics.median(levels), ambient_duration=statistics.median(durations)
    )
    best = climb(fit(mixed), pace=PATH.paces, ambient_level=levels, ambient_duration=durations)
    return best if best.likelihood > plain.likelihood + PATH.evidence else plain


def _beside(values: Sequence[float], value: float) -> list[float]:
    """The next lower and the next higher of some rising values, where there are any."""
    lower = [each for each in values if each < value]
    higher = [each for each in values if each > value]
    return lower[-1:] + higher[:1]


def _snippets(points: Array, ids: Array, is_seen: Array, times: Array) -> tuple[Array, Array]:
    """The (n, w, 3) points and (n, w) times of runs without gaps, as long as many tracks have."""
    is_break = np.append(True, (ids[1:] != ids[:-1]) | ~is_seen[1:] | ~is_seen[:-1])
    firsts = np.flatnonzero(is_break)
    lengths = np.diff(firsts, append=len(ids))
    in_order = np.sort(lengths)
    length = min(in_order[in_order.cumsum().searchsorted(len(ids) / 2)], PATH.snippet)
    counts = lengths // length
    some = np.arange(0, counts.sum(), sample_step(counts.sum(), PATH.snippets))
    runs = counts.cumsum().searchsorted(some, "right")
    starts = firsts[runs] + (some - (counts.cumsum() - counts)[runs]) * length
    rows = starts[:, None] + np.arange(length)
    return points[rows] - points[starts, None], times[rows] - times[starts, None]


def _stair_of(offsets: Array) -> float:
    """The height of the stairs, if positions are rounded more coarsely than they move; or 0.

    Their errors last for a whole stair, so the likelihood would take them for motion.
    """
    steps = np.abs(np.diff(offsets, axis=1))
    moves = steps[:, :-1] > 0
    if not moves.any() or (steps[:, 1:][moves] > 0).mean() > 1 / 2:
        return 0
    return float(np.median(steps[:, :-1][moves]))


class _Trial(NamedTuple):
    """A spectrum, with what suits it best."""

    likelihood: float  # its logarithm
    noise: Array
    spectrum: Spectrum
    usual: int  # the median level


class _Mixture:
    """Snippets, each of which has a level and a scale of the noise of its own.

    Their intervals may differ, so the covariance of the contrasts is that of the median snippet.
    """

    def __init__(self, rests: Array, contrasts: Array, times: Array, least: float) -> None:
        self._least = least  # noise
        usual = np.abs(times - np.median(times, axis=0)).sum(axis=1).argmin()
        # QR's signs are arbitrary.
        self._rests = rests * np.sign((contrasts * contrasts[usual]).sum(axis=1))[..., None]
        self._contrasts = contrasts[usual]
        self._times = times[usual]

    def fit(self, spectrum: Spectrum, noise: Array, rounds: int) -> _Trial:
        """Fit the noise and the shares of the levels, from a first noise."""
        times = np.tile(self._times, (len(LEVELS), 1))
        paths = self._contrasts.T @ spectrum.modes(times, LEVELS, 2 * PATH.frequencies)[0]
        spectra, bases = np.linalg.eigh(paths @ paths.swapaxes(1, 2))
        count, size, _ = self._rests.shape
        flat = self._rests.swapaxes(1, 2).reshape(-1, size)
        squares = np.square([product_on_one_thread(flat, basis) for basis in bases])
        squares = squares.reshape(len(LEVELS), count, 3 * size)
        scales = np.square(PATH.noise_scales)[:, None, None]
        shares = np.full((len(LEVELS), len(scales), 1), 1 / (len(LEVELS) * len(scales)))
        for _ in range(rounds):
            unit = np.exp(np.log(noise).mean())
            motion = (np.square(LEVELS * unit)[:, None] * spectra.clip(0))[:, None, None]
            of_noise = scales * np.square(noise)[:, None]
            variances = motion + of_noise  # (levels, scales, axes, contrasts)
            inverse = (1 / variances).reshape(len(LEVELS), len(scales), -1)
            logs = (np.log(inverse).sum(axis=2)[..., None] - inverse @ squares.swapaxes(1, 2)) / 2
            peaks = logs.max(axis=(0, 1))
            beliefs = np.exp((logs - peaks).clip(-50).astype(np.float32)) * shares
            totals = beliefs.sum(axis=(0, 1))
            beliefs /= totals
            joint = beliefs.mean(axis=2, keepdims=True)
            by_scale = joint.sum(axis=0, keepdims=True)
            shares = joint.sum(axis=1, keepdims=True) * by_scale

            # The noise that makes the likelihood stationary, with the scales' mean log at 0.
            seen = (beliefs @ squares).reshape(variances.shape)
            expected = count * joint[..., None] * variances
            tells = of_noise / variances**2
            gains = (seen * tells).sum(axis=(0, 1, 3)) / (expected * tells).sum(axis=(0, 1, 3))
            drift = np.exp(by_scale.ravel() @ np.log(PATH.noise_scales))
            noise = (noise * np.sqrt(gains) * drift).clip(self._least)
            shares = shares * drift ** -np.log2(PATH.noise_scales)[:, None]
            shares /= shares.sum()
        usual = int(joint.sum(axis=(1, 2)).cumsum().searchsorted(1 / 2))
        return _Trial(float((np.log(totals) + peaks).sum()), noise, spectrum, usual)
