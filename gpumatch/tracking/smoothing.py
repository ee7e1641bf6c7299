"""Fits positions, velocities and accelerations along tracks, with their standard errors.

Each point gets the Wiener filter of ``path_model`` for the frames around it. The model's level is
local: it follows the jerk that the track shows there, so eddies are not smoothed away.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..vectors import lengths_of
from .backends import numpy_smoothing as reference
from .backends.launcher import Out, run
from .backends.numpy_smoothing import DERIVATIVES, Symptoms
from .frame_times import TIME_DIGITS
from .path_model import LEVELS, PATH, Filters, PathModel, filters_for, learn_model, reaches_of
from .scatter import turned


@dataclass(frozen=True)
class SmoothingParameters:
    """A point's *window* is the frames on either side that its fit uses."""

    halves: tuple[int, int] = (6, 12)  # of a window: past two gaps, and within a mask of 25 bits
    half_per_duration: float = 3  # of the usual jerk, beyond which the weights are about nothing
    quiet_pace: float = 2  # the least that counts for it, since a faint jerk needs a wide one too
    events: tuple[float, float] = (2.5, 8)  # frames: the width over which the jerk tells the level
    event_per_duration: float = 0.5  # so that it holds a few independent jerks
    usual_jerks: float = 0.1  # the share of the usual level in that, which steadies it
    passes: int = 2  # in which the levels follow the jerk
    usual_noise: float = 12  # residuals' worth of the usual noise, beside a window's own
    alike: float = 0.3  # the correlation of residuals with the next, from which they are motion
    most_noise: float = 25  # the same for their variance over the usual; a dim spot stays below it,
    most_sway: float = 0.04  # unless they are over this share of the step, as on a chain of ghosts
    fewest_jitters: int = 7  # points in a window, that can show such a chain
    stray: float = 5  # standard errors from its neighbours' curve, at which a point is tried out
    cured: float = 2.5  # their RMS misfit without it, below which it was misplaced
    least_freedom: float = 0.1  # of a residual; a point with less tells its own place
    batch: int = 50_000  # points that are fitted at once, so that they stay in the cache
    gentlest: float = 1e-4  # the least strength


SMOOTHING = SmoothingParameters()
KERNEL_WORK = 4  # light items that a row is worth


class Smoothed(NamedTuple):
    """Each is (3, n, 3): of the positions, the velocities and the accelerations."""

    values: Array
    sigmas: Array


class TrackRows(NamedTuple):
    """Tracks that lie end to end, with a row for each of their frames."""

    points: Array  # (n, 3); those that were not seen only need to be finite
    ids: Array
    is_seen: Array
    places: Array  # of the rows' frames among the times


