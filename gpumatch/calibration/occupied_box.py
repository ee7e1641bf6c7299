"""The part of the shared region that holds particles. The empty rest only adds ghosts.

It is where the real matches outnumber those of a control, in which the rays are displaced.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..checks import TINY, Array


@dataclass(frozen=True)
class BoxParameters:
    """When a face is moved, and the margin that it gets."""

    significance: float = 7  # standard deviations, high since the best of many stretches is taken
    thinnest: float = 0.01  # the share of the mean density below which space counts as empty
    extra_chance: float = 0.3  # weight of a control's match beyond 1; displaced rays give too few
    bulk: tuple[float, float] = (0.05, 0.95)  # quantiles, between which the mean density is taken
    margin: float = 0.02  # of a side
    # More, over the root of a frame's particles; few do not fill the box.
    sparse_margin: float = 0.7
    largest_margin: float = 0.3
    tolerances: float = 2  # more, for the particles' own errors

    abreast: float = 0.55  # of a side, from the middle: points beyond a face, but not beside it
    extension_significance: float = 3.5  # standard deviations
    extension_margin: float = 0.03  # of the distance gained
    extension_gaps: float = 3  # more, in mean gaps between the points gained


BOX = BoxParameters()


def occupied_box(real: list[Array], chance: list[Array], region: Array, tolerance: float) -> Array:
    """(3, 2): a box within the region, given each frame's (n, 3) points and those of
    its control.
    """
    points = np.vstack([*real, *chance])
    is_real = np.arange(len(points)) < sum(map(len, real))
    most_in_a_frame = max(map(len, real))
    margin = min(
        BOX.margin + BOX.sparse_margin / math.sqrt(most_in_a_frame + 1), BOX.largest_margin
    )
    box = region.copy()
    # The longest side has the most ghosts to shed.
    for axis in np.argsort(region[:, 0] - region[:, 1]):
        if not is_real.any():
            break
        low, high = _best_stretch(points[:, axis], is_real)
        inside = (low <= points[:, axis]) & (points[:, axis] <= high)
        excess = 2 * is_real[inside].sum() - inside.sum()
        if excess > BOX.significance * math.sqrt(inside.sum()):
            pad = margin * (high - low) + BOX.tolerances * tolerance
            box[axis] = np.clip([low - pad, high + pad], *region[axis])
            points = points[inside]
            is_real = is_real[inside]
    return box


def _best_stretch(positions: Array, is_real: Array) -> tuple[float, float]:
    """The interval with the most real points, less the chance ones and a penalty for its length."""
    order = positions.argsort()
    positions = positions[order]
    is_real = is_real[order]
    excess = max(2 * is_real.sum() - len(is_real), 0)
    # Where particles are faint among ghosts, a heavier control would drown them.
    chance_weight = 1 + BOX.extra_chance * excess / is_real.sum()
    weights = np.where(is_real, 1, -chance_weight)
    low, high = np.quantile(positions[is_real], BOX.bulk)
    penalties = BOX.thinnest * excess * (positions - positions[0]) / max(high - low, TINY)
    after = weights.cumsum() - penalties
    before = after - weights
    last = int((after - np.minimum.accumulate(before)).argmax())
    return positions[before[: last + 1].argmin()], positions[last]


def extended_box(box: Array, real: Array, chance: Array, region: Array, tolerance: float) -> Array:
    """Move each face outwards, as far as the real points beyond it clearly outnumber the chance
    ones.
    """
    points = np.vstack([real, chance])
    weights = np.where(np.arange(len(points)) < len(real), 1, -1 - BOX.extra_chance)
    box = box.copy()
    for axis, face in itertools.product(range(3), range(2)):
        side = box[axis, 1] - box[axis, 0]
        outward = 1 if face else -1
        rows = _beyond_face(points, box, axis, face)
        distances = np.abs(points[rows, axis] - box[axis, face])
        gains = weights[rows].cumsum() - BOX.thinnest * len(real) * distances / side
        if not len(rows):
            continue
        last = gains.argmax()
        if gains[last] > BOX.extension_significance * math.sqrt(last + 1):
            share = BOX.extension_margin + BOX.extension_gaps / (last + 1)
            pad = share * distances[last] + BOX.margin * side + BOX.tolerances * tolerance
            box[axis, face] = np.clip(points[rows[last], axis] + outward * pad, *region[axis])
    return box


def _beyond_face(points: Array, box: Array, axis: int, face: int) -> Array:
    """The rows of the points that lie straight beyond a lower (0) or upper (1) face,
    nearest first.
    """
    outward = 1 if face else -1
    abreast = np.abs(points - box.mean(axis=1)) <= BOX.abreast * (box[:, 1] - box[:, 0])
    abreast[:, axis] = outward * (points[:, axis] - box[axis, face]) > 0
    rows = np.flatnonzero(abreast.all(axis=1))
    return rows[np.argsort(outward * points[rows, axis])]


def round_outwards(box: Array) -> Array:
    """To three digits of each side, so that it can be typed."""
    rounded = []
    for low, high in box.tolist():
        digits = 2 - math.floor(math.log10(high - low))
        half_a_step = 10**-digits / 2
        rounded.append([round(low - half_a_step, digits), round(high + half_a_step, digits)])
    return np.array(rounded)
