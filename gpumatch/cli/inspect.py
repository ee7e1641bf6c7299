"""``gpumatch inspect``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ..advice import for_command
from ..calibration.inspection import inspect_frames
from ..calibration.sampling import sample_recording
from ..correction import far_moved_warning
from ..errors import warn
from ..matching.settings import Speed
from ..runs.preparation import as_flags, tolerance_of
from ..system import command_line
from . import inputs, run_options, shell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    inputs.add_correction(parser, can_learn=False)
    inputs.add_volume(parser)
    parser.add_argument(
        "--min-cameras", type=int, metavar="N", help="default: 3, or 2 for a two-camera rig"
    )
    run_options.add_frames(parser)
    shell.add_backend(parser)


def main(options: argparse.Namespace) -> None:
    source, numbers = inputs.source(options)
    correction = inputs.correction(options)
    frames = sample_recording(source.frames, numbers)
    if correction:
        warn(far_moved_warning(correction, source.recording.cameras))
        frames = list(map(correction.apply, frames))
    seen = inspect_frames(
        frames, options.min_cameras, inputs.volume(options), Speed(options.backend, options.threads)
    )[0]
    print(f"frames looked at: {seen.frames}")
    if names := source.recording.camera_names:
        print(
            "cameras: " + ", ".join(f"{label} = {name}" for label, name in zip(seen.cameras, names))
        )
    print(
        "shared region: "
        + ", ".join(f"{n} {low:.6g} to {high:.6g}" for n, (low, high) in zip("xyz", seen.region))
    )
    print(f"noise: {seen.noise:.3g} per axis\n")
    print(
        f"{'camera':>8}{'rays/frame':>12}{'matched':>9}{'RMS disparity':>15}{'mean disparity':>16}"
    )
    columns = (
        seen.rays_per_camera,
        seen.matched,
        seen.rms_residuals,
        np.linalg.norm(seen.mean_residuals, axis=1),
    )
    for camera, rays, share, rms, mean in zip(seen.cameras, *columns):
        print(f"{camera:>8}{rays:>12.1f}{share:>9.0%}{rms:>15.3g}{mean:>16.3g}")
    print()
    if seen.notes:
        print(*(for_command(note, vars(options)) for note in seen.notes), "", sep="\n")
    chosen: dict[str, Any] = {"tolerance": tolerance_of(seen)}
    if not options.cylinder:
        chosen["volume"] = seen.volume
    print(command_line(["gpumatch", "match", *_repeated(options), *as_flags(chosen)]))


def _repeated(options: argparse.Namespace) -> list[str]:
    """The arguments that go on to the proposed command."""

    def plain(path: Path) -> str:
        return f"./{path}" if str(path).startswith("-") else str(path)

    words = [*map(plain, options.input), "-o"]
    words.append(
        "matched.csv"
        if any(path.name == "matches.csv" for path in options.input)
        else "matches.csv"
    )
    if options.cameras:
        words += ["--cameras", *map(plain, options.cameras)]
    if options.correction:
        words += ["--correction", plain(options.correction)]
    if options.cylinder:
        words += ["--cylinder", *map(repr, options.cylinder)]
    if options.min_cameras:
        words += ["--min-cameras", str(options.min_cameras)]
    if options.frames != (None, None):
        words.append(
            "--frames=" + ":".join("" if each is None else str(each) for each in options.frames)
        )
    if options.skip_missing:
        words.append("--skip-missing")
    return words
