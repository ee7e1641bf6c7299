"""Opens what a user gives as the input of a run."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..cameras.camera import Camera
from ..checks import Array
from ..devices.host_library import usable_cores
from ..errors import BadFile, GpumatchError, warn
from ..io.images.cameras_files import names_images
from ..io.images.formats import Page, read_image
from ..io.images.sequences import sequences_of_paths
from ..io.labs.experiment import Experiment
from ..io.labs.recognition import is_experiment, open_cameras, open_experiment
from ..io.opening import open_source
from ..io.paths import Paths, as_paths, names_files
from ..io.points import PointRecording
from ..io.recording import between
from ..io.source import Source
from ..io.watch import Watch
from ..progress import tell
from ..rays import as_cameras
from ..reconstruction.images.options import GivenOptics, options_per_camera
from ..volumes import Volume
from .footage import Footage, GivenImages, ImageFiles, Images, footage_of
from .frame_masks import MaskedFootage
from .image_recording import ImageRecording

Cameras = Sequence[Camera] | Paths


@dataclass(frozen=True)
class Selection:
    """The frames whose numbers are from ``start`` up to but not including ``stop``."""

    start: int | None = None
    stop: int | None = None

    def __post_init__(self) -> None:
        for name, value in ("start", self.start), ("stop", self.stop):
            if value is not None:
                checks.whole(name, value, -checks.LARGEST_ID)

    def __call__(self, number: int) -> bool:
        return between(self.start, self.stop)(number)

    def among(self, numbers: Sequence[int], name: str) -> list[int]:
        """The selected ones of an input's numbers. It is an error if none is left."""
        selected = list(filter(self, numbers))
        if numbers and not selected:
            raise GpumatchError(
                f"--frames selects nothing: {name} has frames {numbers[0]} to {numbers[-1]}"
            )
        return selected


def calibration_of(cameras: Cameras | None, volume: ArrayLike | Volume | None) -> Experiment | None:
    """The cameras that a user has given, as objects or as their files."""
    if cameras is None:
        return None
    if names_files(cameras):
        return open_cameras(as_paths(cameras), volume)
    return Experiment("", Path(), as_cameras(cameras), [], [])


def open_rays(
    paths: Paths,
    cameras: Cameras | None,
    volume: Volume | None,
    skip_missing: bool,
    needs_sizes: bool = False,
) -> Source:
    """Open rays or detections, and tell what was taken."""
    source = open_source(paths, calibration_of(cameras, volume), volume, skip_missing, needs_sizes)
    tell(*source.recording.taken)
    return source


def source_of_points(recording: PointRecording) -> Source:
    """Points that are open, with the watch on their file."""
    name = str(recording.files[0]) if recording.files else "the input"
    return Source(name, recording, Watch(recording.files))


def open_images(
    source: Paths,
    cameras: Cameras | None = None,
    *,
    start: int | None = None,
    stop: int | None = None,
    crop_origin: ArrayLike | None = None,
    volume: ArrayLike | Volume | None = None,
) -> Images:
    """Open a recording of images, whose frames are then read on demand.

    Args:
        source: an experiment of OpenPTV, PyPTV, MyPTV or OpenLPT; or with ``cameras``, each
            camera's folder, pattern, stack, movie or list of images.
        cameras: as from ``read_cameras``, or the files that it takes.
        start, stop: only the frame numbers from ``start`` up to but not including ``stop``.
        crop_origin: the column and row of the calibrated sensor at which the images begin; one
            pair, or one for each camera.
        volume: for proPTV's cameras, as in ``read_cameras``.
    """
    paths = as_paths(source)
    selection = Selection(start, stop)
    corner = [] if crop_origin is None else np.ravel(crop_origin).tolist()
    corner = [checks.whole("crop_origin", each, -checks.LARGEST_ID) for each in corner]
    experiment = None
    if calibration := calibration_of(cameras, volume):
        sequences = sequences_of_paths(paths, len(calibration.cameras), selection)
    else:
        calibration = experiment = _experiment(paths, volume)
        sequences = experiment.images(selection)
        tell(f"program: {experiment.program}", *experiment.taken)
    numbers = selection.among(list(sequences.pages[0]), str(paths[0]))
    tell(*sequences.taken, *sequences.ends(numbers))
    footage = ImageFiles(str(paths[0]), sequences, calibration, corner, numbers[0])
    footage.experiment = experiment
    warn(*sequences.remarks, *footage.remarks)
    return Images(footage, selection)


def _experiment(paths: list[Path], volume: ArrayLike | Volume | None) -> Experiment:
    """Open the experiment that the input must be, if no cameras are given."""
    first, *others = paths
    first.stat()
    if others or not is_experiment(first):
        raise BadFile(
            f"{first} is no experiment of OpenPTV, PyPTV, MyPTV or OpenLPT: give each camera's "
            "images, and the calibrations as --cameras"
        )
    return open_experiment(first, volume)


