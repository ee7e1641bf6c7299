"""The NumPy reference of kernels/tracking/steps.cu, with the same bits."""

import numpy as np

from ...checks import Array
from ...devices.arguments import Packed
from ...vectors import dot

HISTORY = 6  # points: a cubic's four, and two more to average the noise
FILTERS = 5  # among which a track chooses


class TrackMemory(Packed):
    """How a track learns its roughness."""


def extrapolate_tracks(
    histories: Array, lengths: Array, filters: Array | int, count: int, weights: Array
) -> list[Array]:
    """Each history's next point, by its own filter."""
    own = weights[np.minimum(lengths, HISTORY), filters]
    terms = own[:, :-1, None] * (histories[:, :-1] - histories[:, -1:])
    return [histories[:, -1] + terms.cumsum(axis=1)[:, -1]]


def choose_filters(roughness: Array, count: int) -> list[Array]:
    """Each track's filter of the least roughness, and that roughness."""
    return [roughness.argmin(axis=1), roughness.min(axis=1)]


def measure_links(
    ends: Array,
    rows: Array,
    count: int,
    histories: Array,
    predicted: Array,
    scales: Array,
    shape: Array,
    points: Array,
) -> list[Array]:
    """The squares of the links' misses in widths, and of their steps."""
    whitened = dot(shape, (points[rows] - predicted[ends])[:, None])
    steps = points[rows] - histories[ends, -1]
    return [dot(whitened, whitened) / (scales[ends] * scales[ends]), dot(steps, steps)]


def extend_tracks(
    kept: Array,
    count: int,
    histories: Array,
    lengths: Array,
    missed: Array,
    roughness: Array,
    weights: Array,
    spreads: Array,
    guesses: Array,
    rows: Array,
    points: Array,
    learning: TrackMemory,
) -> list[Array]:
    """The kept tracks' new histories and roughness, and how far each was from its guess."""
    memory, most_surprise, least_variance = np.frombuffer(learning.data)
    histories, lengths, before = histories[kept], lengths[kept], roughness[kept]
    is_seen = rows[kept] >= 0
    latest = guesses[kept]
    latest[is_seen] = points[rows[kept][is_seen]]
    misses = guesses[kept] - latest
    each_filter = (
        extrapolate_tracks(histories, lengths, n, count, weights)[0] for n in range(FILTERS)
    )
    errors = np.stack(list(each_filter), axis=1) - latest[:, None]
    per_spread = 1 / spreads[np.minimum(lengths, HISTORY), None]
    shown = (dot(errors, errors) / 3 + least_variance) * per_spread
    learnt = memory * before + (1 - memory) * np.minimum(shown, most_surprise * before)
    is_steady = (is_seen & (missed[kept] == 0))[:, None]
    after = np.where(is_steady, np.where(np.isnan(before), shown, learnt), before)
    return [np.hstack([histories[:, 1:], latest[:, None]]), after, np.sqrt(dot(misses, misses))]
