"""Real recordings, by the commands that need no numbers, beside the labs' own programs.

This needs --data.
"""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpumatch
from gpumatch import Matches, cli
from gpumatch.checks import Array

from .common import Row, parse_options, print_table, seconds_of
from .continuity import smooth_per_frame, smoothness

# The most that a particle moves in a frame, and that its motion changes, in mm.
RECORDINGS = {"openptv_cavity": (2, 0.3), "pyptv_splitter": (1, 0.3), "myptv_tsai": (1, 0.3)}
COMMANDS = ("match --select joint", "match --calibrate --select joint", "reconstruct --calibrate")
MODELS = (
    "openptv_all_terms",
    "myptv_tsai",
    "myptv_zolof",
    "openlpt_models",
    "proptv",
    "opencv_rig",
)


def own_program(folder: Path) -> list[Array]:
    if (folder / "particles").exists():
        table = np.loadtxt(folder / "particles")
        return [table[table[:, -1] == frame, :3] for frame in np.unique(table[:, -1])]
    return [np.loadtxt(path, skiprows=1)[:, 1:4] for path in sorted(folder.glob("res/rt_is.*"))]


def run(folder: Path, command: str) -> tuple[list[Matches], float] | None:
    """None if the command refuses."""
    verb, *flags = command.split()
    with tempfile.TemporaryDirectory() as scratch:
        began = time.perf_counter()
        if cli.main([verb, str(folder), "-o", f"{scratch}/found.h5", "--quiet", *flags]):
            return None
        return list(gpumatch.read_matches(f"{scratch}/found.h5")), time.perf_counter() - began


def cell(clouds: list[Array], motion: tuple[float, float]) -> str:
    return f"{smooth_per_frame(clouds, *motion):.0f} of {np.mean(list(map(len, clouds))):.0f}"


def by_confidence(frames: list[Matches], motion: tuple[float, float]) -> list[str]:
    smooth = np.concatenate(smoothness([each.points for each in frames], *motion))
    confidence = np.concatenate([np.asarray(each.confidence) for each in frames[1:-1]])
    quarters = np.array_split(confidence.argsort(kind="stable"), 4)
    return [f"{smooth[each].mean():.0%} at {confidence[each].mean():.2f}" for each in quarters]


def optics(labs: Path) -> Iterator[Row]:
    """The slowest camera of each folder, on pixels amid those of its table of expected rays."""
    for name in MODELS:
        times = []
        known = np.loadtxt(
            labs / name / "expected_rays.csv", delimiter=",", skiprows=1, usecols=(1, 2)
        )
        for camera in gpumatch.read_cameras(
            labs / name, [[0, 1]] * 3 if name == "proptv" else None
        ):
            pixels = np.median(known) + np.random.default_rng(0).uniform(-50, 50, (50_000, 2))
            times.append(4 * seconds_of(partial(camera.rays, pixels)))
        yield name, max(times)


def main() -> None:
    options = parse_options(__doc__)
    if not options.data:
        raise SystemExit("give the folder of real recordings as --data")
    counts = []
    confidences = []
    for name, motion in RECORDINGS.items():
        folder = options.data / "labs" / name
        results = [run(folder, command) for command in COMMANDS[: 2 + (folder / "img").exists()]]
        ours = [
            f"{cell([m.points for m in each[0]], motion)}, {each[1]:.0f} s" if each else ""
            for each in results
        ]
        counts.append((name, cell(own_program(folder), motion), *ours))
        confidences.append((name, *(by_confidence(results[1][0], motion) if results[1] else ())))
    print_table(
        "Points a frame that move smoothly", ("Recording", "Its own program", *COMMANDS), counts
    )
    print_table(
        "The share that moves smoothly, by confidence",
        ("Recording", "Lowest", "", "", "Highest"),
        confidences,
    )
    print_table("200,000 pixels into rays", ("Cameras", "s"), optics(options.data / "labs"))


if __name__ == "__main__":
    main()
