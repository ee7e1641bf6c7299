"""A MyPTV experiment: its camera files and its blobs."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...cameras.camera import Camera
from ...cameras.models.directions import PolynomialDirections
from ...cameras.poses import turned
from ...errors import BadFile
from ..folders import Folder
from ..images.cameras_files import frames_of_files, image_files
from ..images.sequences import ImageSequences, in_step
from ..recording import Recording, Wanted
from ..tables.dialect import to_number
from ..text import LARGEST_SIDE, Section, Words, blamed_on, read_lines, read_yaml
from .experiment import Experiment
from .pixel_tables import open_pixels, with_columns

BLOBS = with_columns("v", "u", "", "", "size", "frame")  # the row comes first
LEGACY_NUMBERS = [3, 3, 1, 2, 5, 5, 5]  # on each line after the name


def is_legacy(lines: list[str]) -> bool:
    """Whether these lines are a camera in the old layout, which does not name its model."""
    return [len(line.split()) for line in lines[1:] if line.strip()] == LEGACY_NUMBERS


def read_camera(path: Path) -> Camera:
    """Read a camera's file in any of MyPTV's three layouts."""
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
    """Whether a file has MyPTV's parameters, judged by its name or its section ``matching``."""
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

    segmentation: Section | None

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

    def images(self, wanted: Wanted) -> ImageSequences:
        """MyPTV segments one camera at a time, so its parameters name only one's folder.

        Frames count from 0.
        """
        values = self.segmentation.values if self.segmentation else {}
        suffix = str(values.get("image_extension") or "").lower()
        cameras = []
        for folder in self._image_folders(str(values.get("images_folder") or "")):
            paths, _ = image_files(folder)
            paths = [path for path in paths if path.name.lower().endswith(suffix)] or paths
            cameras.append(frames_of_files(self.folder.relative(folder), paths))
        paired = in_step(cameras, wanted)
        counted = {number: place for place, number in enumerate(cameras[0].pages)}
        paired.pages = [
            {counted[number]: page for number, page in camera_pages.items()}
            for camera_pages in paired.pages
        ]
        paired.stored_times = None  # those are by other numbers, and MyPTV counts time in frames
        paired.taken = [f"images: {', '.join(camera.name for camera in cameras)}"]
        if str(values.get("ROI")) != "None":
            paired.taken.append("the segmentation's ROI is one camera's, and is not used")
        if (
            isinstance(mask := values.get("mask"), str)
            and to_number(mask, ".") is None
            and mask != "None"
        ):
            paired.remarks.append(
                f"the segmentation's mask {mask} is one camera's, and is not used: give each "
                "camera's as --mask"
            )
        return paired

    def _image_folders(self, written: str) -> list[Path]:
        """Each camera's: the written one with that camera's name in it, or else the only one so
        named.
        """
        names = [camera.name for camera in self.cameras]
        for named_file in filter(lambda name: _has_name(written, name), names):
            found = [
                self._find_folder(_name_pattern(named_file).sub(name.replace("\\", ""), written))
                for name in names
            ]
            if all(found):
                return list(filter(None, found))
        inside = [
            path
            for path in self.folder.current(".*")
            if path.is_dir() and "cal" not in path.name.lower()
        ]
        for path in list(inside):
            if not any(_has_name(path.name, name) for name in names):
                inside += filter(Path.is_dir, Folder(path).current(".*"))
        folders = []
        for name in names:
            own_folders = [path for path in inside if _has_name(path.name, name)]
            if len(own_folders) != 1:
                how_many = "several folders" if own_folders else "no folder"
                raise BadFile(
                    f"{self.root} has {how_many} of images with the name of {name}, such as "
                    f"Images_{name}: give each camera's images, and this folder as --cameras"
                )
            folders += own_folders
        return folders

    def _find_folder(self, written: str) -> Path | None:
        found = (
            self.folder.entry(place, name)
            for place, name in self.folder.places(written.rstrip("/\\"))
        )
        return next((path for path in found if path and path.is_dir()), None)


def _name_pattern(name: str) -> re.Pattern[str]:
    """Finds cam1, but not within cam10."""
    return re.compile(rf"{re.escape(name)}(?![0-9])", re.IGNORECASE)


def _has_name(text: str, name: str) -> bool:
    return bool(_name_pattern(name).search(text))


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
    top = _sections(parameters[0]) if parameters else None
    segmentation = (
        top.section("segmentation")
        if top and isinstance(top.values.get("segmentation"), dict)
        else None
    )
    cameras = list(map(read_camera, paths))
    return MyPtv(
        "MyPTV",
        folder.root,
        cameras,
        [*parameters[:1], *paths],
        taken,
        folder,
        matching,
        segmentation,
    )
