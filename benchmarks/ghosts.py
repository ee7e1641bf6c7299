"""The estimate of ghosts beside the truth, on random scenes, good and spoilt.

It also fits the weights of that estimate anew, on other scenes.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from gpumatch import synthetic
from gpumatch.cameras.camera import Camera
from gpumatch.checks import Array
from gpumatch.matching.engine import Engine
from gpumatch.reconstruction.images.options import OpticsOptions
from gpumatch.reconstruction.ipr.ghosts import GHOST, WEIGHTS, ghost_evidence, ghost_share
from gpumatch.reconstruction.ipr.result import matches_of
from gpumatch.reconstruction.job import ReconstructionJob, settings_for
from gpumatch.synthetic.ideal import rig_directions
from gpumatch.synthetic.imaged import ImagedScene

from .common import Row, parse_options, print_table

FITTING_SEEDS = range(500)
TESTING_SEEDS = range(1000, 1150)
LENSES = ("ideal", "ideal", "real", "real", "curved", "airy", "discs", "streaks")
HARMS = (
    "none",
    "none",
    "none",
    "calibration",
    "calibration",
    "outside",
    "noise",
    "order",
    "dust",
    "dust",
)
# Scenes on the whole sensor, where chance is stronger: particles, rig, lens, and pixels off.
LARGE = [
    (25_000, "tetrahedral", "real", 0),
    (50_000, "tetrahedral", "real", 0),
    (75_000, "tetrahedral", "ideal", 0),
    (25_000, "one_sided", "real", 0),
    (12_500, "tetrahedral", "streaks", 0),
    (25_000, "tetrahedral", "curved", 0),
    (12_500, "one_sided", "real", 0.7),
    (62_000, "tetrahedral", "real", 0),
    (3000, "one_sided", "real", 0),
    (12_500, "in_line", "discs", 0),
]
LARGE_WEIGHT = 8  # small scenes, for which each counts
ASKED = 300  # particles of each frame, so that all frames weigh alike
RIDGE = 1e-5
SOFTENING = 0.02  # added to both shares, before their ratio is taken
BANDS = (0, 0.02, 0.05, 0.1, 1.01)


class Trial(NamedTuple):
    ghosts: float
    evidence: dict[str, Array]


def trial(seed: int) -> Trial:
    """Reconstruct one random scene."""
    random = np.random.default_rng(seed)
    directions = rig_directions(str(random.choice(list(synthetic.RIGS))))
    directions = directions[: random.choice([3, 4, 4, 4])]
    harm = random.choice(HARMS)
    zoom = random.choice([0.15, 0.2, 0.3])
    fewest, most = 4000, 90_000 if len(directions) > 3 else 30_000  # on the whole sensor
    if harm == "dust":
        zoom *= 2
        fewest, most = 100, 3000
    particles = round(zoom**2 * np.exp(random.uniform(np.log(fewest), np.log(most)))) + 10
    scene = synthetic.imaged_scene(
        particles,
        directions,
        spot=random.choice([0.6, 0.6, 0.9]),
        noise=random.uniform(6, 20) if harm == "noise" else 3,
        zoom=zoom,
        seed=seed,
        lens=str(random.choice(LENSES)),
    )
    cameras = scene.cameras
    volume = scene.volume
    if harm == "dust":  # which one camera sees, and no other
        specks = round(particles * random.uniform(0.5, 8))
        for label, image in enumerate(scene.images):
            dust = synthetic.imaged_scene(
                specks, directions[:2], noise=0, zoom=zoom, seed=seed + label + 1
            )
            image += dust.images[0]
    elif harm == "calibration":
        cameras = synthetic.miscalibrated(scene, random.uniform(0.2, 1.5), seed=seed)
    elif harm == "outside":
        volume = volume * [[1], [1], [random.uniform(0.1, 0.8)]]
    elif harm == "order" and seed % 2:
        cameras = [cameras[1], cameras[0], *cameras[2:]]
    return judged(scene, cameras, volume, random)


def large_trial(case: tuple[int, str, str, float]) -> Trial:
    particles, rig, lens, pixels_off = case
    scene = synthetic.imaged_scene(particles, rig, lens=lens)
    cameras = synthetic.miscalibrated(scene, pixels_off) if pixels_off else scene.cameras
    return judged(scene, cameras, scene.volume, np.random.default_rng(0))


def judged(
    scene: ImagedScene, cameras: list[Camera], volume: Array, random: np.random.Generator
) -> Trial:
    """The true share of ghosts, and the evidence."""
    settings = settings_for(len(cameras), volume, None, backend="cpu", threads=1)
    job = ReconstructionJob(settings, cameras, None, [OpticsOptions()] * len(cameras))
    ipr = job.reconstruct(Engine(settings), scene.images)

    positions, evidence = ghost_evidence(ipr)
    points = matches_of(ipr, 0, 0).points
    if not evidence:
        return Trial(0, {})
    ghosts = synthetic.score_positions(scene, points, align=cameras is not scene.cameras).ghosts
    some = random.integers(len(positions), size=ASKED)
    return Trial(ghosts, {name: values[some] for name, values in evidence.items()})


def fitted_weights(trials: list[Trial]) -> dict[str, float]:
    """Those whose estimates are nearest to the true shares, as ratios."""
    names = list(trials[0].evidence)
    table = np.array([[each.evidence[name] for name in names] for each in trials], float)
    truth = np.log([each.ghosts + SOFTENING for each in trials])

    def loss(weights: Array) -> tuple[float, Array]:
        chances = expit(weights @ table)
        shares = chances.mean(axis=1) + SOFTENING
        errors = np.log(shares) - truth
        slopes = np.einsum("fwp,fp->fw", table, chances * (1 - chances)) / ASKED
        gradient = 2 * (errors / shares) @ slopes / len(trials) + 2 * RIDGE * weights
        return np.mean(errors**2) + RIDGE * weights @ weights, gradient

    weights = minimize(loss, np.zeros(len(names)), jac=True).x
    return dict(zip(names, weights.round(2).tolist()))


def by_band(trials: list[Trial], weights: dict[str, float]) -> Iterator[Row]:
    truth = np.array([each.ghosts for each in trials])
    estimates = np.array([ghost_share(each.evidence, weights) for each in trials])
    for low, high in pairwise(BANDS):
        own = estimates[(truth >= low) & (truth < high)]
        if len(own):
            spread = f"{own.min():.1%} to {own.max():.1%}"
            yield f"{low:.0%} to {min(high, 1):.0%}", len(own), spread, (own > GHOST.too_many).sum()


def trials_of(seeds: range, options: argparse.Namespace) -> list[Trial]:
    with ProcessPoolExecutor(options.threads) as pool:
        return [
            each for each in pool.map(trial, seeds[:6] if options.small else seeds) if each.evidence
        ]


def main() -> None:
    options = parse_options(__doc__)
    header = ("True ghosts", "Frames", "Estimated", "Warned")
    print_table("Ghosts", header, by_band(trials_of(TESTING_SEEDS, options), WEIGHTS))
    large = [] if options.small else list(map(large_trial, LARGE))
    print("\nWeights:", fitted_weights(trials_of(FITTING_SEEDS, options) + large * LARGE_WEIGHT))


if __name__ == "__main__":
    main()
