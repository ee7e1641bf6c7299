"""Photographs of made-up plates, traced pixel by pixel through known cameras."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from gpumatch import Camera
from gpumatch.cameras.lenses import Lens
from gpumatch.cameras.models.pinhole import Face, Pinhole

SIZE = 480, 400
SPACING = 10


def camera(turn, water=False, distortion=0.0, focal=1100):
    """It looks at the origin from 300 away, turned from the z axis by a vector of degrees."""
    to_world = Rotation.from_rotvec(turn, degrees=True).as_matrix() @ np.diag([1, -1, -1])
    to_sensor = np.array([[1, 0, -SIZE[0] / 2 - 7], [0, 1, -SIZE[1] / 2 + 5]]) / focal
    faces = [Face(np.array([0, 0, -1.0]), -70, 1 / 1.33)] * water
    lens = Lens((distortion, 0, distortion / 100, *[0] * 9))
    return Camera(Pinhole(to_sensor, lens, to_world, -300 * to_world[:, 2], faces))


def photograph(camera, depth, *, radius=2, dots=(99, 99), mark="large", step=0, dark=False, seed=0):
    """Unevenly lit, with noise, dirt and a missing dot. ``dots`` counts from the origin."""
    origins, directions = camera.rays(np.indices(SIZE).T.reshape(-1, 2))
    pixel = 300 / 1100

    def meeting(z):
        return (origins + directions * ((z - origins[:, 2:]) / directions[:, 2:]))[:, :2]

    def disc(offsets, size):
        return np.clip(1 / 2 + (size - np.linalg.norm(offsets, axis=1)) / pixel / 1.5, 0, 1)

    light = 0
    for shift, z in [(0, depth), (1 / 2, depth - step)][: 1 + bool(step)]:
        places = meeting(z)
        nodes = np.rint(places / SPACING - shift) + shift
        is_there = (np.abs(nodes) <= dots).all(axis=1) & (nodes != (2, -1)).any(axis=1)
        sizes = radius * np.where((nodes == 0).all(axis=1) & (mark == "large"), 1.45, 1)
        light = light + is_there * disc(places - SPACING * nodes, sizes)
    places = meeting(depth)
    for speck in (13.5, 16.5), (-26, 3.3):
        light = light + disc(places - speck, 0.5)
    if mark == "two":  # which tell a turn too
        light = light + disc(places - (5, 0), 0.9 * radius) + disc(places - (0, 15), 0.6 * radius)
    lamp = 1 + 0.35 * np.tanh(places @ [0.02, 0.01])
    image = (lamp * (170 - 140 * light if dark else 20 + 140 * light)).reshape(SIZE[::-1])
    return np.random.default_rng(seed).normal(gaussian_filter(image, 0.6), 1.5)


def photographs(cameras, depths, **options):
    return [[photograph(each, depth, **options) for depth in depths] for each in cameras]


def meet(cameras, pixels):
    """Where each point's rays meet, and the RMS pixels by which they miss that."""
    rays = [each.rays(own) for each, own in zip(cameras, pixels)]
    across = [np.eye(3) - ways[:, :, None] * ways[:, None] for _, ways in rays]
    targets = sum(matrix @ origins[..., None] for matrix, (origins, _) in zip(across, rays))
    points = np.linalg.solve(sum(across), targets)[..., 0]
    misses = [each.project(points) - own for each, own in zip(cameras, pixels)]
    return points, np.sqrt(np.square(misses).sum(axis=2).mean())
