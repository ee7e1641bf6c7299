"""Bright things that move among the tracers: rising bubbles, and a foil that flaps behind them."""

from dataclasses import dataclass

import numpy as np

from ..cameras.camera import Camera, pixels_or_nan, rays_or_nan
from ..checks import Array
from ..tracks import Tracks
from .ideal import HALF_SIDE
from .optics import LENS


@dataclass(frozen=True)
class ClutterParameters:
    """Lengths are in sides of the cube, unless they say otherwise."""

    grey: float = 420  # of both
    diameters: tuple[float, float] = (20, 34)  # px
    rise: float = 5  # px a frame
    sway: float = 12  # px, the radius of a bubble's spiral
    turn: float = 0.25  # radians a frame, of that spiral and of the foil's flapping
    foil: tuple[float, float] = (0.3, 0.5)  # its chord and its span
    flap: float = 0.5  # radians
    texture: float = 0.15  # of its grey, as an RMS
    grain: float = 3  # px, the width of that texture
    blur: float = 0.7  # px, of its edges


CLUTTER = ClutterParameters()


def rising_bubbles(count: int, frames: int, pixel: float, random: np.random.Generator) -> Tracks:
    """Bubbles that spiral up the z axis, and stay in the cube. The rows are by frame."""
    height = min(CLUTTER.rise * pixel * frames, HALF_SIDE)
    room = HALF_SIDE - CLUTTER.sway * pixel
    starts = random.uniform(-room, [room, room, room - height], (count, 3))
    numbers, ids = np.indices((frames, count)).reshape(2, -1)
    phases = random.uniform(0, 2 * np.pi, count)[ids] + CLUTTER.turn * numbers
    outwards = CLUTTER.sway * pixel * np.column_stack([np.cos(phases), np.sin(phases), 0 * phases])
    rise = np.array([0, 0, height / frames])
    points = starts[ids] + outwards + numbers[:, None] * rise
    velocities = CLUTTER.turn * np.cross([0, 0, 1], outwards) + rise
    accelerations = -(CLUTTER.turn**2) * outwards
    diameters = pixel * random.uniform(*CLUTTER.diameters, count)[ids]
    vectors = points, velocities, accelerations, points
    return Tracks(ids, numbers, *vectors, ids < 0, 1.0 * numbers, diameters=diameters)


def bubble_cover(camera: Camera, centres: Array, diameters: Array, side: int) -> Array:
    """The share of each pixel of a square image that bubbles cover."""
    cover = np.zeros((side, side))
    places = pixels_or_nan(camera, centres)
    _, directions = rays_or_nan(camera, places)
    across = np.cross(directions, [0.6, 0, 0.8])
    rims = centres + across * (diameters / 2 / np.linalg.norm(across, axis=1))[:, None]
    for (u, v), radius in zip(places, np.hypot(*(pixels_or_nan(camera, rims) - places).T)):
        rows, columns = (np.flatnonzero(abs(np.arange(side) - at) < radius + 1) for at in (v, u))
        disc = (radius + 1 / 2 - np.hypot(columns - u, rows[:, None] - v)).clip(0, 1)
        cover[rows[:, None], columns] = np.maximum(cover[rows[:, None], columns], disc)
    return cover


def foil_light(camera: Camera, frame: int, side: int, pixel: float) -> Array:
    """The light that a textured foil, hinged near the cube's floor, adds to a square image."""
    from scipy.ndimage import gaussian_filter

    chord, span = np.meshgrid(*(np.arange(0, length, pixel / 2) for length in CLUTTER.foil))
    grain = gaussian_filter(np.random.default_rng(0).normal(size=chord.shape), 2 * CLUTTER.grain)
    grey = CLUTTER.grey * (1 + CLUTTER.texture * grain / grain.std())
    angle = CLUTTER.flap * np.sin(CLUTTER.turn * frame)
    along = chord * np.cos(angle) - chord.mean() + CLUTTER.rise * pixel * frame
    points = np.column_stack(
        [along.ravel(), (span - span.mean()).ravel(), (chord * np.sin(angle) - HALF_SIDE).ravel()]
    )
    places = np.rint(pixels_or_nan(camera, points)).clip(0, side - 1).astype(int) @ [1, side]
    light, count = (np.bincount(places, each, side**2) for each in (grey.ravel(), None))
    return gaussian_filter((light / count.clip(1)).reshape(side, side), CLUTTER.blur)


def cluttered(image: Array, cover: Array, light: Array, random: np.random.Generator) -> Array:
    """An image with a foil's light added, and with bubbles before it. Both have shot noise."""
    added = (1 - cover) * light + cover * CLUTTER.grey
    grey = (1 - cover) * image + random.normal(added, np.sqrt(LENS.shot_variance * added))
    return np.rint(grey).clip(0, LENS.white).astype(image.dtype)
