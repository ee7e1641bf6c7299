"""One camera's frames, from its folder, pattern, stack, movie or list of images."""

import glob
import itertools
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from ...checks import Array
from ...errors import BadFile
from ..content import natural_key
from ..folders import BACKUP, Folder
from ..recording import StoredTimes, Wanted
from ..text import read_lines
from .davis_images import DavisStack, is_davis_aid
from .formats import (
    BY_SUFFIX,
    OTHER_KINDS,
    STAND_FOR,
    ImageFormat,
    Page,
    format_of,
    is_stack,
    open_stack,
)
from .numbering import Timeline, Value, timeline_of, usual_step
from .stamps import on_a_clock

PROBED_FILES = 3  # at each end of a sequence, to see whether it is of stacks; one may be damaged
PROBED_TIMES = 5  # buffers of DaVis's, from across a recording
DAVIS_RESOLUTION = 1e-6  # s
LARGEST_SECONDS = (
    10**6
)  # beyond which a time is a date, and counts from the first to keep its digits
LIST_HEAD = 1000  # bytes, within which a list names an image
LISTED = (".txt", ".lst", ".list", ".csv", "")  # the suffixes that a list of images may have


@dataclass
class CameraFrames:
    """One camera's frames, in the order of time."""

    name: str
    pages: dict[int, Page]  # by number
    times: Sequence[Value] = ()  # as the names give them, if those are not the numbers
    files: list[Path] = field(default_factory=list)  # that say which the images are
    remarks: list[str] = field(default_factory=list)
    pulses: int = 1  # 2 for double frames
    stored_times: Callable[[], StoredTimes | None] | None = None  # which may take some reading


def is_list(path: Path) -> bool:
    """Whether a file is taken for a list of images."""
    return path.is_file() and path.suffix.lower() in LISTED and not format_of(path)


def names_images(path: Path) -> bool:
    """Whether an input stands for a camera's images, and not for a table of its detections."""
    if not path.is_file():
        return path.is_dir() or bool(re.search(r"[*?\[%]", str(path)))
    if format_of(path) or path.suffix.lower() in OTHER_KINDS:
        return True
    if not is_list(path):
        return False
    with open(path, "rb") as file:
        head = file.read(LIST_HEAD).replace(b"\0", b"").lower()
    return any(suffix.encode() in head for suffix in BY_SUFFIX) or b"/" in head


def image_files(given: Path) -> tuple[list[Path], list[str]]:
    """The images of a file, folder or pattern, in natural order, and remarks on those left out."""
    if given.is_file():
        return [given], []
    if given.is_dir():
        paths = [given / name for name in Folder(given).names(given)]
    else:
        pattern = re.sub(r"%0?\d*d", "[-0-9]*", str(given))
        paths = sorted(map(Path, glob.glob(pattern)), key=natural_key)
    paths = [path for path in paths if not (path.name.startswith(".") or is_davis_aid(path))]
    formats = {path: format_of(path) for path in paths if path.suffix.lower() not in STAND_FOR}
    images = [path for path, found in formats.items() if found]
    if not images:
        for path in paths:
            if path.suffix.lower() in (*OTHER_KINDS, *STAND_FOR):
                return [path], []  # opening it says what it is, or finds its images
        raise BadFile(
            f"{given} {'holds' if given.is_dir() else 'does not exist, and matches'} no image"
        )
    current = [path for path in images if not BACKUP.search(path.name)] or images
    chosen = _of_one_kind({path: found for path in current if (found := formats[path])})
    others = sorted(set(images) - set(chosen))
    if not others:
        return chosen, []
    more = f" and {len(others) - 1} more" if others[1:] else ""
    return chosen, [
        f"{others[0]}{more}: passed over, as a backup or as of another kind than {chosen[0].name}"
    ]


def _of_one_kind(formats: dict[Path, ImageFormat]) -> list[Path]:
    """A recording may lie beside previews of it.

    Lossless frames go first, unless there is just one.
    """
    lossless = [path for path, found in formats.items() if found.name in ("TIFF", "PNG")]
    if len(lossless) == len(formats) or len(lossless) > 1 or (lossless and is_stack(lossless[0])):
        return lossless
    by_format = defaultdict(list)
    for path, found in formats.items():
        by_format[found].append(path)

    def worth(found: ImageFormat) -> tuple[bool, bool, int]:
        is_a_cameras_own = found.is_movie and found.name != "video"
        return is_a_cameras_own, len(by_format[found]) > 1 or found.is_movie, len(by_format[found])

    return by_format[max(by_format, key=worth)]


