"""A proPTV experiment: its Soloff polynomials and its particle lists."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...cameras.camera import Camera
from ...cameras.models.polynomial import Polynomial
from ...errors import BadFile
from ...volumes import Box
from ..folders import Folder
from ..recording import Recording
from ..text import Words, blamed_on, number_rows, read_lines
from .experiment import Detections, Experiment, FilePerFrame

TERMS = "1 X Y Z XX YY XY XZ YZ XXX YYY XXY XYY XYZ XXZ YYZ ZZ XZZ YZZ".split()  # noqa: SIM905

CHORD = (0.25, 0.75)  # of the box's diagonal, from where a ray's two points are sought


def read_camera(for_u: Path, box: Box | None) -> Camera:
    """Read a camera from the file of u, whose name ends in x.txt. That of v lies beside it."""
    if box is None:
        raise BadFile(
            f"{for_u}: proPTV's lines of sight are curved, so its rays depend on the volume. Give "
            "--volume, or volume= in Python, as Vmin and Vmax are in its config.py"
        )
    factors = []
    for path in for_u, partner(for_u):
        words = Words.of(path)
        factors.append(words.numbers("the coefficients", len(TERMS)))
        words.end()
    powers = np.array([[term.count(axis) for axis in "XYZ"] for term in TERMS])
    # As proPTV's own.
    starts = np.array(box.lower) + np.outer(CHORD, np.subtract(box.upper, box.lower))
    with blamed_on(for_u):
        model = Polynomial(powers, np.array(factors), starts, np.ones(3, int))
        return Camera(model, for_u.stem[len("soloff_") : -1])


def partner(for_u: Path) -> Path:
    """The file of v, given that of u."""
    return Folder(for_u.parent).require(for_u.stem[:-1] + "y.txt", for_u)


def calibration_files(folder: Folder) -> list[Path]:
    """The cameras' files in a case's folder, in its ``input``, or in its ``calibration``."""
    for place, _ in folder.places("input/calibration/"):
        files = [
            folder.entry(each, f"soloff_{each.name}x.txt")
            for each in Folder(place).current(r"c\d+")
        ]
        if any(files):
            if not all(files):
                raise BadFile(f"{place}: one of the cameras' folders lacks its soloff_c<k>x.txt")
            return [path for path in files if path]
    return []


def read_list(path: Path) -> Detections:
    """The pixels in a particle list."""
    lines = [
        (n, line)
        for n, line in enumerate(read_lines(path, math.inf), 1)
        if line.strip()[:1] not in ("", "#")
    ]
    return Detections(
        number_rows(path, lines, 2), None, lambda row: f"{path}, line {lines[row][0]}"
    )


@dataclass
class ProPtv(Experiment):
    """A case's folder."""

    folder: Folder

    def detections(self) -> Recording:
        lists = []
        for camera in self.cameras:
            places = self.folder.places(f"input/particle_lists/{camera.name}/")
            found = (
                self.folder.numbered(place, f"{camera.name}_", ".txt", 5) for place, _ in places
            )
            lists.append(next(filter(None, found), {}))
            if not lists[-1]:
                raise BadFile(
                    f"{self.root} has no "
                    f"input/particle_lists/{camera.name}/{camera.name}_<frame>.txt"
                )
        recording = FilePerFrame(self.cameras, lists, read_list)
        recording.taken = [
            "detections: "
            + ", ".join(
                self.folder.relative(next(iter(camera_files.values())).parent)
                for camera_files in lists
            )
        ]
        return recording


def open_proptv(folder: Folder, files: list[Path], box: Box | None) -> ProPtv:
    """Open a case, given each camera's file of u."""
    cameras = [read_camera(path, box) for path in files]
    taken = [f"calibration: {', '.join(folder.relative(path.parent) for path in files)}"]
    return ProPtv("proPTV", folder.root, cameras, [*files, *map(partner, files)], taken, folder)
