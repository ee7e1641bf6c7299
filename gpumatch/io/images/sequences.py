"""Which image is which camera's, in which frame."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...checks import Array
from ...errors import BadFile
from ..content import natural_key
from ..folders import Folder
from ..recording import StoredTimes, Wanted
from .cameras_files import (
    CameraFrames,
    frames_of_davis,
    frames_of_files,
    frames_of_list,
    image_files,
    is_list,
)
from .davis_images import is_davis_aid
from .formats import ImageReader, Page
from .numbering import Value, usual_step

# Times of two cameras that differ by nearly a whole step are those of different frames.
OUT_OF_STEP = 0.9


@dataclass
class ImageSequences:
    """All cameras' images, in step, and what an experiment says is to be done with them."""

    pages: list[dict[int, Page]]  # per camera, by frame
    taken: list[str] = field(default_factory=list)  # what was chosen, to tell the user
    remarks: list[str] = field(default_factory=list)  # to warn of
    other_files: list[Path] = field(default_factory=list)
    quarters: Sequence[int] = ()  # of a splitter's one image, in reading order: each camera's
    negative: bool = False  # whether the particles are dark
    static: Sequence[Page] = ()  # each camera's image of the light that is to be taken off
    pulses: int = 1  # 2 for double frames
    stored_times: Callable[[], StoredTimes | None] | None = None  # of the first camera

    @property
    def image_files(self) -> list[Path]:
        return list(
            dict.fromkeys(
                path
                for camera_pages in self.pages
                for page in camera_pages.values()
                for path in page.files
            )
        )

    @property
    def variant(self) -> str | None:
        """Set where the same files were once read in another way, so that no run mixes both."""
        if (
            self.negative
            or self.static
            or self.quarters not in ((), USUAL_QUARTERS[: len(self.pages)])
        ):
            return "with the experiment's settings"
        return None

    def read(self, number: int, reader: ImageReader) -> list[Array]:
        """One frame's image for each camera."""
        if not self.quarters:
            return [reader.read(camera_pages[number]) for camera_pages in self.pages]
        whole = reader.read(self.pages[0][number])
        height = len(whole) // 2
        width = whole.shape[1] // 2
        corners = [divmod(quarter, 2) for quarter in self.quarters]
        return [whole[row * height :, column * width :][:height, :width] for row, column in corners]

    def ends(self, numbers: Sequence[int]) -> list[str]:
        """A line for each camera, with the files of the first and the last of these frames."""
        return [
            f"camera {label}: frame {numbers[0]} is {pages[numbers[0]]}; frame {numbers[-1]} is "
            f"{pages[numbers[-1]]}"
            for label, pages in enumerate(self.pages)
        ]


USUAL_QUARTERS: tuple[int, ...] = (0, 1, 3, 2)  # clockwise from the top left


def sequences_of_paths(paths: Sequence[Path], cameras: int, wanted: Wanted) -> ImageSequences:
    """Pair up the images of an input for each camera, or of one of DaVis's for all.

    A shell may have spelt out patterns.
    """
    paths = [path for path in paths if not is_davis_aid(path)] or paths
    groups = [[path] for path in paths]
    are_buffers = all(re.fullmatch(r"B[0-9]+\.im7", path.name, re.IGNORECASE) for path in paths)
    if len(paths) != cameras or are_buffers:
        groups = _by_folder(paths)
    if len(groups) == 1 and (files := _davis_files(groups[0])):
        return in_step(frames_of_davis(files, cameras), wanted)
    if len(groups) != cameras or (
        len(paths) != cameras and not all(path.is_file() for path in paths)
    ):
        raise BadFile(
            f"there are {cameras} cameras, but {len(paths)} inputs: give a folder, a stack, a "
            "list or a pattern in quotes for each"
        )
    return in_step([_frames_of_group(group, wanted) for group in groups], wanted)


def _by_folder(paths: Sequence[Path]) -> list[list[Path]]:
    folders: dict[Path, list[Path]] = defaultdict(list)
    for path in paths:
        folders[path.parent].append(path)
    return [sorted(group, key=natural_key) for group in folders.values()]


def _davis_files(group: list[Path]) -> list[Path]:
    """The ``.im7`` files or the ``.set`` that some inputs mean, if they are DaVis's."""
    files = group
    if len(group) == 1 and not group[0].is_file():
        files, _ = image_files(group[0])
    return files if _are_davis(files) else []


