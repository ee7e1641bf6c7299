"""Finds the peak that true particles' disparities make among those of evenly spread ghosts."""

import math
from dataclasses import dataclass

import numpy as np

from ..checks import Array


@dataclass(frozen=True)
class PeakParameters:
    """A peak is sought as a ball. Its radius is halved from one level to the next."""

    widest: float = 0.8  # of the reach: twice the radius of the first level
    levels: int = 7  # down to a hundredth of a pixel, for a reach of a few
    cell: float = 1.5  # radii; the fullest cell of this side is where a ball starts
    cell_offset: float = 0.37  # cells per level, so that no peak is split at every level
    neighbourhood: float = 4  # radii, within which the ball can move
    mean_shifts: int = 5  # after which it is at rest
    shell: float = 2.5  # radii, out to which the ghosts' own density is measured
    fewest: int = 4  # particles
    significant: float = 14  # the logarithm of the odds against chance, over all places tried
    least_spread: float = 0.05  # of the radius, for rays with no noise
    ring: float = 3  # radii, at which a ridge is still high and a peak is not
    ring_places: int = 6  # so that a ridge passes through two of them
    ridge_contrast: float = 1.3  # by which a peak must top those, beyond two standard deviations


PEAKS = PeakParameters()
HASH_FACTOR = 0x2545F491  # odd and well mixed, so that different cells get different codes


@dataclass(frozen=True, eq=False)
class DisparityPeak:
    """A ball that holds more disparities than chance would put there."""

    centre: Array
    radius: float
    spread: float  # per axis
    excess: float  # how many more it holds
    score: float  # the logarithm of the odds against chance


def find_peak(
    disparities: Array, points: Array, reach: float, volume: float
) -> DisparityPeak | None:
    """The most significant peak among (n, d) disparities of (n, 3) points, if there is one.

    The ghosts' disparities fill a ``volume`` of about this ``reach``.
    """
    if len(disparities) < PEAKS.fewest:
        return None
    best = None
    for level in range(1, PEAKS.levels + 1):
        radius = PEAKS.widest * reach / 2**level
        codes = _cell_codes(disparities, PEAKS.cell * radius, PEAKS.cell_offset * level)
        cells, counts = np.unique(codes, return_counts=True)
        if counts.max() < 2:
            break
        start = disparities[codes == cells[counts.argmax()]].mean(axis=0)
        peak = _peak_near(start, radius, disparities, points, volume)
        if peak and peak.score > (best.score if best else PEAKS.significant):
            best = peak
    return best


def _cell_codes(values: Array, side: float, offset: float = 0) -> Array:
    """(n,): a number for the cell of each row."""
    factors = np.cumprod(np.full(values.shape[1], HASH_FACTOR, np.int64))
    return np.floor(values / side + offset).astype(np.int64) @ factors


def _peak_near(
    centre: Array, radius: float, disparities: Array, points: Array, volume: float
) -> DisparityPeak | None:
    """Move a ball uphill by mean shift, and score what it then holds against chance."""
    count, dimensions = disparities.shape
    offsets = disparities - centre
    nearby = np.flatnonzero(
        np.einsum("ij,ij->i", offsets, offsets) < (PEAKS.neighbourhood * radius) ** 2
    )
    for _ in range(PEAKS.mean_shifts):
        gaps = np.linalg.norm(disparities[nearby] - centre, axis=1)
        inside = nearby[gaps <= max(radius, gaps.min())]
        centre = disparities[inside].mean(axis=0)

    unit_ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    share = unit_ball * radius**dimensions / volume
    in_shell = np.count_nonzero(gaps < PEAKS.shell * radius) - len(inside)
    expected = max(count * share, in_shell / (PEAKS.shell**dimensions - 1))
    # Disparities at one point count once, as a still scene repeats them.
    held = len(np.unique(_cell_codes(points[inside], 2 * radius)))
    if held < PEAKS.fewest or held <= expected:
        return None
    score = held * math.log(held / expected) - held + expected + math.log(share)
    spread = float(np.sqrt(np.square(disparities[inside] - centre).mean()))
    return DisparityPeak(
        centre, radius, max(spread, PEAKS.least_spread * radius), held - expected, score
    )


def is_ridge(peak: DisparityPeak, disparities: Array, plane: Array) -> bool:
    """Whether it is hardly higher than its surroundings in the plane of (2, d) directions."""
    offsets = (disparities - peak.centre) / peak.radius
    offsets = offsets[np.square(offsets).sum(axis=1) < (PEAKS.ring + 1) ** 2]
    angles = np.arange(PEAKS.ring_places) * np.pi / (PEAKS.ring_places / 2)
    ring = (
        PEAKS.ring * np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.qr(plane.T).Q.T
    )

    def count_at(place: Array | float) -> int:
        return int(np.count_nonzero(np.square(offsets - place).sum(axis=1) < 1))

    level = np.mean(sorted(map(count_at, ring))[-2:])  # the others may lie beyond the reach
    return bool(count_at(0) < PEAKS.ridge_contrast * level + 2 * math.sqrt(level))
