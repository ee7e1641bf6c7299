"""The NumPy reference of kernels/reconstruction/streaks.cu.

Both do the same float32 operations in the same order, so they give the same bits.
"""

import numpy as np

from ...checks import Array
from ..units import STRIP
from .numpy_particles import TINY, Imaging, NormalEquations, slopes_of
from .numpy_spots import floats, per_area, rows_of, telling_light
from .residuals import MOVING, STREAK_SUMS

# The kernels' constants, which are explained there.
PER_STIFFNESS = np.float32(65536)
STREAK_DAMPING = 0.8
STREAK_STEP = 1.5
STREAK_RIDGE = 0.004
STREAK_REST = np.float32(0.05)


def _instants(views: Array) -> Array:
    """(3, n): a pixel's time for each unit of its place on the ridge, and of its offsets."""
    spots = views["spot"]
    whole_u, whole_v = views["streak"].T
    u = whole_u - 2 * spots["ridge_u"]
    v = whole_v - 2 * spots["ridge_v"]
    shares = np.sqrt((u * u + v * v) / (whole_u * whole_u + whole_v * whole_v + TINY))
    per_u = shares * (1 / 12) * (spots["uu"] * u + spots["uv"] * v)
    per_v = shares * (1 / 12) * (spots["uv"] * u + spots["vv"] * v)
    return np.array([(1 - shares) / 2, per_u, per_v])


def _measure(images: Array, sensor: np.void, views: Array) -> Array:
    """(STREAK_SUMS, n): the pulls and the stiffness of one camera's views."""
    spots = views["spot"]
    instants = _instants(views)[..., None]
    totals = np.zeros((STREAK_SUMS, len(views), STRIP), np.float32)
    for strip in range(spots["strips"].max(initial=0)):
        for row in rows_of(spots, strip, sensor):
            drawn = spots[row.spots, None]
            of_ridge, per_u, per_v = instants[:, row.spots]
            timed = row.heights * (of_ridge * row.nearest + per_u * row.du + per_v * row.dv)
            slope_u = timed * (drawn["uu"] * row.du + drawn["uv"] * row.dv)
            slope_v = timed * (drawn["uv"] * row.du + drawn["vv"] * row.dv)
            light = telling_light(images[row.places])
            totals[:2, row.spots] += light * slope_u, light * slope_v
            totals[2:4, row.spots] += PER_STIFFNESS * slope_u * np.array([slope_u, slope_v])
            totals[4, row.spots] += PER_STIFFNESS * slope_v * slope_v
    return floats(per_area(totals, views["area"]))


def shake_streaks(imaging: Imaging, particles: Array, views: Array) -> Array:
    """One damped Gauss-Newton step in the particles' ways. Returns the rows that have changed."""
    # 1. Ask each image for a change of the way. Unseen spots add zeros.
    equations = NormalEquations(len(particles))
    per_brightness = 1 / (particles["brightness"] + 1)
    for camera_map, sensor, camera_views in zip(imaging.projection.maps, imaging.sensors, views.T):
        measured = _measure(imaging.images, sensor, camera_views)
        share = camera_views["spot"]["peak"] * per_brightness
        pull = camera_views["area"] * share * per_brightness / 4
        stiffness = camera_views["area"] * share * share
        uu = stiffness * (measured[2] / PER_STIFFNESS + STREAK_RIDGE)
        uv = stiffness * (measured[3] / PER_STIFFNESS)
        vv = stiffness * (measured[4] / PER_STIFFNESS + STREAK_RIDGE)
        along_u, along_v = slopes_of(camera_map, particles, camera_views["spot"])
        equations.add(along_u, along_v, uu, uv, pull * measured[0])
        equations.add(along_v, along_u, vv, uv, pull * measured[1])
    steps = equations.solve()
    lengths = STREAK_DAMPING * equations.pixels(steps)
    rows = np.flatnonzero(lengths > STREAK_REST)

    # 2. Give each view its part of it.
    shares = STREAK_DAMPING * (STREAK_STEP / np.maximum(lengths[rows], STREAK_STEP))
    particles["state"][rows] = MOVING
    changed = views[rows]
    imaging.lengthen_streaks(particles[rows], (shares * steps[:, rows]).T, changed)
    imaging.shape(particles[rows], changed)
    imaging.project(particles[rows], changed)
    views[rows] = changed
    return rows
