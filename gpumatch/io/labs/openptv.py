"""An OpenPTV or PyPTV experiment: its cameras, its targets, and where its images are."""

import math
import re
from collections.abc import Sized
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ...cameras.camera import Camera
from ...cameras.lenses import Lens
from ...cameras.models.pinhole import Face, Pinhole
from ...cameras.poses import turned
from ...errors import BadFile
from ..folders import Folder
from ..images.cameras_files import CameraFrames
from ..images.formats import BY_SUFFIX, Page
from ..images.sequences import USUAL_QUARTERS, ImageSequences, in_step
from ..recording import Wanted
from ..text import Words, blamed_on, number_rows, read_lines
from .experiment import Detections, Experiment, FilePerFrame
from .openptv_parameters import PtvParameters, PtvSequence, choose_parameters, read_sequence

PLACEHOLDER = re.compile(r"%0?\d*d|#+")
NO_DISTORTION = (0, 0, 0, 0, 0, 1, 0)
SCRATCH_FRAME = 123456789

FIRST_PIXEL = 0.5  # OpenPTV counts from the image's corner


def read_camera(orientation: Path, distortion: Path | None, parameters: PtvParameters) -> Camera:
    """Read a camera from its ``.ori`` and ``.addpar``.

    The sensor and the media are in the parameters.
    """
    words = Words.of(orientation)
    centre = words.numbers("the position", 3)
    angles = words.numbers("the angles", 3)
    words.numbers("the rotation matrix", 9)  # OpenPTV recomputes it from the angles
    xh, yh = words.numbers("the principal point", 2)
    focal = words.number("the focal length")
    glass = words.numbers("the glass vector", 3)
    words.end()
    k1, k2, k3, p1, p2, scale, shear = (
        NO_DISTORTION if distortion is None else _distortion(distortion)
    )

    width, height = parameters.size
    pix_x, pix_y = parameters.pixel
    rows, first_row = ((1, 0), (2, 1), (2, 0))[parameters.interlacing]
    x = np.array([pix_x, 0, -pix_x * width / 2])
    y = np.array([0, -rows * pix_y, (height / 2 - first_row) * pix_y])
    air, window, fluid = parameters.indices
    faces = []
    with blamed_on(orientation):
        if len({air, window, fluid}) > 1:
            distance = float(np.linalg.norm(glass))
            if not distance:
                raise ValueError("the glass vector is zero, so the window has no place")
            faces = [
                Face(-glass / distance, -distance - parameters.thickness, air / window),
                Face(-glass / distance, -distance, window / fluid),
            ]
        to_sensor = np.array([(x + y * math.sin(shear)) / scale, y / math.cos(shear)])
        to_world = turned(*angles) @ np.array([[1, 0, -xh], [0, 1, -yh], [0, 0, -focal]])
        # OpenCV's p1 and p2 have the opposite roles.
        lens = Lens((k1, k2, p2, p1, k3, *[0] * 7), abs(focal))
        model = Pinhole(to_sensor, lens, to_world, centre, faces)
        model.first_pixel = FIRST_PIXEL
        name = re.sub(r"(\.tiff?)?\.ori$", "", orientation.name, flags=re.I)
        return Camera(model, name, (width, height // rows))


def _distortion(path: Path) -> list[float]:
    """The seven numbers of an ``.addpar``."""
    words = Words.of(path)
    values = words.numbers("the distortion", 7).tolist()
    words.end()
    if not values[5] > 0:
        raise words.fault(f"the scale in x must be positive, not {values[5]:g}")
    return values


def target_lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines of a targets file, checked against its count."""
    lines = [
        (number, line) for number, line in enumerate(read_lines(path, math.inf), 1) if line.strip()
    ]
    if lines:
        count = Words(path, [(lines[0][0], lines[0][1].strip())]).whole(
            "the count of targets", -1, 2**31
        )
        if max(count, 0) != len(lines) - 1:
            raise BadFile(
                f"{path}, line {lines[0][0]}: the count is {count}, but {len(lines) - 1} targets "
                "follow"
            )
    return lines[1:]


def read_targets(path: Path) -> Detections:
    """The pixels in a targets file, with their sums of grey levels as sizes."""
    lines = target_lines(path)
    rows = number_rows(path, lines, 8)
    return Detections(rows[:, 1:3], rows[:, 6], lambda row: f"{path}, line {lines[row][0]}")


@dataclass(frozen=True)
class Targets:
    """One camera's files: ``prefix``, a frame's number and "_targets", in a folder."""

    folder: Path
    prefix: str
    files: dict[int, Path]


@dataclass
class OpenPtv(Experiment):
    """``calibrations`` holds each camera's ``.ori`` and ``.addpar``."""

    folder: Folder
    parameters: PtvParameters
    calibrations: list[tuple[Path, Path | None]]

    @cached_property
    def sequence(self) -> PtvSequence:
        return read_sequence(self.parameters)

    def in_sequence(self, files: dict[int, Path]) -> dict[int, Path]:
        """Keep the files whose frames the sequence names."""
        return {
            number: path
            for number, path in files.items()
            if self.sequence.first <= number <= self.sequence.last
        }

    def _targets_named(self, written: str) -> Targets | None:
        """One camera's, in the first place that a written prefix may mean."""
        for folder, prefix in self.folder.places(written):
            files = self.folder.numbered(folder, prefix, "_targets", 4)
            # The C library's frame 0.
            if unnumbered := self.folder.entry(folder, f"{prefix}_targets"):
                files.setdefault(0, unnumbered)
            files.pop(SCRATCH_FRAME, None)
            if files:
                # In its true case.
                return Targets(folder, next(iter(files.values())).name[: len(prefix)], files)
        return None

    @cached_property
    def targets(self) -> list[Targets]:
        """Under the sequence's base names, or under PyPTV's own, cam1 and so on.

        Its YAML means the second.
        """
        names = self.sequence.base_names
        sequence = self.sequence
        camera_lists = [
            re.sub(r"[^\\/]*$", f"cam{number}.", name, count=1)
            for number, name in enumerate(names, 1)
        ]
        bases = [PLACEHOLDER.split(name)[0] for name in names]
        if self.parameters.is_yaml:
            schemes = [camera_lists, bases]
        elif bases == names:
            schemes = [bases]
        else:
            schemes = [bases, camera_lists]
        found = [
            list(map(self._targets_named, scheme))
            for scheme in schemes
            if len(set(scheme)) == len(names)
        ]
        for targets in found:
            if all(each and self.in_sequence(each.files) for each in targets):
                return [
                    Targets(each.folder, each.prefix, self.in_sequence(each.files))
                    for each in targets
                    if each
                ]
        first_tried = found[0] if found else [None] * len(names)
        lacking = [
            name
            for name, each in zip(schemes[0], first_tried)
            if not (each and self.in_sequence(each.files))
        ]
        raise BadFile(
            f"{sequence.path} names the frames {sequence.first} to {sequence.last}, but "
            f"{self.root} has no file {lacking[0]}<frame>_targets for any of them. To start from "
            "images, use gpumatch reconstruct"
        )

    def detections(self) -> FilePerFrame:
        recording = FilePerFrame(self.cameras, [each.files for each in self.targets], read_targets)
        patterns = ", ".join(
            self.folder.relative(each.folder / f"{each.prefix}*_targets") for each in self.targets
        )
        recording.taken = [f"detections: {patterns}", f"frames: {self.describe(recording.numbers)}"]
        recording.files = [*recording.files, self.sequence.path]
        return recording

    def images(self, wanted: Wanted) -> ImageSequences:
        parameters = self.parameters
        if parameters.splitter and len(self.cameras) > len(USUAL_QUARTERS):
            raise BadFile(
                f"{self.sequence.path}: a splitter has four views, not {len(self.cameras)}"
            )
        cameras = [self._images_named(name) for name in self.sequence.base_names]
        sequences = in_step(cameras, wanted, share_numbers=True)
        patterns = ", ".join(dict.fromkeys(camera.name for camera in cameras))
        sequences.taken = [f"images: {patterns}", f"frames: {self.describe(sequences.pages[0])}"]
        sequences.other_files = [self.sequence.path]
        if parameters.splitter:
            sequences.quarters = parameters.splitter_order[: len(self.cameras)]
        if parameters.negative:
            sequences.negative = True
            sequences.taken.append("negative: the images are inverted")
        if parameters.mask_name is not None:
            self._add_masks(sequences, parameters.mask_name)
        return sequences

    def _images_named(self, written: str) -> CameraFrames:
        """One camera's, in the first place that a base name may mean."""
        for place, name in self.folder.places(written):
            if PLACEHOLDER.search(name):
                forms = [PLACEHOLDER.split(name, 1)]
            else:
                forms = [[name, suffix] for suffix in ("", *BY_SUFFIX)]
            for before, after in forms:
                if files := self.in_sequence(self.folder.numbered(place, before, after, 4)):
                    pages = {number: Page(path) for number, path in sorted(files.items())}
                    return CameraFrames(self.folder.relative(place / f"{before}*{after}"), pages)
        sequence = self.sequence
        raise BadFile(
            f"{sequence.path} names the images {written!r} from {sequence.first} to "
            f"{sequence.last}, but none is in {self.root}"
        )

    def _add_masks(self, sequences: ImageSequences, written: str) -> None:
        """PyPTV's masks are images that it subtracts.

        Like PyPTV, go on without them if they are missing.
        """
        names = [
            PLACEHOLDER.sub(partial(_numbered, number), written, 1)
            for number in range(1, len(self.cameras) + 1)
        ]
        paths = list(filter(None, map(self.folder.find, names)))
        if len(paths) < len(names):
            sequences.remarks.append(
                f"{self.parameters.path} sets mask_flag, but not every camera has its mask "
                f"{written!r}, so none is used"
            )
            return
        sequences.static = [Page(path) for path in paths]
        sequences.other_files += paths
        sequences.taken.append(
            f"masks, which are subtracted: {', '.join(map(self.folder.relative, paths))}"
        )

    def describe(self, numbers: Sized) -> str:
        """How many frames there are, beside those that the sequence names."""
        return f"{len(numbers)} of the sequence's {self.sequence.first} to {self.sequence.last}"


def _numbered(number: int, placeholder: re.Match[str]) -> str:
    """A number in the place of ``%02d`` or ``##``."""
    text = placeholder[0]
    return str(number).zfill(len(text) if text[0] == "#" else min(int(text[1:-1] or 0), 20))


def open_openptv(folder: Folder, sets: list[Path]) -> OpenPtv:
    """Open an experiment by the parameter ``sets`` in its folder, which must agree."""
    parameters = choose_parameters(sets)
    calibrations = []
    for name in parameters.calibrations:
        orientation = folder.require(name.removesuffix(".ori") + ".ori", parameters.path)
        calibrations.append(
            (orientation, folder.entry(orientation.parent, orientation.name[:-3] + "addpar"))
        )
    if len(set(calibrations)) < len(calibrations):
        raise BadFile(f"{parameters.path} gives two cameras the same calibration")
    cameras = [read_camera(*files, parameters) for files in calibrations]
    names = [
        folder.relative(ori) if addpar else f"{folder.relative(ori)} (no .addpar)"
        for ori, addpar in calibrations
    ]
    taken = [f"parameters: {folder.relative(parameters.path)}", f"calibration: {', '.join(names)}"]
    files = [parameters.path, *(path for pair in calibrations for path in pair if path)]
    return OpenPtv(
        "PyPTV" if parameters.is_yaml else "OpenPTV",
        folder.root,
        cameras,
        files,
        taken,
        folder,
        parameters,
        calibrations,
    )
