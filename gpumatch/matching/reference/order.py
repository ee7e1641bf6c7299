"""Puts rays and cameras in an order that depends on their geometry alone, as
kernels/matching/order.cu does.
"""

import numpy as np

from ...checks import Array
from ...vectors import dot, morton_codes
from ..frame import OrderedFrame, UnorderedFrame

SAMPLES = 64  # of a camera's rays, as in the kernel; they tell its angle to the others
SAFE_SQUARES = (1e-200, 1e200)  # a direction whose square lies beyond these is scaled first


def order_rays(given: UnorderedFrame) -> OrderedFrame:
    """Sort each camera's rays by place, and then choose the cameras' order."""
    rays = _about_centre(given)
    unsigned = _without_signs(rays)
    by_place = np.lexsort((*unsigned.T[::-1], _morton_codes(rays[:, :3], given.per_length)))
    columns = np.asarray(given.columns)[by_place]
    rows = [by_place[columns == camera] for camera in range(given.cameras)]
    order = _order_cameras(rays, unsigned, rows, given.tolerances)
    final = np.concatenate([rows[camera] for camera in order])
    repeats = [
        (np.diff(unsigned[camera_rows, :6], axis=0) == 0).all(axis=1).sum() for camera_rows in rows
    ]
    return given.ordered(
        table=rays[final],
        rows=final.astype(np.int32),
        columns=np.array(order),
        starts=np.cumsum([0, *(len(rows[camera]) for camera in order)]),
        direction=np.abs(rays[:, 3:6]).mean(axis=0),
        missing=_count_misses(rays, given.box.half),
        repeated=int(sum(repeats)),
    )


def _without_signs(rays: Array) -> Array:
    """(n, 8): the rays with their directions turned one way, unless they stop at a wall."""
    unsigned = rays.copy()
    leading = rays[np.arange(len(rays)), 3 + (rays[:, 3:6] != 0).argmax(axis=1)]
    unsigned[(leading < 0) & np.isposinf(rays[:, 6]), 3:6] *= -1
    return unsigned


def _order_cameras(
    rays: Array, unsigned: Array, rows: list[Array], tolerances: Array | None
) -> list[int]:
    """The finest first, then the two at the widest angle, then those with the most rays."""
    order = sorted(
        range(len(rows)), key=lambda camera: (-len(rows[camera]), unsigned[rows[camera]].tolist())
    )
    seen = sum(len(camera_rows) > 0 for camera_rows in rows)
    samples = [_sample(rays[camera_rows, 3:6]) for camera_rows in rows]
    spreads = [sum(np.outer(d, d).ravel() / len(sample) for d in sample) for sample in samples]

    def squared_cosine(pair: tuple[int, int]) -> float:
        return np.cumsum(spreads[order[pair[0]]] * spreads[order[pair[1]]])[-1]

    if seen > 1:
        pairs = [(first, second) for second in range(seen) for first in range(second)]
        for place, chosen in enumerate(min(pairs, key=squared_cosine)):
            order[place], order[chosen] = order[chosen], order[place]
    if tolerances is not None:
        order[:seen] = sorted(order[:seen], key=tolerances.__getitem__)
    return order


def _sample(directions: Array) -> Array:
    """Evenly spaced rows."""
    count = min(len(directions), SAMPLES)
    return directions[np.arange(count) * len(directions) // max(count, 1)]


def _about_centre(given: UnorderedFrame) -> Array:
    """(n, 8): each ray's foot relative to the volume's centre, unit direction, stop and size."""
    directions = np.array(given.directions)
    with np.errstate(over="ignore", under="ignore"):
        squared = dot(directions, directions)
    extreme = ~((squared > SAFE_SQUARES[0]) & (squared < SAFE_SQUARES[1]))
    directions[extreme] /= np.abs(directions[extreme]).max(axis=1, keepdims=True)
    directions *= (1 / np.sqrt(dot(directions, directions)))[:, None]
    origins = np.asarray(given.origins) - given.box.centre
    along = dot(origins, directions)
    stops = np.full(len(along), np.inf) if given.stops is None else given.stops + along
    sizes = np.ones(len(along)) if given.sizes is None else given.sizes
    return np.column_stack([origins - along[:, None] * directions, directions, stops, sizes])


def _morton_codes(feet: Array, per_length: float) -> Array:
    """The Morton codes of the feet's cells, in a grid of 1024 a side about the volume."""
    return morton_codes(np.clip(512 + 512 * feet * per_length, 0, 1023).astype(np.int64))


def _count_misses(rays: Array, half: Array) -> int:
    """A line misses a box only if the two are apart when seen along one of the three axes."""
    feet = rays[:, :3]
    directions = rays[:, 3:6]
    next_feet = np.roll(feet, -1, axis=1)
    next_directions = np.roll(directions, -1, axis=1)
    extent = half * np.abs(next_directions) + np.roll(half, -1) * np.abs(directions)
    return int((np.abs(feet * next_directions - next_feet * directions) > extent).any(axis=1).sum())
