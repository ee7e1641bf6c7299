"""A MyPTV experiment: its camera files and its blobs."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...cameras.camera import Camera
from ...cameras.models.directions import PolynomialDirections
from ...cameras.poses import turned
from ...errors import BadFile
from ..recording import Recording
from .experiment import Experiment
from .folders import Folder
from .pixel_tables import open_pixels, with_columns
from .text import LARGEST_SIDE, Section, Words, blamed_on, read_lines, read_yaml

BLOBS = with_columns("v", "u", "", "", "size", "frame")  # the row comes first
LEGACY_NUMBERS = [3, 3, 1, 2, 5, 5, 5]  # on each line after the name


def is_legacy(lines: list[str]) -> bool:
    """Whether these lines are a camera in the old layout, which does not name its model."""
    return [len(line.split()) for line in lines[1:] if line.strip()] == LEGACY_NUMBERS


def read_camera(path: Path) -> Camera:
    """From a file in any of MyPTV's three layouts."""
    lines = read_lines(path)
    model = "".join(lines[:1]).split()[:1]
    skipped = 2 if model in (["Tsai"], ["extendedZolof"]) else 1
    words = Words(
        path, [(n, word) for n, line in enumerate(lines, 1) for word in line.split() if n > skipped]
    )
    size = None
    if model == ["extendedZolof"]:
        centre, terms = _zolof(words)
    else:
        if model == ["Tsai"]:
            size = (
                words.whole("the width", 1, LARGEST_SIDE),
                words.whole("the height", 1, LARGEST_SIDE),
            )
        else:
            size = _legacy_size(path)
        centre, terms = _tsai(words, size)
    with blamed_on(path):
        return Camera(PolynomialDirections(centre, terms, size), path.name, size)


def _tsai(words: Words, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The centre, and the (3, 10) terms of the directions."""
    centre = words.numbers("the position", 3)
    angles = words.numbers("the angles", 3)
    focal = words.number("the focal length")
    xh, yh = words.numbers("the principal point", 2)
    terms = np.zeros((3, 10))
    terms[:, :3] = [[-size[0] / 2 - xh, 1, 0], [-size[1] / 2 - yh, 0, 1], [focal, 0, 0]]
    terms[:, 1:6] += words.numbers("the correction", 3, 5)
    words.end()
    with blamed_on(words.path):
        return centre, turned(*angles).T @ terms


def _zolof(words: Words) -> tuple[np.ndarray, np.ndarray]:
    """The centre, and the (3, 10) terms of the directions. Those of A only lead the other way."""
    centre = np.full(3, np.nan)
    terms = np.full((3, 10), np.nan)
    while len(words):
        kind = words.word("")
        if kind not in ("O", "A", "B"):
            raise words.fault(f"a line begins with {kind[:40]!r}, not with O, A or B")
        row = words.whole(f"the index of {kind}", 0, {"O": 2, "A": 99, "B": 9}[kind])
        column = 0 if kind == "O" else words.whole(f"the second index of {kind}", 0, 2)
        value = words.number(f"the value of {kind}")
        if kind == "O":
            centre[row] = value
        elif kind == "B":
            terms[column, row] = value
    if np.isnan(centre).any() or np.isnan(terms).any():
        raise words.fault("the file ends before all 3 numbers of O and all 30 of B are given")
    return centre, terms


def _sections(path: Path) -> Section:
    """The file is a list of mappings with one key each."""
    values = read_yaml(path)
    if isinstance(values, list):
        values = {
            key: value for item in values if isinstance(item, dict) for key, value in item.items()
        }
    return Section(path, values)


def parameter_files(folder: Folder) -> list[Path]:
    """A folder's ``params_file.yml``, or else all YAML files that look like one."""
    files = [
        path for path in folder.current(r".*\.ya?ml") if path.is_file() and is_parameter_file(path)
    ]
    return [path for path in files if path.name.lower() == "params_file.yml"] or files


def is_parameter_file(path: Path) -> bool:
    """By its name, or by its section ``matching``."""
    return path.name.lower() == "params_file.yml" or any(
        re.match(r"-\s*matching\s*:", line) for line in read_lines(path)
    )


def _legacy_size(camera: Path) -> tuple[int, int]:
    """The old layout lacks the image's size, so it is sought in the parameters nearby."""
    beside = parameter_files(Folder(camera.parent))
    above = parameter_files(Folder(camera.absolute().parent.parent))
    for path in beside + above:
        top = _sections(path)
        sections = [
            top,
            *(top.section(key) for key, value in top.values.items() if isinstance(value, dict)),
        ]
        for key in "cam_resolution", "camera_resolution", "resolution":
            sizes = {tuple(section.names(key)) for section in sections if key in section.values}
            if len(sizes) == 1:
                words = Words(path, [(1, word) for word in sizes.pop()])
                return words.whole(key, 1, LARGEST_SIDE), words.whole(key, 1, LARGEST_SIDE)
    raise BadFile(
        f"{camera} is in MyPTV's old layout, which lacks the image's size. Put a params_file.yml "
        "beside it that has one cam_resolution, such as '- matching: "
        "{cam_resolution: [1280, 1024]}'"
    )


@dataclass
class MyPtv(Experiment):
    """``matching`` is that section of its parameters, if it has one."""

    folder: Folder
    matching: Section | None

    def detections(self) -> Recording:
        if self.matching is None:
            paths = [self.folder.find(f"blobs_{camera.name}") for camera in self.cameras]
            if not all(paths):
                return super().detections()
        else:
            names = self.matching.names("blob_files")
            if len(names) != len(self.cameras):
                raise self.matching.fault(
                    "blob_files", f"names {len(names)} files for {len(self.cameras)} cameras"
                )
            paths = [self.folder.require(name, self.matching.path) for name in names]
        files = [path for path in paths if path]
        recording = open_pixels(files, self.cameras, BLOBS)
        recording.taken = [f"detections: {', '.join(map(self.folder.relative, files))}"]
        return recording


def _files_named(matching: Section) -> tuple[str, ...]:
    """The cameras and the blobs that a section names."""
    blobs = matching.names("blob_files") if "blob_files" in matching.values else []
    return (*matching.names("camera_names"), *blobs)


def open_myptv(folder: Folder, parameters: list[Path], found: list[Path]) -> MyPtv:
    """``found`` are the camera files to take if no parameters name any."""
    sections = [
        top.section("matching") for top in map(_sections, parameters) if "matching" in top.values
    ]
    sections = [each for each in sections if "camera_names" in each.values or not found]
    if len(set(map(_files_named, sections))) > 1:
        raise BadFile(
            "there are several parameter files, and they differ; give one in the folder's place: "
            f"{', '.join(map(str, parameters))}"
        )
    matching = sections[0] if sections else None
    paths = (
        [folder.require(name, matching.path) for name in matching.names("camera_names")]
        if matching
        else found
    )
    if not paths:
        raise BadFile(f"{parameters[0]} has no section matching with camera_names")
    taken = [
        *(f"parameters: {folder.relative(each.path)}" for each in sections[:1]),
        f"calibration: {', '.join(map(folder.relative, paths))}",
    ]
    return MyPtv(
        "MyPTV",
        folder.root,
        list(map(read_camera, paths)),
        [*parameters[:1], *paths],
        taken,
        folder,
        matching,
    )
