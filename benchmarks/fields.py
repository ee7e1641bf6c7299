"""One instant's field beside linear interpolation, at particles that neither was given."""

import argparse
import time
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import LinearNDInterpolator

import gpumatch
from gpumatch.checks import Array
from gpumatch.synthetic.flows import named_flow
from gpumatch.synthetic.moving import true_tracks

from .common import Row, parse_options, print_table

HELD_OUT = 2000


def compared(name: str, points: Array, velocities: Array) -> Row:
    """Errors are RMS, over the RMS velocity, within the hull of the given particles."""
    held, given = np.split(np.random.default_rng(0).permutation(len(points)), [HELD_OUT])
    zeros = np.zeros(len(given), int)
    own, moving = points[given], velocities[given]
    tracks = gpumatch.Tracks(given, zeros, own, moving, 0 * own, own, zeros > 0)
    began = time.perf_counter()
    field = gpumatch.fit_field(tracks, 0)
    seconds = time.perf_counter() - began
    linear = LinearNDInterpolator(own, moving)(points[held])
    is_inside = np.isfinite(linear[:, 0])
    theirs, ours = (
        np.sqrt(np.square(each - velocities[held])[is_inside].mean() / np.square(velocities).mean())
        for each in (linear, field.at(points[held]))
    )
    return name, f"{theirs:.1%}", f"{ours:.1%}", f"{ours / theirs:.2f}", f"{seconds:.1f}"


def rows(options: argparse.Namespace) -> Iterator[Row]:
    random = np.random.default_rng(0)
    flow = named_flow("turbulence", 4 / 720, np.zeros(3), random)
    count = options.scaled(12_500)
    true = true_tracks(flow, random.uniform(-0.5, 0.5, (count + HELD_OUT, 3)), 1)
    yield compared(f"{count:,} in turbulence", true.points, true.velocities)
    if options.data and not options.small:
        paths = np.load(options.data / "convection/tracers.npz")["points"].astype(float)
        yield compared("62,000 in convection", paths[5], (paths[6] - paths[4]) / 2)


def main() -> None:
    header = "Flow", "Linear interpolation", "fit_field", "Ratio", "s"
    print_table("Errors of the velocity", header, rows(parse_options(__doc__)))


if __name__ == "__main__":
    main()
