"""The model of a particle's path that the smoother's filters are best for.

A path is any parabola, with a random jerk whose spectrum falls exponentially, as a flow's does in
its smallest eddies. Its *level* is the RMS of that jerk. Rougher paths also change sooner: where
the speed doubles, the jerk grows eightfold and its duration halves. Times are in usual intervals.
"""

from dataclasses import dataclass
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
    tails: tuple[float, ...] = (0, 0.1)  # the share of a quicker jerk, as where eddies drift past
    quicker: float = 4  # times
    highest: float = 6  # frequency of either, over its duration
    frequencies: int = 14  # of either. Their sum repeats itself after 15 durations,
    reach: float = 4  # so a filter takes only so many durations on either side,
    least_reach: int = 3  # or so many frames
    snippet: int = 16  # points in a row, which show both the jerk and the noise
    snippets: int = 400  # that the model is learnt from
    fewest_jerks: int = 10  # from which anything is learnt
    rounds: tuple[int, int] = (8, 3)  # of expectation and maximisation: at first, and for each pace
    noise_scales: tuple[float, ...] = (0.5, 0.7, 1, 1.4, 2, 4)  # as some particles are dim


PATH = PathParameters()
LEVELS = 2.0 ** np.arange(
    np.log2(PATH.jerks[0]), np.log2(PATH.jerks[1]) + 1, np.log2(PATH.level_step)
)


class PathModel(NamedTuple):
    """What a recording's tracks have in common."""

    axes: Array  # (3, 3): the noise's principal ones, as columns
    noise: Array  # its usual standard deviation along each
    pace: float  # the duration of a jerk that equals the mean noise
    tail: float
    usual: int  # among the ``LEVELS``
    is_learnt: bool = True  # or else the errors are unknown

    @property
    def unit(self) -> float:
        """The length in which the ``LEVELS`` count."""
        return float(np.exp(np.log(self.noise).mean()))


def durations_of(pace: float, levels: Array) -> Array:
    """How long a jerk of each of these levels lasts."""
    return (pace / np.cbrt(levels)).clip(*PATH.durations)


def reaches_of(model: PathModel) -> Array:
    """For each level, the frames on either side that its filters use."""
    return np.ceil(PATH.reach * durations_of(model.pace, LEVELS)).clip(PATH.least_reach).astype(int)


def modes(times: Array, durations: Array, tail: float, count: int) -> tuple[Array, Array]:
    """Independent parts of paths with a jerk of 1, at (m, w) times, as (m, w, k); and their jerks.

    All start from rest at the time 0. Each of their two durations has so many frequencies.
    """
    scaled = (np.arange(count) + 1 / 2) * PATH.highest / count
    shares = np.exp(-scaled) / np.exp(-scaled).sum()
    if tail:
        scaled = np.append(scaled, PATH.quicker * scaled)
        shares = np.append((1 - tail) * shares, tail * shares)
    frequencies = scaled / durations[:, None, None]
    phases = frequencies * times[..., None]
    both = phases - np.sin(phases), phases**2 / 2 - 1 + np.cos(phases)
    sizes = np.sqrt(shares)
    return np.dstack([sizes * each / frequencies**3 for each in both]), np.append(sizes, 0 * sizes)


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
    paths, jerks = modes(
        kinds[:, 1:],
        durations_of(model.pace, LEVELS[kinds[:, 0].astype(int)]),
        model.tail,
        PATH.frequencies,
    )
    paths = paths[kind_of.ravel()] * is_seen[..., None]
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
    wanted[..., :window, 3] = ratios[..., None] ** 2 * (paths @ jerks)[:, None]
    weights = np.linalg.solve(system, wanted)[..., :window, :]

    missed = weights.swapaxes(2, 3) @ paths[:, None]
    missed[..., 3, :] -= jerks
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
        return PathModel(np.eye(3), np.full(3, least), max(PATH.paces), 0, len(LEVELS) - 1, False)
    if stair := _stair_of(offsets):
        return PathModel(np.eye(3), np.full(3, stair / 2), max(PATH.paces), 0, 0)

    # What no parabola explains. The last of these contrasts are the fastest, and mostly noise.
    centred = spans - spans.mean(axis=1, keepdims=True)
    contrasts = np.linalg.qr(centred[..., None] ** np.arange(length))[0][..., 3:]
    rests = np.einsum("nwk,nwa->nka", contrasts, offsets)
    scatter = Scatter.fit(rests[:, -1 - length // 8 :].reshape(-1, 3), least)
    mixture = _Mixture(turned(rests, scatter.axes), contrasts, centred)
    first, each = PATH.rounds
    _, noise, *_ = mixture.fit(float(np.median(PATH.paces)), 0, scatter.widths, least, first)
    fits = [
        mixture.fit(pace, tail, noise, least, each) for pace in PATH.paces for tail in PATH.tails
    ]
    return PathModel(scatter.axes, *max(fits, key=lambda fit: fit[0])[1:])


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


class _Mixture:
    """Snippets, each of which has a level and a scale of the noise of its own.

    Their intervals may differ, so the covariance of the contrasts is that of the median snippet.
    """

    def __init__(self, rests: Array, contrasts: Array, times: Array) -> None:
        usual = np.abs(times - np.median(times, axis=0)).sum(axis=1).argmin()
        # QR's signs are arbitrary.
        self._rests = rests * np.sign((contrasts * contrasts[usual]).sum(axis=1))[..., None]
        self._contrasts = contrasts[usual]
        self._times = times[usual]

    def fit(
        self, pace: float, tail: float, noise: Array, least: float, rounds: int
    ) -> tuple[float, Array, float, float, int]:
        """The log likelihood, and the noise, pace, tail and median level, from a first noise."""
        times = np.tile(self._times, (len(LEVELS), 1))
        paths = (
            self._contrasts.T
            @ modes(times, durations_of(pace, LEVELS), tail, 2 * PATH.frequencies)[0]
        )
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
            beliefs = np.exp((logs - peaks).clip(-50)) * shares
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
            noise = (noise * np.sqrt(gains) * drift).clip(least)
            shares = shares * drift ** -np.log2(PATH.noise_scales)[:, None]
            shares /= shares.sum()
        usual = int(joint.sum(axis=(1, 2)).cumsum().searchsorted(1 / 2))
        return float((np.log(totals) + peaks).sum()), noise, pace, tail, usual
