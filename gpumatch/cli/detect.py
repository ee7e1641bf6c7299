"""``gpumatch detect``."""

import argparse
from pathlib import Path

import numpy as np

from ..batch import checksums
from ..io import atomic
from . import batch_run, image_inputs, inputs

# So match takes it with or without --cameras.
HEADER = b"frame,camera,ray,u,v,size,ox,oy,oz,dx,dy,dz\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_inputs.add_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, help="a .csv file")
    batch_run.add_frames(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def main(options: argparse.Namespace) -> None:
    from tqdm import tqdm

    from ..io.results.text_matches import write_rows

    if options.output.suffix.lower() not in (".csv", ".txt"):
        raise ValueError(f"{options.output}: the table is CSV, so use the extension .csv")
    source, footage = image_inputs.source(options)
    inputs.protect(options.output, options, source)
    atomic.protect(options.output, options.overwrite)
    numbers = batch_run.selected_frames(source, options)
    count = 0
    with atomic.whole_file(options.output) as temporary, open(temporary, "wb") as file:
        file.write(HEADER)
        for number in tqdm(numbers, unit="frame", disable=options.quiet or None):
            for label, (found, camera) in enumerate(
                zip(footage.detections(number), footage.cameras)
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
    inputs.tell(options, f"wrote {count} detections in {len(numbers)} frames to {options.output}")
