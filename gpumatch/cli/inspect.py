"""Look at a few frames, and propose a match command."""

import argparse
import shlex

import numpy as np

from ..inspection import inspect
from ..io import shell
from . import inputs

SUSPECT = 0.3  # a mean residual above this share of the RMS, and well above its standard error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    shell.add_backend(parser)


def main(options: argparse.Namespace) -> None:
    seen = inspect(inputs.source(options), backend=options.backend, threads=options.threads)
    print(f"frames looked at: {seen.frames}")
    print("shared region: " + ", ".join(f"{n} {low:.6g} to {high:.6g}" for n, (low, high) in zip("xyz", seen.region)))
    print(f"noise: {seen.noise:.3g} per axis\n")
    print(f"{'camera':>8}{'rays/frame':>12}{'matched':>9}{'RMS residual':>14}{'mean residual':>15}")
    means = np.linalg.norm(seen.mean_residuals, axis=1)
    for camera, rays, share, rms, mean in zip(
        seen.cameras, seen.rays_per_camera, seen.matched, seen.rms_residuals, means
    ):
        suspect = mean > rms * max(SUSPECT, 3 / np.sqrt(max(rays * share * seen.frames, 1)))
        note = "  offset: check the calibration" if suspect else ""
        print(f"{camera:>8}{rays:>12.1f}{share:>9.0%}{rms:>14.3g}{mean:>15.3g}{note}")
    options.rays = options.input[0]
    path = f"./{options.rays}" if str(options.rays).startswith("-") else str(options.rays)
    output = "matches.csv" if options.rays.name != "matches.csv" else "matched.csv"
    volume = [repr(bound).removesuffix(".0") for bound in seen.volume.ravel().tolist()]
    print(
        "\n"
        + shlex.join(
            ["gpumatch", "match", path, "-o", output, "--volume", *volume, "--tolerance", f"{seen.tolerance:g}"]
        )
    )
