"""The part of the shared region that holds particles. The empty rest only adds ghosts."""

import itertools
import math

import numpy as np

from ..checks import Array

SIGNIFICANT = 7  # standard deviations by which matches must outnumber chance, for a side to be trusted
THINNEST = 0.01  # the share of the mean density below which space counts as empty


def occupied(real: list[Array], chance: list[Array], region: Array, tolerance: float) -> Array:
    """(3, 2): a box around where matches outnumber those of the displaced rays, given each frame's points."""
    points = np.vstack([*real, *chance])
    box = region.copy()
    is_real = np.arange(len(points)) < sum(map(len, real))
    # Few particles do not show the whole volume, however many frames they are seen in.
    margin = min(0.02 + 0.7 / math.sqrt(max(map(len, real)) + 1), 0.3)
    for axis in np.argsort(region[:, 0] - region[:, 1]):  # the longest side has the most ghosts to shed
        if not is_real.any():
            break
        low, high = _best_stretch(points[:, axis], is_real)
        inside = (low <= points[:, axis]) & (points[:, axis] <= high)
        if 2 * is_real[inside].sum() - inside.sum() > SIGNIFICANT * math.sqrt(inside.sum()):
            pad = margin * (high - low) + 2 * tolerance
            box[axis] = np.clip([low - pad, high + pad], *region[axis])
            points = points[inside]
            is_real = is_real[inside]
    return box


def _best_stretch(positions: Array, is_real: Array) -> tuple[float, float]:
    """The interval with the most real points, less the chance ones and a rent for its length."""
    order = positions.argsort()
    positions = positions[order]
    is_real = is_real[order]
    excess = max(2 * is_real.sum() - len(is_real), 0)
    weights = np.where(is_real, 1, -1 - 0.3 * excess / is_real.sum())
    low, high = np.quantile(positions[is_real], [0.05, 0.95])
    after = weights.cumsum() - THINNEST * excess * (positions - positions[0]) / max(high - low, 1e-300)
    before = after - weights
    last = int((after - np.minimum.accumulate(before)).argmax())
    return positions[before[: last + 1].argmin()], positions[last]


def round_outwards(box: Array) -> Array:
    """To three digits of each side."""
    rounded = []
    for low, high in box.tolist():
        digits = 2 - math.floor(math.log10(high - low))
        rounded.append([round(low - 0.5 * 10**-digits, digits), round(high + 0.5 * 10**-digits, digits)])
    return np.array(rounded)


def extended(box: Array, real: Array, chance: Array, region: Array, tolerance: float) -> Array:
    """Move each face outwards, as far as the real points beyond it clearly outnumber the chance ones."""
    points = np.vstack([real, chance])
    box = box.copy()
    weights = np.where(np.arange(len(points)) < len(real), 1, -1.3)
    for axis, side in itertools.product([0, 1, 2] * 2, (0, 1)):
        sides = box[:, 1] - box[:, 0]
        outward = 2 * side - 1
        abreast = np.abs(points - box.mean(axis=1)) <= 0.55 * sides
        abreast[:, axis] = outward * (points[:, axis] - box[axis, side]) > 0
        rows = np.flatnonzero(abreast.all(axis=1))
        rows = rows[np.argsort(outward * points[rows, axis])]
        beyond = np.abs(points[rows, axis] - box[axis, side])
        gains = weights[rows].cumsum() - THINNEST * len(real) * beyond / sides[axis]
        if len(rows) and gains.max() > 3.5 * math.sqrt(gains.argmax() + 1):
            pad = (0.03 + 3 / (gains.argmax() + 1)) * beyond[gains.argmax()] + 0.02 * sides[axis] + 2 * tolerance
            box[axis, side] = np.clip(points[rows[gains.argmax()], axis] + outward * pad, *region[axis])
    return box
