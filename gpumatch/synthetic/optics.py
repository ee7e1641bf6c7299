"""Spots as real lenses draw them. Nothing here is shared with the reconstruction's model.

A particle's *depth* is how far it lies beyond the cube's centre, in sides of the cube.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..checks import Array


@dataclass(frozen=True)
class LensParameters:
    """A lens that is stopped down as far as a lab's light allows, behind a tilted window."""

    defocus: float = 1.6  # px of standard deviation, per unit of depth
    astigmatism: float = 0.25  # the depth of each axis's focus, before and beyond the centre
    field_curvature: float = 0.9  # the depth of focus gained per squared side from the axis
    halo_light: float = 0.25  # its share
    halo_width: float = 2.5  # times the core's
    sharp_peak: float = 290  # grey levels
    shot_variance: float = 0.5  # of the light
    white: int = 4095
    brightness_spread: float = 0.5  # log-normal, between particles
    view_spread: float = 0.25  # the same between a particle's views
    airy_scale: float = 1.35  # radians per standard deviation of the Gaussian that fits its core
    disc_radius: float = 2  # standard deviations, for an evenly lit disc
    streak: float = 3  # px
    streak_points: int = 7  # along it, under a spot's width apart
    drawn_radius: int = 12  # px, beyond which even a blurred halo is under a grey level
    least_exponent: float = -50  # far below a grey level; subnormal numbers would be slow
    batch: int = 200  # spots that are drawn at once, which then stay in the cache


LENS = LensParameters()


@dataclass(frozen=True)
class SpotWindows:
    """The pixels around some spots, along the lens's own axes.

    All broadcast to (n, rows, columns).
    """

    along: Array
    across: Array
    depth: Array
    off_axis: Array  # the distance from the optical axis, in sides
    sharp: float  # the standard deviation of a spot in focus

    def width(self, depth: Array) -> Array:
        """A spot's standard deviation, so far from focus."""
        return np.hypot(self.sharp, LENS.defocus * depth)


def _bell(offsets: Array, width: Array | float) -> Array:
    return np.exp(-0.5 * np.square(offsets / width)) / width


def _astigmatic(windows: SpotWindows, depth: Array) -> Array:
    """A Gaussian core in a Gaussian halo."""
    long = windows.width(depth + LENS.astigmatism)
    short = windows.width(depth - LENS.astigmatism)
    exponent = (np.square(windows.along / long) + np.square(windows.across / short)) / -2
    core = (1 - LENS.halo_light) * np.exp(exponent.clip(LENS.least_exponent))
    halo = LENS.halo_light / LENS.halo_width**2 * np.exp(exponent / LENS.halo_width**2)
    return (core + halo) / (long * short)


def _real(windows: SpotWindows) -> Array:
    return _astigmatic(windows, windows.depth)


def _curved(windows: SpotWindows) -> Array:
    return _astigmatic(
        windows, windows.depth + LENS.field_curvature * windows.off_axis**2 - LENS.astigmatism
    )


def _airy(windows: SpotWindows) -> Array:
    from scipy.special import j1

    width = windows.width(windows.depth)
    phase = (LENS.airy_scale * np.hypot(windows.along, windows.across) / width).clip(1e-6)
    return np.square(2 * j1(phase) / phase / width)


def _discs(windows: SpotWindows) -> Array:
    radius = LENS.disc_radius * windows.width(windows.depth)
    covered = (radius + 1 / 2 - np.hypot(windows.along, windows.across)).clip(0, 1)
    return 2 * covered / radius**2


def _streaks(windows: SpotWindows) -> Array:
    """Each has a direction of its own, so that no smooth field of shapes fits them."""
    angles = np.random.default_rng(0).uniform(0, np.pi, windows.depth.shape)
    along = windows.along * np.cos(angles) + windows.across * np.sin(angles)
    across = windows.across * np.cos(angles) - windows.along * np.sin(angles)
    steps = np.linspace(-LENS.streak / 2, LENS.streak / 2, LENS.streak_points)
    smeared = np.mean([_bell(along - step, windows.sharp) for step in steps], axis=0)
    return smeared * _bell(across, windows.sharp)


# Each gives spots that hold about 2 pi of light, as a Gaussian of unit width and height does.
LENSES: dict[str, Callable[[SpotWindows], Array]] = {
    "real": _real,
    "curved": _curved,
    "airy": _airy,
    "discs": _discs,
    "streaks": _streaks,
}


def draw_through(
    lens: str, pixels: Array, in_view: Array, peaks: Array, sharp: float, turn: float, side: int
) -> Array:
    """A square image of the light of particles, without noise.

    Args:
        lens: one of ``LENSES``.
        pixels: (n, 2), where the particles are seen.
        in_view: (n, 3), their places from the cube's centre, along the camera's axes.
        peaks: (n,), as they would be in focus.
        sharp: the standard deviation of a spot in focus.
        turn: the angle of the lens's axes.
        side: of the image.
    """
    radius = LENS.drawn_radius
    steps = np.arange(-radius, radius + 1)
    wide = side + 4 * radius
    image = np.zeros(wide * wide)
    seen = np.flatnonzero(((pixels > -radius) & (pixels < side - 1 + radius)).all(axis=1))
    for first in range(0, len(seen), LENS.batch):
        some = seen[first : first + LENS.batch]
        u, v = pixels[some].T[:, :, None, None]
        x, y, depth = in_view[some].T[:, :, None, None].astype(np.float32)
        columns = np.rint(u).astype(int) + steps
        rows = np.rint(v).astype(int) + steps[:, None]
        du = (columns - u).astype(np.float32)
        dv = (rows - v).astype(np.float32)
        along = du * math.cos(turn) + dv * math.sin(turn)
        across = dv * math.cos(turn) - du * math.sin(turn)
        spots = LENSES[lens](SpotWindows(along, across, depth, np.hypot(x, y), sharp))
        places = (rows + 2 * radius) * wide + columns + 2 * radius
        light = spots * (sharp**2 * peaks[some, None, None])
        np.add.at(image, places.ravel(), light.ravel())
    return image.reshape(wide, wide)[2 * radius : -2 * radius, 2 * radius : -2 * radius]