def frames_of_files(name: str, paths: Sequence[Path]) -> CameraFrames:
    """The frames in naturally ordered files, which are single images or parts of a stack."""
    if len(paths) == 1 or _are_stacks(paths):
        return _frames_of_stacks(name, _parts_in_order(paths))
    timeline = timeline_of(paths)
    pages = {number: Page(paths[place]) for number, place in zip(timeline.numbers, timeline.order)}
    frames = CameraFrames(name, pages, timeline.times, pulses=timeline.pulses)
    frames.stored_times = partial(_times_in_names, timeline)
    return frames


def _times_in_names(timeline: Timeline) -> StoredTimes | None:
    """Decimal fractions are taken for seconds. The unit of a long stamp is unknown."""
    if list(timeline.times) == timeline.numbers:
        return None
    in_seconds = isinstance(timeline.times[0], Fraction)
    start = 0 if in_seconds and timeline.times[0] < LARGEST_SECONDS else timeline.times[0]
    stamps = np.array([float(time - start) for time in timeline.times])
    digit = 1 / math.lcm(*(time.denominator for time in timeline.times))
    if digit < usual_step(timeline.times) / 2:  # or else one digit is a step, and none is rounded
        _, stamps = on_a_clock(stamps, digit)
    times = dict(zip(timeline.numbers, stamps.tolist()))
    return StoredTimes(times, "the times in the images' names", in_seconds)


def _are_stacks(paths: Sequence[Path]) -> bool:
    """Whether some files are stacks, judged by the first and the last that can be read.

    A stack among single images is refused when it is read.
    """
    for end in paths[:PROBED_FILES], paths[: -PROBED_FILES - 1 : -1]:
        for path in end:
            with suppress(BadFile):
                if is_stack(path):
                    return True
                break
    return False


def _parts_in_order(paths: Sequence[Path]) -> list[Path]:
    """A recorder may leave the first part without a number, and add one to the names of
    the others.
    """
    first = min(paths, key=lambda path: len(path.name))
    others = [path for path in paths if path != first]
    backwards = [path.name[::-1] for path in paths]
    suffix = os.path.commonprefix(backwards)[::-1]  # noqa: RUF071, as these are names
    stem = first.name.removesuffix(suffix[suffix.find(".") :] if "." in suffix else "")
    if not others:
        return [first]
    # A further digit would only make the stem's own number longer.
    continued = re.escape(stem) + ("[^0-9]" if stem[-1:].isdigit() else "")
    if all(re.match(continued, path.name) for path in others):
        return [first, *(others[place] for place in timeline_of(others).order)]
    return [paths[place] for place in timeline_of(paths).order]


def _frames_of_stacks(name: str, paths: Sequence[Path]) -> CameraFrames:
    """The frames in the parts of a stack.

    They keep the camera's own numbers, if those rise through all parts.

    Else they count from 0.
    """
    pages = []
    numbers: list[int] = []
    times: list[float] = []
    remarks: dict[str, str] = {}
    for path in paths:
        with closing(open_stack(path)) as stack:
            beside = tuple(each for each in stack.files if each != path)
            indices = range(stack.count) if stack.count > 1 else [None]
            pages += [Page(path, index, beside) for index in indices]
            numbers += stack.numbers or ()
            times += [] if stack.times is None else stack.times.tolist()
            if "cut" in stack.remarks and path != paths[-1]:
                raise BadFile(
                    f"{stack.remarks['cut']}, so the frames of the later parts cannot be numbered"
                )
            remarks |= stack.remarks
    if len(numbers) < len(pages) or any(a >= b for a, b in itertools.pairwise(numbers)):
        numbers = list(range(len(pages)))
    frames = CameraFrames(name, dict(zip(numbers, pages)), remarks=list(remarks.values()))
    if len(times) == len(pages) and all(a < b for a, b in itertools.pairwise(times)):
        frames.stored_times = partial(StoredTimes, dict(zip(numbers, times)), stack.clock)
    return frames


