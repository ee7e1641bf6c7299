"""Finds a cluster of true residuals among evenly spread ghosts."""

import math
from dataclasses import dataclass

import numpy as np

from ..checks import Array

SIGNIFICANT = 14  # the logarithm of the odds against chance, after allowing for the places that were tried
FEWEST = 4


@dataclass(frozen=True, eq=False)
class Peak:
    centre: Array
    radius: float
    spread: float  # per axis
    excess: float  # how many more it holds than chance would
    score: float


def _cell_codes(values: Array, side: float, offset: float = 0) -> Array:
    factors = np.cumprod(np.full(values.shape[1], 0x2545F491, np.int64))
    return np.floor(values / side + offset).astype(np.int64) @ factors


def find_peak(residuals: Array, points: Array, reach: float, volume: float) -> Peak | None:
    """Ghosts fill a ``volume`` of about this ``reach``.

    Residuals at one point count once, as a still scene repeats them.
    """
    count, dimensions = residuals.shape
    unit_ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    best = None
    for level in range(1, 8) if count >= FEWEST else ():
        radius = 0.8 * reach / 2**level
        codes = _cell_codes(residuals, 1.5 * radius, 0.37 * level)
        cells, counts = np.unique(codes, return_counts=True)
        centre = residuals[codes == cells[counts.argmax()]].mean(axis=0)
        if counts.max() < 2:
            break
        nearby = np.flatnonzero(np.einsum("ij,ij->i", residuals - centre, residuals - centre) < (4 * radius) ** 2)
        for _ in range(5):
            gaps = np.linalg.norm(residuals[nearby] - centre, axis=1)
            inside = nearby[gaps <= max(radius, gaps.min())]
            centre = residuals[inside].mean(axis=0)
        share = unit_ball * radius**dimensions / volume
        expected = max(count * share, (np.count_nonzero(gaps < 2.5 * radius) - len(inside)) / (2.5**dimensions - 1))
        held = len(np.unique(_cell_codes(points[inside], 2 * radius)))
        if held >= FEWEST and held > expected:
            score = held * math.log(held / expected) - held + expected + math.log(share)
            if score > (best.score if best else SIGNIFICANT):
                spread = float(np.sqrt(np.square(residuals[inside] - centre).mean()))
                best = Peak(centre, radius, max(spread, 0.05 * radius), held - expected, score)
    return best


def is_ridge(peak: Peak, residuals: Array, plane: Array) -> bool:
    """Whether it is hardly higher than its surroundings in the plane of two directions."""
    offsets = (residuals - peak.centre) / peak.radius
    angles = np.arange(6) * np.pi / 3
    offsets = offsets[np.square(offsets).sum(axis=1) < 16]
    around = 3 * np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.qr(plane.T)[0].T
    top, *others = (np.count_nonzero(np.square(offsets - place).sum(axis=1) < 1) for place in (0, *around))
    level = np.mean(sorted(others)[-2:])  # the others may lie beyond the reach
    return bool(top < 1.3 * level + 2 * math.sqrt(level))
