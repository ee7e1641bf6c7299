"""Scenes whose rays do not come from one centre a camera, or whose cameras are badly placed."""

from dataclasses import replace

import numpy as np

import gpumatch
from gpumatch import synthetic
from gpumatch.vectors import unit

OPPOSED = [[1, 0, 0], [-1, 0, 0], [0, 1, 0.2], [0, -1, -0.2]]


def through_glass(points, centres, random):
    """The directions in water, behind a window that is tilted by 25 degrees to each camera."""
    ahead = -unit(centres)
    normals = unit(ahead + 0.47 * unit(np.cross(ahead, [0.3, 0.5, 0.8])))
    offsets = points - centres
    depths = (offsets * normals).sum(axis=1, keepdims=True)
    sideways = offsets - depths * normals
    wanted = np.linalg.norm(sideways, axis=1, keepdims=True)
    low, high = 0 * wanted, 0 * wanted + 1
    for _ in range(50):  # the sine in air, which is 3 long, by bisection
        sine = (low + high) / 2
        reached = 3 * np.tan(np.arcsin(sine)) + (depths - 3) * np.tan(np.arcsin(sine / 1.33))
        low, high = np.where(reached < wanted, sine, low), np.where(reached < wanted, high, sine)
    return normals + unit(sideways) * np.tan(np.arcsin(sine / 1.33))


def with_an_outlier(points, centres, random):
    directions = points - centres
    directions[random.integers(len(points), size=3)] = random.normal(size=(3, 3))
    return directions


DIRECTIONS = {
    "pinhole": lambda points, centres, random: points - centres,
    "glass": through_glass,
    "corrected": lambda points, centres, random: (
        points - centres + 0.02 * np.sin(6 * points[:, ::-1])
    ),
    "parallel": lambda points, centres, random: -centres,
    "either sign": lambda points, centres, random: (
        (points - centres) * random.choice([-1, 1], (len(points), 1))
    ),
    "near": lambda points, centres, random: points - centres / 4,
    "inside": lambda points, centres, random: points - centres / 20,
    "outlier": with_an_outlier,
    "no centre": lambda points, centres, random: random.normal(size=points.shape),
}


def scene_with(kind, particles, ratio=0.18, rig="tetrahedral", **options):
    """A synthetic scene, in which each ray still passes its particle as near, but another way."""
    scene = synthetic.scene(particles, ratio, rig, **options)
    rays = scene.rays
    along = unit(rays.directions)
    passed = np.where(scene.particle[:, None] >= 0, scene.points[scene.particle], 0)
    points = rays.origins + along * ((passed - rays.origins) * along).sum(axis=1, keepdims=True)
    directions = DIRECTIONS[kind](points, rays.origins, np.random.default_rng(0))
    return replace(scene, rays=gpumatch.Rays(points, directions, rays.cameras))
