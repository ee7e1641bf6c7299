"""``gpumatch detect``."""

import argparse
from pathlib import Path

import numpy as np

from ..batch import checksums
from ..devices.host_library import usable_cores
from ..io import atomic
from ..progress import tell
from ..runs.runner import protect_input
from ..runs.sources import Selection, open_image_input
from . import image_inputs, inputs, run_options

# So match takes it with or without --cameras.
HEADER = b"frame,camera,ray,u,v,size,ox,oy,oz,dx,dy,dz\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_inputs.add_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, help="a .csv file")
    run_options.add_frames(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def main(options: argparse.Namespace) -> None:
    from tqdm import tqdm

    from ..io.results.text_matches import write_rows

    if options.output.suffix.lower() not in (".csv", ".txt"):
        raise ValueError(f"{options.output}: the table is CSV, so use the extension .csv")
    images = open_image_input(
        options.input,
        options.cameras,
        inputs.volume(options),
        Selection(*options.frames),
        options.crop_origin,
        image_inputs.optics(options),
        usable_cores(),
    )
    source, recording, numbers = images.source, images.recording, images.numbers
    protect_input(options.output, recording.files, source)
    atomic.protect(options.output, options.overwrite)
    count = 0
    with atomic.whole_file(options.output) as temporary, open(temporary, "wb") as file:
        file.write(HEADER)
        for number in tqdm(numbers, unit="frame", disable=options.quiet or None):
            for label, (found, camera) in enumerate(
                zip(recording.detections(number), recording.cameras)
            ):
                rows = found.rows(number, label, camera)
                ids = np.arange(len(found.pixels))
                numbered = [np.full(len(ids), number), rows.cameras, ids]
                columns = [
                    *numbered,
                    *found.pixels.T,
                    found.sizes,
                    *rows.origins.T,
                    *rows.directions.T,
                ]
                write_rows(file, [np.ascontiguousarray(each) for each in columns], ",")
                count += len(ids)
        source.watch.check()
    checksums.mark(options.output)
    tell(f"wrote {count} detections in {len(numbers)} frames to {options.output}")
