"""Frames of ideal rays, one a particle and camera, after the scene of Bourgoin &
Huisman's paper.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..matches import Matches
from ..rays import MOST_CAMERAS, MOST_RAYS, Rays
from ..vectors import sample_step, unit

CAMERA_DISTANCE = 5.0
_ANGLES = np.radians([-30, -10, 10, 30])
RIGS = {
    "tetrahedral": np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], float),
    "one_sided": np.array([[0.3, 0.3, 1], [0.3, -0.3, 1], [-0.3, 0.3, 1], [-0.3, -0.3, 1]]),
    "in_line": np.column_stack([np.sin(_ANGLES), np.zeros(4), np.cos(_ANGLES)]),
}


HALF_SIDE = 0.5  # of the cube


@dataclass(frozen=True)
class SceneParameters:
    """The volume and the tolerance that come with a scene, and how its spacing is measured."""

    margin: float = 3  # disturbances around the cube, as a fitted point is less sure in depth
    least_margin: float = 0.01  # sides of the cube
    tolerance: float = 1.3  # disturbances; the fitted point is displaced too
    least_tolerance: float = 1e-6  # of the spacing, for a scene with no disturbance
    spacing_of_one: float = 0.1  # sides of the cube, for a lone particle
    spacing_sample: int = 8000  # particles, for a spacing within a percent
    skew: tuple[float, ...] = (0.31, 0.17, 0.23)  # turns the image's axes off those of any lattice


SCENE = SceneParameters()


@dataclass(frozen=True, eq=False)
class Scene:
    """A frame, its truth, and a volume and tolerance that admit every true match."""

    rays: Rays
    points: Array  # (particles, 3)
    particle: Array  # per ray, its row of `points`, or -1 if it is spurious
    spacing: float  # the mean distance to the nearest neighbour, as a camera sees it
    disturbance: float  # the radius of the ball in which each view of a particle is displaced
    volume: Array
    tolerance: float


@dataclass(frozen=True)
class Score:
    """How well matches recover a scene."""

    found: float  # the share of particles that have a match made of their own rays only
    wrong: float  # the share of matches that mix particles


def scene(
    particles: int | ArrayLike = 50_000,
    ratio: float = 0.18,
    rig: str | ArrayLike = "tetrahedral",
    *,
    missed: float = 0,
    spurious: float = 0,
    seed: int = 0,
) -> Scene:
    """Particles in a unit cube about the origin, seen by pinhole cameras that stand 5 from it.

    Args:
        particles: how many to place uniformly, or their (n, 3) positions.
        ratio: the disturbance over the spacing.
        rig: ``"tetrahedral"``, ``"one_sided"``, ``"in_line"``, or the (c, 3) directions of the
            cameras.
        missed: the chance that a camera misses a particle.
        spurious: extra rays per camera, as a share of the particles.
        seed: of the random numbers.
    """
    ratio = checks.number("ratio", ratio, least=0)
    spurious = checks.number("spurious", spurious, least=0)
    if checks.number("missed", missed, least=0) > 1:
        raise ValueError(f"missed is a chance from 0 to 1, not {missed}")
    centres = CAMERA_DISTANCE * unit(rig_directions(rig))
    random = np.random.default_rng(checks.whole("seed", seed, 0))
    points = place(particles, len(centres), random)
    spacing = float(np.mean([_spacing(points, centre) for centre in centres]))
    disturbance = ratio * spacing

    views = []
    truth = []
    for centre in centres:
        seen = np.flatnonzero(random.random(len(points)) >= missed)
        lengths = disturbance * np.cbrt(random.random((len(seen), 1)))
        displaced = points[seen] + lengths * unit(random.normal(size=(len(seen), 3)))
        strays = random.uniform(-HALF_SIDE, HALF_SIDE, (round(spurious * len(points)), 3))
        order = random.permutation(len(seen) + len(strays))
        views.append((centre, unit(np.vstack([displaced, strays])[order] - centre)))
        truth.append(np.append(seen, np.full(len(strays), -1))[order])
    edge = HALF_SIDE + max(SCENE.least_margin, SCENE.margin * disturbance)
    tolerance = max(SCENE.tolerance * disturbance, SCENE.least_tolerance * spacing)
    volume = np.array([[-edge, edge]] * 3)
    return Scene(
        Rays.from_cameras(views),
        points,
        np.concatenate(truth),
        spacing,
        disturbance,
        volume,
        tolerance,
    )


def score(scene: Scene, matches: Matches) -> Score:
    """How well the matches of a scene's rays recover its particles."""
    particles = right_particles(scene, matches.rays)
    found = len(np.unique(particles[particles >= 0])) / max(len(scene.points), 1)
    return Score(found, int((particles < 0).sum()) / max(len(particles), 1))


def right_particles(scene: Scene, rays: Array) -> Array:
    """Per match, the particle that all of its rays come from, or -1."""
    seen = scene.particle[rays]
    highest = np.where(rays >= 0, seen, -1).max(axis=1, initial=-1)
    return np.where(((seen == highest[:, None]) | (rays < 0)).all(axis=1), highest, -1)


def place(particles: int | ArrayLike, cameras: int, random: np.random.Generator) -> Array:
    """(n, 3): so many random positions in the cube, or the given ones."""
    if np.ndim(particles) == 0:
        return random.uniform(
            -HALF_SIDE,
            HALF_SIDE,
            (checks.whole("particles", particles, 0, MOST_RAYS // cameras), 3),
        )
    return checks.finite_array("particles", particles, (np.shape(particles)[0], 3))


def rig_directions(rig: str | ArrayLike) -> Array:
    """(c, 3): from the cube's centre to each camera."""
    if isinstance(rig, str):
        name = rig.replace("-", "_").replace(" ", "_")
        if name not in RIGS:
            raise ValueError(
                f"rig must be one of {tuple(RIGS)} or an array of directions, not {rig!r}"
            )
        return RIGS[name]
    directions = checks.host_array("rig", rig).astype(float)
    if directions.ndim != 2 or directions.shape[1] != 3 or not 2 <= len(directions) <= MOST_CAMERAS:
        raise ValueError(
            f"rig must have shape (c, 3) for 2 to {MOST_CAMERAS} cameras, not {directions.shape}"
        )
    if not (np.isfinite(directions).all() and directions.any(axis=1).all()):
        raise ValueError("rig must hold finite directions that are not zero")
    return directions


def _spacing(points: Array, centre: Array) -> float:
    """The mean distance to the nearest neighbour, on the plane through the origin that faces the
    camera.
    """
    if len(points) < 2:
        return SCENE.spacing_of_one
    forward = -unit(centre)
    right = unit(np.cross(forward, np.eye(3)[np.abs(forward).argmin()] + SCENE.skew))
    offsets = points - centre
    sideways = offsets @ right + 1j * (offsets @ np.cross(forward, right))
    image = np.sort(CAMERA_DISTANCE * sideways / (offsets @ forward))
    # From a sample of the images, sorted by x, walk outwards until x alone is farther than the
    # nearest so far.
    sample = np.arange(0, len(image), sample_step(len(image), SCENE.spacing_sample))
    nearest = np.full(len(sample), np.inf)
    for step in (1, -1):
        live = np.arange(len(sample))
        other = sample
        while len(live):
            other = other + step
            inside = (other >= 0) & (other < len(image))
            live = live[inside]
            other = other[inside]
            gap = image[other] - image[sample[live]]
            nearest[live] = np.minimum(nearest[live], np.abs(gap))
            close = np.abs(gap.real) < nearest[live]
            live = live[close]
            other = other[close]
    return float(nearest.mean())
