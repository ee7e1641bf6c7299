"""Puts rays and cameras in an order that depends on their geometry alone, as kernels/order.cu does."""

import itertools

import numpy as np

from ...checks import Array
from ...volumes import dot
from ..frame import Frame, Unordered

SAMPLES = 64


def order_rays(given: Unordered) -> Frame:
    rays = _about_centre(given)
    unsigned = rays.copy()
    leading = rays[np.arange(len(rays)), 3 + (rays[:, 3:6] != 0).argmax(axis=1)]
    unsigned[(leading < 0) & np.isposinf(rays[:, 6]), 3:6] *= -1
    by_place = np.lexsort((*unsigned.T[::-1], _morton_codes(rays[:, :3], given.per_length)))
    rows = [by_place[given.columns[by_place] == camera] for camera in range(given.cameras)]

    order = sorted(range(given.cameras), key=lambda camera: (-len(rows[camera]), unsigned[rows[camera]].tolist()))
    seen = sum(len(each) > 0 for each in rows)
    samples = [_sample(rays[each, 3:6]) for each in rows]
    spreads = [sum(np.outer(d, d).ravel() / len(sample) for d in sample) for sample in samples]
    if seen > 1:  # the two at the widest angle lead
        pairs = sorted(itertools.combinations(range(seen), 2), key=lambda pair: pair[::-1])
        widest = min(pairs, key=lambda pair: np.cumsum(spreads[order[pair[0]]] * spreads[order[pair[1]]])[-1])
        for place, chosen in enumerate(widest):
            order[place], order[chosen] = order[chosen], order[place]
    if given.tolerances is not None:
        order[:seen] = sorted(order[:seen], key=given.tolerances.__getitem__)

    final = np.concatenate([rows[c] for c in order])
    starts = np.cumsum([0, *(len(rows[c]) for c in order)])
    repeated = sum(int((np.diff(unsigned[each, :6], axis=0) == 0).all(axis=1).sum()) for each in rows)
    direction = np.abs(rays[:, 3:6]).mean(axis=0)
    missing = _count_misses(rays, given.box.half)
    return given.ordered(rays[final], final.astype(np.int32), np.array(order), starts, direction, missing, repeated)


def _sample(directions: Array) -> Array:
    count = min(len(directions), SAMPLES)
    return directions[np.arange(count) * len(directions) // max(count, 1)]


def _about_centre(given: Unordered) -> Array:
    directions = given.directions.copy()
    with np.errstate(over="ignore", under="ignore"):
        squared = dot(directions, directions)
    extreme = ~((squared > 1e-200) & (squared < 1e200))
    directions[extreme] /= np.abs(directions[extreme]).max(axis=1, keepdims=True)
    directions *= (1 / np.sqrt(dot(directions, directions)))[:, None]
    origins = given.origins - given.box.centre
    along = dot(origins, directions)
    stops = np.full(len(along), np.inf) if given.stops is None else given.stops + along
    sizes = np.ones(len(along)) if given.sizes is None else given.sizes
    return np.column_stack([origins - along[:, None] * directions, directions, stops, sizes])


def _morton_codes(feet: Array, per_length: float) -> Array:
    cells = np.clip(512 + 512 * feet * per_length, 0, 1023).astype(np.int64)
    return np.sum([(cells[:, axis] >> bit & 1) << (3 * bit + axis) for bit in range(10) for axis in range(3)], axis=0)


def _count_misses(rays: Array, half: Array) -> int:
    """A line misses a box only if the two are apart when seen along one of the three axes."""
    feet = rays[:, :3]
    directions = rays[:, 3:6]
    next_feet = np.roll(feet, -1, axis=1)
    next_directions = np.roll(directions, -1, axis=1)
    extent = half * np.abs(next_directions) + np.roll(half, -1) * np.abs(directions)
    return int((np.abs(feet * next_directions - next_feet * directions) > extent).any(axis=1).sum())
