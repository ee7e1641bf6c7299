"""Counts what the cuda back end asks of a card, by running its PTX on the CPU. No time here is a
GPU's.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpumatch import Matcher, Matches, Reconstructor, synthetic

from .common import imaged, parse_options, print_table


def count(title: str, prepare: Callable[[str], Callable[[], Matches]]) -> None:
    """``prepare`` opens a back end, and returns the work to count."""
    standin: Any = importlib.import_module("tests.emulator.standin")
    machine = standin.Machine(memory=40 * 2**30, multiprocessors=108, races=False)
    sys.modules["cupy"] = machine.cupy
    on_card = prepare("cuda")
    on_cpu = prepare("cpu")
    machine.counts.clear()  # of the self-check
    machine.blocks.clear()
    matches = on_card()
    if matches.stats is None or not np.array_equal(matches.points, on_cpu().points):
        raise SystemExit("the PTX and the CPU disagree")
    counts = {name: getattr(matches.stats, name) for name in ("slabs", "visits", "candidates")}
    counts |= dict(sorted(machine.counts.items())) | {"peak bytes on the device": machine.peak}
    counts["blocks in a launch of traverse_rays"] = machine.blocks["traverse_rays"]
    print_table(
        title, ("Quantity", "Count"), ((name, f"{count:,}") for name, count in counts.items())
    )


def main() -> None:
    options = parse_options(__doc__)
    scene = synthetic.scene(options.scaled(50_000))
    shot = imaged(options, 12_500)

    def matching(backend: str) -> Callable[[], Matches]:
        return partial(
            Matcher(scene.volume, scene.tolerance, min_cameras=4, backend=backend).match, scene.rays
        )

    def reconstruction(backend: str) -> Callable[[], Matches]:
        return partial(
            Reconstructor(shot.cameras, shot.volume, backend=backend).reconstruct, shot.images
        )

    count("The headline frame", matching)
    count(f"Reconstruction of {len(shot.points):,} particles from their images", reconstruction)


if __name__ == "__main__":
    main()
