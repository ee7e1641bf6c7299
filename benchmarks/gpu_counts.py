"""Counts what the cuda back end asks of a card, by running its PTX on the CPU. No time here is a
GPU's.
"""

import importlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from gpumatch import Matcher, Reconstructor, link, reconstruct, synthetic
from gpumatch.checks import Array
from gpumatch.matching.engine import Engine
from gpumatch.reconstruction.images.options import OpticsOptions
from gpumatch.reconstruction.job import ReconstructionJob, settings_for
from gpumatch.tracking.backends.launcher import using
from gpumatch.tracking.checked_device import device_of
from gpumatch.tracking.linker import Linker
from gpumatch.tracking.shake_the_box import ShakeTheBox

from .common import Row, imaged, parse_options, print_table

NOTEWORTHY = 0.03  # of all sectors, from which a kernel is listed


def count(title: str, prepare: Callable[[str], Callable[[], Array]]) -> None:
    """``prepare`` opens a back end, and returns the work to count, which gives some points."""
    standin: Any = importlib.import_module("tests.emulator.standin")
    machine = standin.Machine(memory=40 * 2**30, multiprocessors=108, races=False, warps=True)
    sys.modules["cupy"] = machine.cupy
    tiny = synthetic.imaged_scene(20, zoom=0.05)
    reconstruct(tiny.images, tiny.cameras, tiny.volume, backend="cuda")  # these run the self-checks
    link([tiny.points] * 4, backend="cuda")
    on_card = prepare("cuda")
    machine.counts.clear()
    machine.warps.clear()
    if not np.array_equal(on_card(), prepare("cpu")()):
        raise SystemExit("the PTX and the CPU disagree")
    counts = dict(sorted(machine.counts.items())) | {"peak bytes on the device": machine.peak}
    print_table(title, ("Quantity", "Count"), ((name, f"{own:,}") for name, own in counts.items()))
    header = ("Kernel", "Active lanes", "Sectors a request", "Share of all sectors")
    print_table("Its warps", header, _warp_rows(machine.warps))


def _warp_rows(warps: dict[str, Array]) -> Iterator[Row]:
    total = sum(sectors for _, _, sectors in warps.values())
    for name, (requests, lanes, sectors) in sorted(
        warps.items(), key=lambda item: -int(item[1][2])
    ):
        if sectors > NOTEWORTHY * total:
            yield name, lanes / requests, sectors / requests, f"{sectors / total:.0%}"


def main() -> None:
    options = parse_options(__doc__)
    scene = synthetic.scene(options.scaled(50_000))
    shot = imaged(options, 4500, zoom=0.3)
    moving = synthetic.moving_scene(
        options.scaled(2250), 6, zoom=0.1 if options.small else 0.3, step=1
    )

    def matching(backend: str) -> Callable[[], Array]:
        matcher = Matcher(scene.volume, scene.tolerance, min_cameras=4, backend=backend)
        return lambda: matcher.match(scene.rays).points

    def reconstruction(backend: str) -> Callable[[], Array]:
        reconstructor = Reconstructor(shot.cameras, shot.volume, backend=backend)
        return lambda: reconstructor.reconstruct(shot.images).points

    def tracking(backend: str) -> Callable[[], Array]:
        """The last frame, once the others have been tracked."""
        settings = settings_for(len(moving.cameras), moving.volume, None, backend=backend)
        job = ReconstructionJob(settings, moving.cameras, None, [OpticsOptions()] * 4)
        engine = Engine(settings)
        observe = ShakeTheBox(job, engine, moving.frames.__getitem__, range(6))
        linker = Linker(np.inf)

        def advance(index: int) -> Array:
            with using(device_of(engine)):
                return linker.advance(partial(observe, index), 1, may_mend=False)[0].points

        for index in range(5):
            advance(index)
        return partial(advance, 5)

    count("The headline frame", matching)
    count(f"Images of {len(shot.points):,} particles, as crowded as 50,000", reconstruction)
    count("A tracked frame of 2,250 particles, as crowded as 25,000", tracking)


if __name__ == "__main__":
    main()
