"""Counts what the cuda back end asks of a card, by running its PTX on the CPU. No time here is a GPU's."""

import importlib
import sys

import numpy as np

from gpumatch import Matcher, synthetic

from .common import parse_options, print_table


def main() -> None:
    scene = synthetic.scene(parse_options(__doc__).scaled(50_000))
    machine = importlib.import_module("tests.emulator.standin").Machine(
        memory=40 * 2**30, multiprocessors=108, races=False
    )
    sys.modules["cupy"] = machine.cupy
    on_card, on_cpu = (Matcher(scene.volume, scene.tolerance, min_cameras=4, backend=name) for name in ("cuda", "cpu"))
    machine.counts.clear()  # of the self-check
    machine.blocks.clear()
    matches = on_card.match(scene.rays)
    if matches.stats is None or not np.array_equal(matches.points, on_cpu.match(scene.rays).points):
        raise SystemExit("the PTX and the CPU disagree")
    counts = {name: getattr(matches.stats, name) for name in ("slabs", "visits", "candidates")}
    counts |= dict(sorted(machine.counts.items())) | {"peak bytes on the device": machine.peak}
    counts["blocks in a launch of traverse_rays"] = machine.blocks["traverse_rays"]
    print_table("The headline frame", ("Quantity", "Count"), ((name, f"{count:,}") for name, count in counts.items()))


if __name__ == "__main__":
    main()
