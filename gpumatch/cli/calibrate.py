"""``gpumatch calibrate``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..batch import checksums
from ..calibration.sampling import sample_recording
from ..calibration.self_calibration import NO_GAIN, SelfCalibration, self_calibrate
from ..cameras.camera import Camera
from ..correction import correction_from, far_moved_warning, pixels_per_length
from ..errors import GpumatchError
from ..io import atomic
from ..matching.settings import Speed
from . import batch_run, inputs, shell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="the correction, as JSON"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        nargs="?",
        const=True,
        metavar="PICTURE",
        help="draw the disparity map; default: FILE with .png",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    inputs.add_volume(parser)
    parser.add_argument(
        "--min-cameras", type=int, metavar="N", help="the fewest that see a particle; default: 3"
    )
    batch_run.add_frames(parser)
    shell.add_backend(parser)


def main(options: argparse.Namespace) -> None:
    picture = options.output.with_suffix(".png") if options.plot is True else options.plot
    if picture:
        shell.check_picture(picture)
        if picture.resolve() == options.output.resolve():
            raise GpumatchError(f"{picture} cannot be both the correction and its picture")
    source = inputs.source(options)
    for path in filter(None, (options.output, picture)):
        inputs.protect(path, options, source)
        atomic.protect(path, options.overwrite)
    frames = sample_recording(source.frames, batch_run.selected_frames(source, options))
    result = self_calibrate(
        frames, inputs.volume(options), options.min_cameras, Speed(options.backend, options.threads)
    )
    shell.warn(
        *result.warnings, far_moved_warning(correction_from(result), source.recording.cameras)
    )
    source.watch.check()
    print("\n".join(table_of(result, source.recording.cameras)))
    correction_from(result).save(options.output)
    checksums.mark(options.output)
    print(f"wrote {options.output}")
    if picture:
        from ..calibration.disparity_map import draw_disparity_map

        with atomic.whole_file(picture) as temporary:
            draw_disparity_map(result, source.recording.cameras).savefig(temporary, dpi=100)
        checksums.mark(picture)
        print(f"wrote {picture}")


def table_of(result: SelfCalibration, cameras: Sequence[Camera]) -> list[str]:
    """Each camera's RMS disparities and movement, also in pixels if the cameras are known."""
    correction = correction_from(result)
    sample = result.fit.sample
    scales = pixels_per_length(correction, cameras) if cameras else np.full(len(sample.rig), np.nan)
    lines = [
        f"self-calibration, from {result.fit.trusted.sum()} particles in {len(sample.frames)} "
        "frames:"
    ]
    lines.append(_row("camera", ["disparity before", "after", "rays moved"]))
    for place, label in enumerate(correction.cameras):
        lengths = [correction.before[place], correction.after[place], correction.moved[place]]
        lines.append(_row(label, [_length_and_pixels(length, scales[place]) for length in lengths]))
    if NO_GAIN in correction.notes:
        lines.append(NO_GAIN)
    return lines


def _row(title: object, cells: list[str]) -> str:
    return f"{title:>8}" + "".join(f"{cell:>22}" for cell in cells)


def _length_and_pixels(length: float, scale: float) -> str:
    pixels = length * scale
    return f"{length:.3g} ({pixels:.2f} px)" if np.isfinite(pixels) else f"{length:.3g}"
