"""Streaks, which a continuous light draws. A tracked particle's velocity tells its own.

The *exposure* is the time for which the shutter is open, in usual intervals. It shows in how much
wider spots are along their motion than across it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..matching.diagnostics import Diagnostic
from ..reconstruction.images.preprocessing import Preprocessed
from ..reconstruction.optics.rig import Rig
from ..reconstruction.units import LONGEST_STREAK, TILE
from ..vectors import sample_step
from .neighbours import Neighbours


@dataclass(frozen=True)
class StreakParameters:
    """Lengths are in pixels. A spot's *width* is that at half of its height."""

    sample: int = 400  # tracks
    fastest: float = 0.5  # the share of their views that is measured
    fewest: int = 20  # of those, for medians that mean anything
    spacing: float = 0.25  # of the samples along a line through a spot
    wider: float = 0.5  # along the motion than across it, from which spots are streaks
    agreeing: float = 0.85  # the share of the views that must be wider so; astigmatism gives half
    too_long: float = 0.05  # the share of streaks beyond the longest that earns a warning
    neighbours: int = 3  # tracks, from whose streaks a new particle takes its first


STREAK = StreakParameters()


def measure_exposure(
    images: Sequence[Preprocessed], rig: Rig, points: Array, velocities: Array
) -> float:
    """The exposure, from the images of (n, 3) points with these velocities. It is 0 for pulses."""
    positions = (points - rig.centre) / rig.unit
    pixels = rig.pixels(positions)
    speeds = _in_images(rig, positions, velocities)
    lengths = np.hypot(*speeds.T).T
    if lengths.size * STREAK.fastest < STREAK.fewest:
        return 0
    is_fast = lengths >= max(np.quantile(lengths, 1 - STREAK.fastest), STREAK.wider)
    measured = []
    for camera, image in enumerate(images):
        rows = np.flatnonzero(is_fast[:, camera])
        steps = lengths[rows, camera]
        directions = speeds[rows, camera] / steps[:, None]
        along = _widths(image, pixels[rows, camera], directions)
        across = _widths(image, pixels[rows, camera], directions[:, ::-1] * [1, -1])
        measured.append(np.array([along, across, steps])[:, np.isfinite(along + across)])
    along, across, steps = np.hstack(measured)
    if len(steps) < STREAK.fewest or np.median(along - across) < STREAK.wider:
        return 0
    if np.mean(along > across) < STREAK.agreeing:
        return 0
    # The cubes of a spot's width and of a line's length add up to their convolution's, within 4%.
    return float(np.median(np.cbrt(along**3 - across**3) / steps))


def _in_images(rig: Rig, positions: Array, ways: Array) -> Array:
    """(n, cameras, 2): how short (n, 3) ways about some positions appear."""
    half = ways / rig.unit / 2
    return rig.rough_pixels(positions + half) - rig.rough_pixels(positions - half)


def _widths(image: Preprocessed, places: Array, directions: Array) -> Array:
    """The width of the spot at each (n, 2) place along a unit direction, or NaN if it has none."""
    from scipy.ndimage import map_coordinates

    offsets = np.arange(0, LONGEST_STREAK, STREAK.spacing)
    both_ways = np.array([offsets, -offsets])[..., None]
    u, v = np.moveaxis(places[:, None, None] + directions[:, None, None] * both_ways, -1, 0)
    grey = map_coordinates(image.grey, [v, u], order=1, cval=np.nan)
    tiles = (places // TILE).astype(int) + 1
    levels = image.levels[*tiles.clip(0, np.array(image.levels.shape[::-1]) - 1).T[::-1]]
    light = grey - levels[:, None, None]
    half = light[..., :1] / 2
    beyond = (light < half).argmax(axis=2, keepdims=True)
    inner, outer = (np.take_along_axis(light, at, axis=2) for at in (beyond - 1, beyond))
    with np.errstate(divide="ignore", invalid="ignore"):
        reaches = STREAK.spacing * (beyond - (half - outer) / (inner - outer))
    is_spot = (beyond > 0) & (half > image.threshold / 2)
    return np.where(is_spot, reaches, np.nan).sum(axis=(1, 2))


def too_long(rig: Rig, points: Array, streaks: Array, exposure: float) -> Diagnostic | None:
    """A warning if many of the (n, 3) streaks at some points are longer than can be drawn."""
    some = slice(None, None, sample_step(len(points), STREAK.sample))
    seen = _in_images(rig, (points[some] - rig.centre) / rig.unit, streaks[some])
    lengths = np.hypot(*seen.T).max(axis=0)
    share = np.count_nonzero(lengths > LONGEST_STREAK) / max(len(lengths), 1)
    if share <= STREAK.too_long:
        return None
    return Diagnostic(
        "streaks",
        f"the shutter is open for {exposure:.2f} of a frame, so {share:.0%} of the particles draw "
        f"streaks of over {LONGEST_STREAK} px, up to {lengths.max():.0f}. Those are placed less "
        "well, and may be lost. Shorten the exposure",
    )


def streaks_near(middles: Array, streaks: Array, points: Array) -> Array:
    """The (n, 3) streaks that are likely at some points: the median of the nearest known ones."""
    _, rows = Neighbours(middles).nearest(points, min(len(middles), STREAK.neighbours))
    return np.median(streaks[rows], axis=1)