def _frames_of_group(group: list[Path], wanted: Wanted) -> CameraFrames:
    """One camera's, from one input or from the files that a shell has found."""
    given, *others = group
    if not others and is_list(given):
        return frames_of_list(given, [Folder(given.parent)], wanted)
    files, remarks = (group, []) if others else image_files(given)
    if _are_davis(files):
        (frames,) = frames_of_davis(files, cameras=1)
    else:
        frames = frames_of_files(str(given.parent if others else given), files)
    frames.remarks += remarks
    return frames


def _are_davis(files: Sequence[Path]) -> bool:
    return all(path.suffix.lower() in (".im7", ".set") for path in files)


def in_step(
    cameras: Sequence[CameraFrames], wanted: Wanted, *, share_numbers: bool = False
) -> ImageSequences:
    """Pair up the cameras' frames, under the first one's numbers.

    With ``share_numbers``, as in an experiment, no camera counts in its own way.
    """
    first = cameras[0]
    pages = [
        camera.pages if share_numbers else _under_numbers_of(first, camera) for camera in cameras
    ]
    for paired, camera in zip(pages, cameras):
        unpaired = list(filter(wanted, paired.keys() ^ first.pages.keys()))
        if unpaired:
            raise BadFile(
                f"{first.name} has {len(first.pages)} frames and {camera.name} has {len(paired)}: "
                f"only one of them has frame {min(unpaired)}"
            )
    shared = [number for number in first.pages if all(number in each for each in pages)]
    if not shared:
        raise BadFile(f"{first.name} and the other cameras have no frame in common")
    return ImageSequences(
        pages=[{number: paired[number] for number in shared} for paired in pages],
        remarks=next((camera.remarks for camera in cameras if camera.remarks), []),
        other_files=[path for camera in cameras for path in camera.files],
        pulses=first.pulses,
        stored_times=first.stored_times,
    )


def _under_numbers_of(first: CameraFrames, other: CameraFrames) -> dict[int, Page]:
    """A camera's pages.

    Numbers that cameras share mean the same frames, but each may count in its own way.
    """
    ours: Sequence[Value] = first.times or list(first.pages)
    theirs: Sequence[Value] = other.times or list(other.pages)
    if list(ours) == list(theirs):
        return dict(zip(first.pages, other.pages.values()))
    step = usual_step(ours)
    overlap = ours[0] <= theirs[-1] and theirs[0] <= ours[-1]
    are_numbers = list(ours) == list(first.pages) and list(theirs) == list(other.pages)
    shared = len(first.pages.keys() & other.pages.keys())
    if are_numbers and shared >= _fewest_shared(step, len(ours)):
        return other.pages
    if len(ours) != len(theirs):
        raise BadFile(
            f"{first.name} has {len(ours)} frames and {other.name} has {len(theirs)}, and each "
            "counts in its own way, so they cannot be paired up"
        )
    gaps = zip(_gap_pattern(ours), _gap_pattern(theirs))
    place = next((place for place, (a, b) in enumerate(gaps) if a != b), None)
    if place is not None:
        one, two = (list(camera.pages.values())[place] for camera in (first, other))
        raise BadFile(
            f"{first.name} and {other.name} count in their own ways, and have different gaps, "
            f"first before {one} or {two}. A camera has dropped a frame, so they are out of step "
            "from there"
        )
    if overlap and max(theirs[0] - ours[0], ours[0] - theirs[0]) > OUT_OF_STEP * step:
        raise BadFile(
            f"{first.name} and {other.name} begin at different frames of the same clock, so they "
            "are out of step"
        )
    return dict(zip(first.pages, other.pages.values()))


def _fewest_shared(step: Value, count: int) -> float:
    """Counters that share one number are the same counter.

    Times with jitter may share some by chance.
    """
    return 1 if step <= 2 else max(count - 1, 1)


def _gap_pattern(times: Sequence[Value]) -> list[int]:
    """Each frame's distance from the one before, in usual steps. The first has 0."""
    steps = [later - earlier for earlier, later in itertools.pairwise(times)]
    usual = usual_step(times)
    return [0, *(round(step / usual) for step in steps)]
