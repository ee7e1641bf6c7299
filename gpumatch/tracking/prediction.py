"""Predicts a track's next point by a Wiener filter, which is learnt from the tracks so far.

There is a filter for each length of history, along each principal axis of the errors. So it knows
the noise of the motion and that of the positions, which is greater in depth.

A *history* is (n, HISTORY, 3) points, the newest last. A shorter one repeats its first point.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..vectors import sample_step
from .scatter import Scatter, turned


@dataclass(frozen=True)
class PredictionParameters:
    """Of the pool of examples, and of the fit."""

    history: int = 6  # points: a cubic's four, and two more to average the noise
    examples: int = 2400  # which fix a width within 2%
    share_of_frame: float = 0.5  # of the pool, that one frame may fill
    examples_per_step: int = 25  # that a filter needs, for each step of its history
    ridge: float = 1e-9  # of the steps' variance, for motion that has no noise
    renewal: float = 0.2  # the share of new examples at which the filters are fitted again
    settled_renewal: float = 2  # the same once all filters are known, as a flow changes slowly
    finest: float = 1e-5  # of the cloud's extent: the least width, about that of float32


PREDICTION = PredictionParameters()
HISTORY = PREDICTION.history


@dataclass(frozen=True, eq=False)
class Filter:
    """For histories of one length."""

    weights: Array  # (steps, 3): of each of the last steps, along each axis
    errors: Scatter


class Predictor:
    """Starts from (n, 3, 3) triples of points, in a cloud with this ``extent``."""

    def __init__(self, triples: Array, extent: float) -> None:
        self.least_width = PREDICTION.finest * extent
        self._examples = np.empty((0, HISTORY + 1, 3))  # a history, and the point that came next
        self._lengths = np.empty(0, int)  # of those histories
        self._unfitted = 0
        self.learn(padded(triples, HISTORY + 1), np.full(len(triples), 2))

    def learn(self, examples: Array, lengths: Array) -> None:
        """From histories of so many points, each with the point that came next."""
        step = sample_step(len(examples), int(PREDICTION.share_of_frame * PREDICTION.examples))
        self._examples = np.concatenate([self._examples, examples[::step]])[-PREDICTION.examples :]
        self._lengths = np.concatenate([self._lengths, lengths[::step]])[-PREDICTION.examples :]
        self._unfitted += len(lengths[::step])
        is_mostly_long = (self._lengths == HISTORY).sum() > PREDICTION.examples / 2
        is_settled = is_mostly_long and len(self._filters) == HISTORY - 1
        renewal = PREDICTION.settled_renewal if is_settled else PREDICTION.renewal
        if self._unfitted > renewal * len(self._lengths):
            self._fit()

    def reverse(self) -> None:
        """Predict backwards in time from now on."""
        places = np.arange(HISTORY + 1)
        mirrored = np.minimum(2 * HISTORY - self._lengths[:, None] - places, HISTORY)
        self._examples = np.take_along_axis(self._examples, mirrored[..., None], axis=1)
        self._fit()

    def _fit(self) -> None:
        self._unfitted = 0
        steps = np.diff(self._examples, axis=1)
        enough = len(steps) >= PREDICTION.examples_per_step
        self.mean_step = steps[:, -1].mean(axis=0) if enough else np.zeros(3)
        self.steps = Scatter.fit(steps[:, -1] - self.mean_step, self.least_width)
        self.bends = Scatter.fit(steps[:, -1] - steps[:, -2], self.least_width)

        steps = turned(steps, self.bends.axes)
        self._filters = [Filter(np.ones((1, 3)), self.bends)]
        for length in range(3, HISTORY + 1):
            own = steps[self._lengths >= length, -length:]
            if len(own) < PREDICTION.examples_per_step * (length - 1):
                break
            self._filters.append(self._filter_for(own[:, :-1], own[:, -1]))

    def _filter_for(self, steps: Array, nexts: Array) -> Filter:
        """By least squares on (n, k, 3) steps. The shorter filter's outliers weigh less."""
        back = self.bends.axes.T
        shorter = self._filters[-1]
        trust = shorter.errors.weights(turned(nexts - _applied(shorter.weights, steps), back))
        weighted = steps * trust[:, None, None]
        normal = np.einsum("nia,nja->aij", weighted, steps)
        ridge = PREDICTION.ridge * np.trace(normal.sum(axis=0)) + self.least_width**2
        right = np.einsum("nia,na->ai", weighted, nexts - steps[:, -1])
        normal += ridge * np.eye(steps.shape[1])
        weights = np.linalg.solve(normal, right[..., None])[..., 0].T
        weights[-1] += 1
        errors = turned(nexts - _applied(weights, steps), back)
        return Filter(weights, Scatter.fit(errors, self.least_width))

    def _kinds(self, lengths: Array) -> Array:
        """Which filter serves each history."""
        return np.minimum(lengths - 2, len(self._filters) - 1)

    def predict(self, histories: Array, lengths: Array) -> Array:
        """(n, 3) next points."""
        # Each filter as one (3, 3) matrix for each step, which spares turning all the steps.
        axes = self.bends.axes
        predicted = histories[:, -1].copy()
        kinds = self._kinds(lengths)
        for kind, own in enumerate(self._filters):
            rows = np.flatnonzero(kinds == kind)
            steps = np.diff(histories[rows, -len(own.weights) - 1 :], axis=1)
            matrix = np.einsum("ia,sa,ja->jsi", axes, own.weights, axes).reshape(3, -1)
            predicted[rows] += np.einsum("nk,jk->nj", steps.reshape(-1, matrix.shape[1]), matrix)
        return predicted

    def widths(self, lengths: Array) -> Array:
        """(n,): the usual size of those predictions' errors, along one axis."""
        return np.array([own.errors.size for own in self._filters])[self._kinds(lengths)]

    @property
    def errors(self) -> Scatter:
        """Of the longest histories. The others' are taken to have the same shape."""
        return self._filters[-1].errors


def _applied(weights: Array, steps: Array) -> Array:
    return np.einsum("nsa,sa->na", steps[:, -len(weights) :], weights)


def padded(points: Array, length: int) -> Array:
    """(n, k, 3) points as histories of this length."""
    return points[:, np.arange(points.shape[1] - length, points.shape[1]).clip(0)]
