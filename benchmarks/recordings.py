"""What reading a large frame and matching tiny ones cost."""

import tempfile
from pathlib import Path

import numpy as np

import gpumatch
from gpumatch import cli, synthetic

from .common import measure, parse_options, print_table, seconds_of


def main() -> None:
    options = parse_options(__doc__)
    scene = synthetic.scene(options.scaled(50_000))
    rays = scene.rays
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "rays.csv")
        output = Path(folder, "matches.csv")
        columns = np.column_stack([rays.cameras, rays.ids, rays.origins, rays.directions])
        np.savetxt(table, columns, "%.17g", ",", header="camera,ray,ox,oy,oz,dx,dy,dz", comments="")
        reading = seconds_of(lambda: list(gpumatch.read_rays(table)))
        matching = measure(scene, min_cameras=4, threads=options.threads).seconds
        row = (table.stat().st_size / 1e6, reading, matching, reading / matching)
        print_table(
            "The headline frame as CSV",
            ("MB", "Reading s", "Matching s", "Reading / matching"),
            [row],
        )
        if options.data:
            source = options.data / "myptv_fibers_rays.csv"
            flags = (
                "--volume -50 350 -50 240 -150 470 --tolerance 1 --backend cpu --overwrite --quiet"
            )
            seconds = seconds_of(
                lambda: cli.main(["match", str(source), "-o", str(output), *flags.split()]), 3
            )
            frames = sum(1 for _ in gpumatch.read_rays(source))
            print_table(
                "Tiny frames, from file to file",
                ("Frames", "ms per frame"),
                [(frames, 1000 * seconds / frames)],
            )


if __name__ == "__main__":
    main()