def smooth(rows: TrackRows, times: Array, interval: float, strength: float = 1) -> Smoothed:
    """Fit some tracks. The frames' ``times`` are in usual intervals, which last ``interval``.

    The filters are those for a noise that is ``strength`` times the true one. At 0 the
    measured positions are kept.
    """
    count = len(rows.ids)
    smoothed = Smoothed(np.empty((3, count, 3)), np.empty((3, count, 3), np.float32))
    if not count:
        return smoothed
    model = learn_model(*rows[:3], times[rows.places])
    best = _FilterBank(model, times, 1)
    asked = best if strength == 1 else _FilterBank(model, times, max(strength, SMOOTHING.gentlest))
    firsts = np.flatnonzero(np.diff(rows.ids, prepend=rows.ids[0] - 1))
    cuts = firsts[np.flatnonzero(np.diff(firsts // SMOOTHING.batch, prepend=-1))]
    for batch in map(slice, cuts, [*cuts[1:], count]):
        fit = _Fit(TrackRows(*(each[batch] for each in rows)), best)
        fit.mend_strays()
        for _ in range(SMOOTHING.passes):
            fit.follow_jerks()
        fit.measure_noise()
        fit.change_to(asked)
        smoothed.values[:, batch], smoothed.sigmas[:, batch] = fit.finish(interval)
    if not strength:
        smoothed.values[0, rows.is_seen] = rows.points[rows.is_seen]
    if not model.is_learnt:
        smoothed.sigmas[:] = np.nan
    return smoothed


class _FilterBank:
    """Makes the filter for each kind of window and level, when it is first needed."""

    def __init__(self, model: PathModel, times: Array, strength: float) -> None:
        self.model = model
        self.strength = strength
        duration = float(model.spectrum.durations(LEVELS[model.usual] / strength))
        duration = max(duration, SMOOTHING.quiet_pace / np.cbrt(LEVELS[model.usual] / strength))
        self.half = int(np.clip(SMOOTHING.half_per_duration * duration, *SMOOTHING.halves))
        self.event = float(np.clip(SMOOTHING.event_per_duration * duration, *SMOOTHING.events))
        self.window = 2 * self.half + 1
        margin = np.arange(1, self.half + 1)
        beyond_ends = np.concatenate([times[0] - margin[::-1], times, times[-1] + margin])
        around = np.lib.stride_tricks.sliding_window_view(beyond_ends, self.window) - times[:, None]
        self._times, timings = np.unique(around.round(TIME_DIGITS), axis=0, return_inverse=True)
        self._timings = timings.ravel()
        reaches = reaches_of(model).clip(max=self.half)
        self._within = (2 << 2 * reaches) - 1 << self.half - reaches  # each level's part of a mask
        self._keys = np.empty(0, np.int64)  # rising
        self._rows = np.empty(0, np.int32)  # of their filters
        variances = np.empty((0, 3, DERIVATIVES))
        self.filters = Filters(np.empty((0, self.window, 3, DERIVATIVES)), variances, variances)
        self.of_misfits = np.empty(0)  # each filter's expected squared residual, over the noise
        self.of_jerks = np.empty(0)  # and the share of the jerk's variance that it shows

    def rows_for(self, places: Array, masks: Array, levels: Array) -> Array:
        """The rows of the filters for some windows."""
        within = masks & self._within[levels]
        # A point whose near frames are gaps takes the farther ones too, to have an acceleration.
        sparse = np.flatnonzero(_has_under_three_bits(within))
        within[sparse] = masks[sparse]
        keys = (self._timings[places] << self.window | within) * len(LEVELS) + levels
        found = self._keys.searchsorted(keys)
        is_new = np.append(self._keys, -1)[found] != keys
        if not is_new.any():
            return self._rows[found]
        new = np.unique(keys[is_new])
        windows, new_levels = np.divmod(new, len(LEVELS))
        is_seen = windows[:, None] >> np.arange(self.window) & 1 > 0
        times = self._times[windows >> self.window]
        made = filters_for(self.model, times, is_seen, new_levels, self.strength)
        at = self._keys.searchsorted(new)
        self._rows = np.insert(self._rows, at, len(self._keys) + np.arange(len(new)))
        self._keys = np.insert(self._keys, at, new)
        self.filters = Filters(*map(np.concatenate, zip(self.filters, made)))
        errors = made.of_noise + made.of_motion
        own = made.weights[:, self.half, :, 0]
        misfits = (errors[..., 0] / self.model.noise**2 + 1 - 2 * own).sum(axis=1)
        shown = 1 - errors[..., 3].mean(axis=1) / np.square(LEVELS[new_levels] * self.model.unit)
        self.of_misfits = np.append(self.of_misfits, np.nan_to_num(misfits).clip(0))
        self.of_jerks = np.append(self.of_jerks, shown.clip(0))
        return self._rows[self._keys.searchsorted(keys)]


def _has_under_three_bits(masks: Array) -> Array:
    """Whether nothing is left of each mask once its lowest bit has been cleared twice."""
    rest = masks & (masks - 1)
    return (rest & (rest - 1)) == 0


class _Fit:
    """The fit of one batch of tracks, along the axes of the noise."""

    def __init__(self, rows: TrackRows, bank: _FilterBank) -> None:
        self._rows = rows
        self._count = len(rows.ids)
        self._values = turned(rows.points, bank.model.axes)
        self._levels = np.full(self._count, bank.model.usual)
        self._noises = np.ones(self._count)  # each window's variance, over the usual one
        self._mended = np.zeros((self._count, 3))  # by which stray points have been moved
        self._filters = np.zeros(self._count, np.int32)
        self._fits = np.empty((self._count, 3, DERIVATIVES))
        self._bank = bank
        self._begin()

    def change_to(self, bank: _FilterBank) -> None:
        """Fit again with other filters, but with the levels and the noise that have been found."""
        if bank is not self._bank:
            self._bank = bank
            if bank.strength < 1:  # which is to stay near the points
                self._values -= self._mended
                self._mended[:] = 0
            self._begin()

    def _begin(self) -> None:
        [self._masks] = run(
            reference.mask_windows,
            KERNEL_WORK * self._count,
            ids=self._rows.ids,
            is_seen=self._rows.is_seen,
            count=self._count,
            half=self._bank.half,
            masks=Out((self._count,), "int32"),
        )
        self._refit(np.arange(self._count))

    def _refit(self, rows: Array) -> None:
        bank = self._bank
        filters = bank.rows_for(self._rows.places[rows], self._masks[rows], self._levels[rows])
        self._filters[rows] = filters
        [fits] = run(
            reference.filter_tracks,
            KERNEL_WORK * len(rows),
            values=self._values,
            masks=self._masks,
            rows=rows,
            filters=filters,
            count=len(rows),
            half=bank.half,
            weights=bank.filters.weights,
            fits=Out((len(rows), 3, DERIVATIVES)),
        )
        if len(rows) == self._count:
            self._fits = fits
        else:
            self._fits[rows] = fits

    def _symptoms(self) -> Array:
        """What each point's fit shows, as (n, ``Symptoms``)."""
        bank = self._bank
        return run(
            reference.judge_fits,
            KERNEL_WORK * self._count,
            fits=self._fits,
            filters=self._filters,
            masks=self._masks,
            count=self._count,
            half=bank.half,
            per_noise=bank.model.noise**-2,
            of_misfits=bank.of_misfits,
            of_jerks=bank.of_jerks,
            symptoms=Out((self._count, len(Symptoms._fields))),
        )[0]

    def _around(self, rows: Array, of_residuals: float) -> Symptoms:
        """The sums over some rows' windows, under bells. That of the residuals has this width."""
        half = self._bank.half
        widths = np.repeat([of_residuals, self._bank.event], 3)
        [sums] = run(
            reference.sum_windows,
            KERNEL_WORK * len(rows),
            symptoms=self._symptoms(),
            masks=self._masks,
            rows=rows,
            count=len(rows),
            half=half,
            weights=np.exp(-np.square(np.arange(-half, half + 1)[:, None] / widths) / 2),
            sums=Out((len(widths), len(rows))),
        )
        return Symptoms(*sums)

    def _move(self, rows: Array, ways: Array) -> None:
        """Move some points along the axes, and fit their windows again."""
        self._values[rows] += ways
        self._mended[rows] += ways
        is_reached = np.zeros(self._count, bool)
        half = self._bank.half
        is_reached[(rows[:, None] + np.arange(-half, half + 1)).clip(0, self._count - 1)] = True
        self._refit(np.flatnonzero(is_reached))

    def mend_strays(self) -> None:
        """Put the points that lie far off their neighbours' curve onto it, if those then fit well.

        Spots that overlap misplace a particle in one frame, whereas an eddy bends several.
        """
        squares, expected, *_ = self._symptoms().T
        scores = squares / expected.clip(SMOOTHING.gentlest) * self._rows.is_seen
        rows = np.flatnonzero((3 * scores > SMOOTHING.stray**2) & (expected > 1))
        near = (rows[:, None] + [-2, -1, 1, 2]).clip(0, self._count - 1)
        is_other = (self._rows.ids[near] == self._rows.ids[rows, None]) & (near != rows[:, None])
        rows = rows[(scores[near] * is_other < scores[rows, None]).all(axis=1)]
        if not len(rows):
            return
        own_weights = self._bank.filters.weights[self._filters[rows], self._bank.half, :, 0]
        ways = self._fits[rows, :, 0] / (1 - own_weights).clip(SMOOTHING.least_freedom)
        self._move(rows, ways)
        squares, expected, *_ = self._around(rows, SMOOTHING.events[0])
        is_motion = 3 * squares > SMOOTHING.cured**2 * expected
        self._move(rows[is_motion], -ways[is_motion])

    def measure_noise(self) -> tuple[Symptoms, Array]:
        """Take each window's noise from its residuals.

        Returns the windows' sums, and by how many levels each is too smooth. Noise leaves residuals
        that are unlike the next. Those that are alike are missed motion. So are large ones on a
        fast path, which eddies sway from frame to frame, and on one that is too short to tell.
        """
        around = self._around(np.arange(self._count), self._bank.half / 2)
        squares, expected, alike, *_ = around
        ratios = (squares + SMOOTHING.usual_noise) / (expected + SMOOTHING.usual_noise)
        are_alike = alike > SMOOTHING.alike * (squares + SMOOTHING.usual_noise)
        large = np.flatnonzero(ratios > SMOOTHING.most_noise)
        sways = np.sqrt(ratios[large]) * self._bank.model.unit
        is_fast = sways < SMOOTHING.most_sway * lengths_of(self._fits[large, :, 1])
        is_seen = self._masks[large, None] >> np.arange(self._bank.window) & 1
        is_short = is_seen.sum(axis=1) < SMOOTHING.fewest_jitters
        swaying = large[is_fast | is_short]
        rough = np.union1d(np.flatnonzero(are_alike), swaying)
        lacking = np.zeros(self._count, int)
        lacking[rough] = 1 + np.log(ratios[rough].clip(1)) / np.log(PATH.level_step)
        ratios[rough] = self._noises[rough]
        self._noises = ratios
        return around, lacking

    def follow_jerks(self) -> None:
        """Give each point the level of the jerk around it, in units of its own noise.

        Each fitted jerk counts for the share of the true one that its filter lets through.
        """
        bank = self._bank
        model = bank.model
        around, lacking = self.measure_noise()
        shown = around.jerk / (3 * model.unit**2 * self._noises)
        prior = SMOOTHING.usual_jerks * around.points.clip(1)
        squares = (shown + prior * LEVELS[model.usual] ** 2) / (around.jerk_shown + prior)
        steps = np.log(squares / LEVELS[0] ** 2) / np.log(PATH.level_step**2) + 1 / 2
        steps = np.maximum(steps, (self._levels + lacking) * (lacking > 0))
        levels = steps.clip(0, len(LEVELS) - 1).astype(int)
        changed = np.flatnonzero(levels != self._levels)
        self._levels = levels
        self._refit(changed)

    def finish(self, interval: float) -> list[Array]:
        """The values and their standard errors, with each window's own noise."""
        bank = self._bank
        axes = bank.model.axes
        variances = (bank.filters.of_noise + bank.filters.of_motion)[..., :3]
        self._fits[..., 0] += self._mended
        return run(
            reference.finish_fits,
            KERNEL_WORK * self._count,
            points=self._rows.points,
            fits=self._fits,
            filters=self._filters,
            noises=self._noises,
            count=self._count,
            axes=axes,
            variances=np.einsum("mao,xa->mox", variances, np.square(axes)),
            units=float(interval) ** -np.arange(3),
            results=Out((3, self._count, 3)),
            sigmas=Out((3, self._count, 3), "float32"),
        )
