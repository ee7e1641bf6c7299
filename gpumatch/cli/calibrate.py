"""``gpumatch calibrate``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..calibration import NO_GAIN, learn
from ..calibration.correction import Correction
from ..cameras.camera import Camera
from ..checks import Array
from ..errors import GpumatchError
from ..io import drafts, shell
from ..recording import receipts
from ..survey.growth import Survey
from ..survey.sample import sample_source
from ..survey.verdict import Verdict
from . import inputs, recordings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the correction, as JSON")
    parser.add_argument(
        "--plot",
        type=Path,
        nargs="?",
        const=True,
        metavar="PICTURE",
        help="draw the residuals; default: FILE with .png",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    inputs.add_volume(parser)
    parser.add_argument("--min-cameras", type=int, metavar="N", help="the fewest that see a particle; default: 3")
    recordings.add_frames(parser)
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
        drafts.protect(path, options.overwrite)
    frames = sample_source(source, recordings.selected_frames(source, options))
    correction, survey, verdict = learn(
        frames, inputs.volume(options), options.min_cameras, options.backend, options.threads
    )
    source.watch.check()
    print("\n".join(table_of(correction, survey, verdict, source.recording.cameras)))
    correction.save(options.output)
    receipts.mark(options.output)
    print(f"wrote {options.output}")
    if picture:
        from ..calibration.picture import draw_residuals

        with drafts.whole_file(picture) as draft:
            draw_residuals(survey, verdict, source.recording.cameras).savefig(draft, dpi=100)
        receipts.mark(picture)
        print(f"wrote {picture}")


def table_of(correction: Correction, survey: Survey, verdict: Verdict, cameras: Sequence[Camera]) -> list[str]:
    points = verdict.after.points[verdict.trusted]
    lines = [f"self-calibration, from {len(points)} particles in {len(survey.scene.frames)} frames:"]
    lines.append(f"{'camera':>8}" + "".join(f"{name:>22}" for name in ("residual before", "after", "rays moved")))
    for place, label in enumerate(correction.cameras):
        values = [each[place] for each in (correction.before, correction.after, correction.moved)]
        scale = _pixels_per_length(cameras[place], points, survey.scene.views[place].axes) if cameras else np.nan
        cells = (f"{value:.3g}" + f" ({value * scale:.2f} px)" * bool(np.isfinite(value * scale)) for value in values)
        lines.append(f"{label:>8}" + "".join(f"{cell:>22}" for cell in cells))
    return lines + [note for note in correction.notes if note == NO_GAIN]


def _pixels_per_length(camera: Camera, points: Array, axes: Array) -> float:
    points = points[:: len(points) // 200 + 1]
    step = 1e-4 * float(np.ptp(points, axis=0).max() or 1)
    moves = [camera._pixels_or_nan(points + step * axis) - camera._pixels_or_nan(points) for axis in axes[:2]]
    lengths = np.linalg.norm(np.vstack(moves), axis=1) / step
    return float(np.median(lengths[np.isfinite(lengths)])) if np.isfinite(lengths).any() else np.nan
