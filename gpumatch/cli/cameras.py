"""``gpumatch cameras``."""

import argparse
from pathlib import Path

from ..errors import GpumatchError
from ..io.atomic import protect
from ..io.camera_file import write_cameras
from ..photographs import fit_cameras


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photographs", nargs="+", metavar="CAMERA", help="each camera's folder, pattern or image")
    add("-o", "--output", type=Path, required=True, metavar="FILE.json", help="for --cameras")
    add("--spacing", type=float, metavar="S", help="between a plate's dots, within one level")
    add(
        "--depths",
        type=float,
        nargs="+",
        metavar="Z",
        help="of the plate in each photograph, growing towards the first camera",
    )
    add("--step", type=float, default=0, metavar="S", help="between a plate's two levels")
    add("--thickness", type=float, metavar="T", help="of a plate that is seen from both faces")
    add("--points", type=Path, metavar="FILE", help="a body's dots: x, y and z on each line")
    add(
        "--marks",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="column, row, x, y and z of a few dots: a file for each camera, or one with the "
        "camera first",
    )
    add("--plot", type=Path, metavar="PICTURE", help="of the labels; default: FILE with .png")
    add("--overwrite", action="store_true", help="replace existing outputs")


def main(options: argparse.Namespace) -> None:
    picture = options.plot or options.output.with_suffix(".png")
    inputs = [*map(Path, options.photographs), options.points, *(options.marks or [])]
    taken = [path.resolve() for path in inputs if path]
    for path in options.output, picture:
        if path.resolve() in taken or (path.exists() and path.resolve().parent in taken):
            raise GpumatchError(f"{path} is an input, or the other output; name another file")
        protect(path, options.overwrite)
        taken.append(path.resolve())
    cameras = fit_cameras(
        options.photographs,
        spacing=options.spacing,
        depths=options.depths,
        step=options.step,
        thickness=options.thickness,
        points=options.points,
        marks=options.marks,
        picture=picture,
    )
    write_cameras(cameras, options.output, overwrite=options.overwrite)
    print(f"wrote {options.output} and {picture}")
