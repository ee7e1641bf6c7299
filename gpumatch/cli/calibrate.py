"""``gpumatch calibrate``."""

import argparse
from pathlib import Path

from ..batch import checksums
from ..calibration.sampling import sample_recording
from ..calibration.self_calibration import self_calibrate
from ..correction import correction_from, far_moved_warning
from ..errors import GpumatchError, warn
from ..io import atomic
from ..io.paths import check_picture
from ..matching.settings import Speed
from ..runs.preparation import table_of
from ..runs.runner import protect_input
from . import inputs, run_options, shell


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
    parser.add_argument(
        "--fixed",
        type=int,
        nargs="+",
        default=(),
        metavar="CAMERA",
        help="cameras to trust and leave as they are, by their labels",
    )
    run_options.add_frames(parser)
    shell.add_backend(parser)


def main(options: argparse.Namespace) -> None:
    picture = options.output.with_suffix(".png") if options.plot is True else options.plot
    if picture:
        check_picture(picture)
        if picture.resolve() == options.output.resolve():
            raise GpumatchError(f"{picture} cannot be both the correction and its picture")
    source, numbers = inputs.source(options)
    for path in filter(None, (options.output, picture)):
        protect_input(path, source.recording.files, source)
        atomic.protect(path, options.overwrite)
    frames = sample_recording(source.frames, numbers)
    result = self_calibrate(
        frames,
        inputs.volume(options),
        options.min_cameras,
        Speed(options.backend, options.threads),
        options.fixed,
    )
    warn(*result.warnings, far_moved_warning(correction_from(result), source.recording.cameras))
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
