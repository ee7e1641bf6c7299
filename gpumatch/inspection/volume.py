"""The part of the shared region that holds particles. The empty rest only adds ghosts."""

import math

import numpy as np

from ..checks import Array

SIGNIFICANT = 7  # standard deviations by which matches must outnumber chance, for a side to be trusted
THINNEST = 0.01  # the share of the mean density below which space counts as empty


def occupied(real: list[Array], chance: list[Array], region: Array, tolerance: float) -> Array:
    """(3, 2): a box around where matches outnumber those of the displaced rays, given each frame's points."""
    points, box = np.vstack([*real, *chance]), region.copy()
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
            points, is_real = points[inside], is_real[inside]
    return box


def _best_stretch(positions: Array, is_real: Array) -> tuple[float, float]:
    """The interval with the most real points, less the chance ones and a rent for its length."""
    order = positions.argsort()
    positions, is_real = positions[order], is_real[order]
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
