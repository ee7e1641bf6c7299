"""Fits positions, velocities and accelerations along tracks, with their standard errors.

Each point gets the Wiener filter of ``path_model`` for the frames around it. The model's level is
local: it follows the jerk that the track shows there, so eddies are not smoothed away.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from .backends import numpy_smoothing as reference
from .backends.numpy_smoothing import DERIVATIVES
from .backends.runner import Out, run
from .frame_times import TIME_DIGITS
from .path_model import LEVELS, PATH, Filters, PathModel, durations_of, filters_for, learn_model
from .scatter import turned


@dataclass(frozen=True)
class SmoothingParameters:
    """A point's *window* is the frames on either side that its fit uses."""

    halves: tuple[int, int] = (5, 12)  # of a window; 25 bits name its seen frames
    half_per_duration: float = 3  # of the usual jerk, beyond which the weights are about nothing
    event: float = 2.5  # frames: the width over which the jerk tells the level
    usual_jerks: float = 0.5  # points' worth of the usual level, which steadies that
    passes: int = 2  # in which the levels follow the jerk
    usual_noise: float = 12  # residuals' worth of the usual noise, beside a window's own
    stray: float = 5  # standard errors from its neighbours' curve, at which a point is tried out
    cured: float = 2.5  # their RMS misfit without it, below which it was misplaced and is left out
    batch: int = 200_000  # points that are fitted at once, which bounds the filters' memory
    gentlest: float = 1e-4  # the strength that counts as none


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

    The filters are those for a noise that is ``strength`` times the true one.
    """
    count = len(rows.ids)
    smoothed = Smoothed(np.empty((3, count, 3)), np.empty((3, count, 3), np.float32))
    if not count:
        return smoothed
    model = learn_model(*rows[:3], times[rows.places])
    bank = _FilterBank(model, times, max(strength, SMOOTHING.gentlest))
    firsts = np.flatnonzero(np.diff(rows.ids, prepend=rows.ids[0] - 1))
    cuts = firsts[np.flatnonzero(np.diff(firsts // SMOOTHING.batch, prepend=-1))]
    for batch in map(slice, cuts, [*cuts[1:], count]):
        fit = _Fit(TrackRows(*(each[batch] for each in rows)), bank)
        fit.drop_strays()
        for _ in range(SMOOTHING.passes):
            fit.follow_jerks()
        smoothed.values[:, batch], smoothed.sigmas[:, batch] = fit.finish(interval)
    if not model.is_learnt:
        smoothed.sigmas[:] = np.nan
    return smoothed


class _FilterBank:
    """Makes the filter for each kind of window and level, when it is first needed."""

    def __init__(self, model: PathModel, times: Array, strength: float) -> None:
        self.model = model
        self._strength = strength
        duration = float(durations_of(model.pace, LEVELS[model.usual] / strength))
        self.half = int(np.clip(SMOOTHING.half_per_duration * duration, *SMOOTHING.halves))
        self.window = 2 * self.half + 1
        margin = np.arange(1, self.half + 1)
        beyond_ends = np.concatenate([times[0] - margin[::-1], times, times[-1] + margin])
        around = np.lib.stride_tricks.sliding_window_view(beyond_ends, self.window) - times[:, None]
        self._times, timings = np.unique(around.round(TIME_DIGITS), axis=0, return_inverse=True)
        self._timings = timings.ravel()
        self._keys = np.empty(0, np.int64)  # rising
        self._rows = np.empty(0, np.int32)  # of their filters
        variances = np.empty((0, 3, DERIVATIVES))
        self.filters = Filters(np.empty((0, self.window, 3, DERIVATIVES)), variances, variances)

    def rows_for(self, places: Array, masks: Array, levels: Array) -> Array:
        """The rows of the filters for some windows."""
        keys = (self._timings[places] << self.window | masks) * len(LEVELS) + levels
        found = self._keys.searchsorted(keys)
        is_new = np.append(self._keys, -1)[found] != keys
        if not is_new.any():
            return self._rows[found]
        new = np.unique(keys[is_new])
        windows, new_levels = np.divmod(new, len(LEVELS))
        is_seen = windows[:, None] >> np.arange(self.window) & 1 > 0
        times = self._times[windows >> self.window]
        made = filters_for(self.model, times, is_seen, new_levels, self._strength)
        at = self._keys.searchsorted(new)
        self._rows = np.insert(self._rows, at, len(self._keys) + np.arange(len(new)))
        self._keys = np.insert(self._keys, at, new)
        self.filters = Filters(*map(np.concatenate, zip(self.filters, made)))
        return self._rows[self._keys.searchsorted(keys)]


class _Fit:
    """The fit of one batch of tracks, along the axes of the noise."""

    def __init__(self, rows: TrackRows, bank: _FilterBank) -> None:
        self._rows = rows
        self._bank = bank
        self._count = len(rows.ids)
        self._values = turned(rows.points, bank.model.axes)
        self._levels = np.full(self._count, bank.model.usual)
        self._masks = np.zeros(self._count, np.int32)
        self._filters = np.zeros(self._count, np.int32)
        self._fits = np.empty((self._count, 3, DERIVATIVES))
        self._use(rows.is_seen)

    def _use(self, is_used: Array) -> None:
        """Fit these points only."""
        self._is_used = is_used
        before = self._masks
        [self._masks] = run(
            reference.mask_windows,
            KERNEL_WORK * self._count,
            ids=self._rows.ids,
            is_seen=is_used,
            count=self._count,
            half=self._bank.half,
            masks=Out((self._count,), "int32"),
        )
        self._refit(np.flatnonzero(self._masks != before))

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

    def _around(self, values: Array, width: float) -> Array:
        """The sums of some values over each window's used points, under a bell of this width."""
        half = self._bank.half
        return run(
            reference.sum_windows,
            KERNEL_WORK * self._count,
            values=values,
            masks=self._masks,
            count=self._count,
            half=half,
            weights=np.exp(-np.square(np.arange(-half, half + 1) / width) / 2),
            sums=Out((self._count,)),
        )[0]

    def _misfits(self) -> tuple[Array, Array]:
        """Each point's squared residual in units of the noise, and what that is expected to be."""
        bank = self._bank
        x, y, z = (self._fits[:, axis, 0] / noise for axis, noise in enumerate(bank.model.noise))
        freedom = 3 - bank.filters.weights[:, bank.half, :, 0].sum(axis=1)
        return x * x + y * y + z * z, freedom.clip(0)[self._filters]

    def drop_strays(self) -> None:
        """Leave out the points that lie far off a curve which the others follow well.

        Spots that overlap misplace a particle in one frame, whereas an eddy bends several.
        """
        squares, freedom = self._misfits()
        seen = self._rows.is_seen
        rows = np.flatnonzero(seen & (3 * squares > SMOOTHING.stray**2 * freedom) & (freedom > 1))
        scores = squares / freedom.clip(SMOOTHING.gentlest) * seen
        near = (rows[:, None] + [-2, -1, 1, 2]).clip(0, self._count - 1)
        rivals = scores[near] * (self._rows.ids[near] == self._rows.ids[rows, None])
        rows = rows[(rivals < scores[rows, None]).all(axis=1)]
        if not len(rows):
            return
        is_used = seen.copy()
        is_used[rows] = False
        self._use(is_used)
        squares, freedom = (self._around(each, SMOOTHING.event)[rows] for each in self._misfits())
        is_used[rows] = (squares > SMOOTHING.cured**2 * freedom / 3) | (freedom < 1)
        self._use(is_used)

    def follow_jerks(self) -> None:
        """Give each point the level of the jerk that is expected around it, given the fit."""
        model, filters = self._bank.model, self._bank.filters
        unseen = (filters.of_noise + filters.of_motion)[..., 3].sum(axis=1)[self._filters]
        x, y, z = self._fits[..., 3].T
        energy = self._around((x * x + y * y + z * z + unseen) / 3, SMOOTHING.event)
        points = self._around(np.ones(self._count), SMOOTHING.event)
        usual = SMOOTHING.usual_jerks * (LEVELS[model.usual] * model.unit) ** 2
        between = np.square(LEVELS[:-1] * model.unit) * PATH.level_step
        levels = between.searchsorted((energy + usual) / (points + SMOOTHING.usual_jerks))
        changed = np.flatnonzero(levels != self._levels)
        self._levels = levels
        self._refit(changed)

    def finish(self, interval: float) -> list[Array]:
        """The values and their standard errors, with each window's own noise."""
        bank = self._bank
        axes = bank.model.axes
        squares, freedom = (self._around(each, bank.half) for each in self._misfits())
        both = np.stack(bank.filters[1:], axis=1)[..., :3]
        return run(
            reference.finish_fits,
            KERNEL_WORK * self._count,
            points=self._rows.points,
            fits=self._fits,
            filters=self._filters,
            noises=(squares + SMOOTHING.usual_noise) / (freedom + SMOOTHING.usual_noise),
            count=self._count,
            axes=axes,
            variances=np.einsum("mkao,xa->mkox", both, np.square(axes)),
            units=float(interval) ** -np.arange(3),
            results=Out((3, self._count, 3)),
            sigmas=Out((3, self._count, 3), "float32"),
        )
