"""Prints checksums of matches, which every platform must give alike."""

import hashlib

import numpy as np

import gpumatch

# Only exact arithmetic makes the rays, so that they are the same everywhere.
random = np.random.default_rng(0)
particles = random.integers(-(2**20), 2**20, (6000, 3)) / 2**16
cameras = np.array([[300, 0, 400], [-300, 0, 400], [0, 300, -400], [0, -300, -400]])
noise = random.integers(-(2**10), 2**10, (4, *particles.shape)) / 2**16
rays = gpumatch.Rays.from_cameras(
    [(camera, particles + own - camera) for camera, own in zip(cameras, noise)]
)
for count in 3, 4:
    found = gpumatch.match(
        rays, volume=[[-17, 17]] * 3, tolerance=0.04, min_cameras=count, backend="cpu"
    )
    content = found.ids.tobytes() + found.points.tobytes() + found.errors.tobytes()
    print(len(found), hashlib.sha256(content).hexdigest())
