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
from gpumatch.checks import Array
from gpumatch.matching.engine import Engine
from gpumatch.reconstruction.ghosts import GHOST, WEIGHTS, ghost_evidence, ghost_share
from gpumatch.reconstruction.job import ReconstructionJob, settings_for
from gpumatch.reconstruction.options import OpticsOptions
from gpumatch.reconstruction.result import matches_of
from gpumatch.synthetic.ideal import rig_directions

from .common import Row, parse_options, print_table

FITTING_SEEDS = range(400)
TESTING_SEEDS = range(1000, 1150)
LENSES = ("ideal", "ideal", "real", "real", "curved", "airy", "discs", "streaks")
HARMS = ("none", "none", "none", "calibration", "calibration", "outside", "noise", "order")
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
    zoom = random.choice([0.15, 0.2, 0.3])
    most = 90_000 if len(directions) > 3 else 30_000
    particles = round(zoom**2 * np.exp(random.uniform(np.log(4000), np.log(most))))
    harm = random.choice(HARMS)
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
    if harm == "calibration":
        cameras = synthetic.miscalibrated(scene, random.uniform(0.2, 1.5), seed=seed)
    elif harm == "outside":
        volume = volume * [[1], [1], [random.uniform(0.3, 0.8)]]
    elif harm == "order" and seed % 2:
        cameras = [cameras[1], cameras[0], *cameras[2:]]
    settings = settings_for(len(cameras), volume, None, backend="cpu", threads=1)
    job = ReconstructionJob(settings, cameras, None, [OpticsOptions()] * len(cameras))
    ipr = job.reconstruct(Engine(settings), scene.images)

    positions, evidence = ghost_evidence(ipr)
    points = matches_of(ipr, 0, 0).points
    if not evidence:
        return Trial(0, {})
    ghosts = synthetic.score_positions(scene, points, align=harm == "calibration").ghosts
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
    print("\nWeights:", fitted_weights(trials_of(FITTING_SEEDS, options)))


if __name__ == "__main__":
    main()