def frames_of_list(path: Path, folders: Sequence[Folder], wanted: Wanted) -> CameraFrames:
    """The frames in a text file with one image's path on each line.

    Frames are in its order, and count from 0.

    A path may have been written on another machine, so its end is sought in ``folders`` first.
    """
    lines = [
        (line, text.strip().strip('"')) for line, text in enumerate(read_lines(path, math.inf), 1)
    ]
    lines = [(line, text) for line, text in lines if text and not text.startswith("#")]
    if not lines:
        raise BadFile(f"{path} lists no image")
    pages = {}
    here = Folder(Path())
    for number, (line, written) in enumerate(lines):
        found = (folder.find(written) for folder in (*folders, here))
        if image := next(filter(None, found), None):
            pages[number] = Page(image)
        elif wanted(number):
            raise BadFile(f"{path}, line {line}: there is no image {written[:200]!r}")
    return CameraFrames(str(path), pages, files=[path])


def frames_of_davis(given: Sequence[Path], cameras: int) -> list[CameraFrames]:
    """Each camera's frames, from a ``.set`` or from ``.im7`` files that hold all cameras."""
    name = given[0] if len(given) == 1 else given[0].parent
    paths = [path for path in given if not is_davis_aid(path)] or list(given)
    if len(paths) == 1 and paths[0].suffix.lower() == ".set":
        inside = paths[0].with_suffix("").glob("[bB][0-9]*.[iI][mM]7")
        paths = sorted(itertools.filterfalse(is_davis_aid, inside), key=natural_key) or paths
    per_buffer, buffers, beside = _davis_layout(paths)
    pulses, rest = divmod(per_buffer, cameras)
    if rest or pulses not in (1, 2):
        raise BadFile(
            f"{paths[0]} holds {per_buffer} images of one time, which is not one or two for each "
            f"of {cameras} cameras"
        )
    if len(paths) == 1:
        starts = {number + 1: (paths[0], number * per_buffer) for number in range(buffers)}
    else:
        timeline = timeline_of(paths)
        starts = {
            number: (paths[place], 0) for number, place in zip(timeline.numbers, timeline.order)
        }
    found = []
    for camera in range(cameras):
        pages = {
            pulses * number + pulse: Page(path, start + camera * pulses + pulse, beside)
            for number, (path, start) in starts.items()
            for pulse in range(pulses)
        }
        times = partial(_davis_times, pages, pulses)
        found.append(CameraFrames(str(name), pages, pulses=pulses, stored_times=times))
    return found


def _davis_times(pages: dict[int, Page], pulses: int) -> StoredTimes | None:
    """The images' own times. Each costs its buffer, so a few serve if those are evenly spaced."""
    numbers = np.array(list(pages)).reshape(-1, pulses)

    def seconds(buffers: Iterable[int]) -> Array:
        found = []
        for buffer in buffers:
            buffer_pages = [pages[number] for number in numbers[buffer].tolist()]
            with closing(open_stack(buffer_pages[0].path)) as stack:
                assert isinstance(stack, DavisStack)
                found.append([stack.seconds(page.index or 0) for page in buffer_pages])
        return np.array(found)

    try:
        some = np.unique(np.linspace(0, len(numbers) - 1, PROBED_TIMES).astype(int))
        probed = seconds(some)
        if np.isnan(probed).any():
            return None
        shares = (numbers[:, :1] - numbers[0, 0]) / max(numbers[-1, 0] - numbers[0, 0], 1)
        times = probed[0] + shares * (probed[-1, 0] - probed[0, 0])
        if np.abs(times[some] - probed).max() > DAVIS_RESOLUTION:
            times = seconds(range(len(numbers)))
    except (BadFile, ValueError):  # a damaged buffer fails in its turn
        return None
    if not (np.diff(times.ravel()) > 0).all():
        return None
    return StoredTimes(dict(zip(pages, times.ravel().tolist())), "DaVis's acquisition times")


def _davis_layout(paths: Sequence[Path]) -> tuple[int, int, tuple[Path, ...]]:
    """The images in a buffer, the buffers in a file, and its other files, by the first that can be
    read.
    """
    for path in paths[:PROBED_FILES]:
        try:
            with closing(open_stack(path)) as stack:
                assert isinstance(stack, DavisStack)
                return stack.per_buffer, stack.buffers, tuple(stack.files[1:])
        except BadFile as error:
            failure = error
    raise failure