def has_images(
    first: Path, cameras: Cameras | None, volume: Volume | None, selection: Selection
) -> bool:
    """Whether an input is one of images. An experiment that lacks them may have detections."""
    if cameras is not None or not is_experiment(first):
        return names_images(first)
    experiment = open_experiment(first, volume)
    try:
        experiment.images(selection)
    except BadFile as error:
        try:
            experiment.detections()
        except BadFile:
            raise error from None
        warn(f"the experiment's own detections are used, and not its images: {error}")
        return False
    return True


@dataclass(frozen=True)
class ImageInput:
    """Images that are open for a run."""

    source: Source
    recording: ImageRecording
    numbers: list[int]  # that are selected
    optics: dict[str, list[Any]]  # the options that were given, as JSON can hold them


def open_image_input(
    given: Any,
    cameras: Cameras | None,
    volume: Volume | None,
    selection: Selection,
    crop_origin: ArrayLike | None,
    optics: GivenOptics,
    threads: int | None,
    frame_masks: Any = None,
) -> ImageInput:
    """Open paths, ``Images``, or a sequence with a list of arrays for each frame."""
    footage, numbers = _footage(given, cameras, volume, selection, crop_origin)
    numbers = selection.among(numbers, footage.name)
    if frame_masks is not None:
        footage = MaskedFootage(footage, _masks(frame_masks, footage), numbers)
    listed = {name: _as_list(value) for name, value in optics._asdict().items()}
    files = [Path(each) for values in listed.values() for each in values if _is_path(each)]
    watch = Watch([*footage.files, *files])
    options = options_per_camera(len(footage.cameras), GivenOptics(*map(_with_files_read, optics)))
    recording = ImageRecording(footage, options, threads or usable_cores())
    recording.files = [*footage.files, *files]
    if numbers:
        warn(recording.inversion_warning(numbers[0]))

    described = {
        name: list(map(_described, values))
        for name, values in listed.items()
        if any(each is not None and each is not False for each in values)
    }
    if footage.crop_origin:
        described["crop_origin"] = list(footage.crop_origin)
    source = Source(
        footage.name,
        recording,
        watch,
        experiment=footage.experiment,
        given_cameras=footage.given_cameras,
    )
    return ImageInput(source, recording, numbers, described)


def _footage(
    given: Any,
    cameras: Cameras | None,
    volume: Volume | None,
    selection: Selection,
    crop_origin: ArrayLike | None,
) -> tuple[Footage, list[int]]:
    """The images, and the numbers of the frames that the user has kept of them."""
    if not isinstance(given, Images) and names_files(given):
        start, stop = selection.start, selection.stop
        given = open_images(
            given, cameras, start=start, stop=stop, crop_origin=crop_origin, volume=volume
        )
        return footage_of(given), given.numbers
    if crop_origin is not None:
        raise ValueError("crop_origin goes with the images' files: give it to open_images")
    if isinstance(given, Images):
        if cameras is not None and cameras != given.cameras:
            raise ValueError("these images have their cameras: give others to open_images")
        return footage_of(given), given.numbers
    if not (hasattr(given, "__len__") and hasattr(given, "__getitem__")):
        raise TypeError(
            "frames must be a sequence, such as a list, since some are read twice; not a "
            f"{type(given).__name__}"
        )
    calibration = calibration_of(cameras, volume)
    if calibration is None:
        raise TypeError("arrays of images need their cameras")
    footage = GivenImages(given, calibration)
    return footage, footage.numbers


def _masks(given: Any, images: Footage) -> Footage:
    """Open a mask for each of these images, from files or from arrays."""
    calibration = Experiment("", Path(), images.cameras, [], [])
    if not names_files(given):
        return GivenImages(_AsNumbers(given), calibration)
    paths = as_paths(given)
    sequences = sequences_of_paths(paths, len(images.cameras), Selection())
    return ImageFiles(str(paths[0]), sequences, calibration, (), min(sequences.pages[0]))


@dataclass(frozen=True)
class _AsNumbers:
    """A sequence of each frame's masks, whose truth values are read as grey levels."""

    masks: Sequence[Sequence[ArrayLike]]

    def __len__(self) -> int:
        return len(self.masks)

    def __getitem__(self, number: int) -> list[Array]:
        return [(np.asarray(mask) != 0).astype(np.uint8) for mask in self.masks[number]]


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _with_files_read(value: Any) -> Any:
    """An option of the optics, with an image in the place of each path."""
    if isinstance(value, list | tuple):
        return list(map(_with_files_read, value))
    return read_image(Page(Path(value))) if _is_path(value) else value


def _described(value: Any) -> Any:
    """One value of the optics, as JSON can hold it. A file's bytes count as part of the input."""
    if _is_path(value):
        return "image"
    if value is None or isinstance(value, bool):
        return value
    array = np.ascontiguousarray(value, float)
    return array.item() if array.size == 1 else f"array {zlib.crc32(array.data):08x}"
