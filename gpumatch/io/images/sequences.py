"""Which image is which camera's, in which frame."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...checks import Array
from ...errors import BadFile
from ..content import natural_key
from ..labs.folders import BACKUP, Folder
from ..labs.openptv import PLACEHOLDER, OpenPtv
from .formats import Page, is_image, pages_of, read_image

QUARTERS = ((0, 0), (0, 1), (1, 1), (1, 0))  # of a splitter's image: clockwise from the top left


@dataclass(frozen=True)
class ImageLists:
    pages: list[dict[int, Page]]  # per camera, by frame
    taken: list[str]
    split: bool = False  # whether each frame is one image with four views

    def read(self, number: int) -> list[Array]:
        if not self.split:
            return [read_image(own[number]) for own in self.pages]
        whole = read_image(self.pages[0][number])
        height, width = (side // 2 for side in whole.shape)
        return [
            whole[row * height :, column * width :][:height, :width]
            for row, column in QUARTERS[: len(self.pages)]
        ]


def of_experiment(experiment: OpenPtv) -> ImageLists:
    sequence = experiment.sequence
    folder = experiment.folder
    pages = []
    patterns = []
    if experiment.parameters.splitter and len(experiment.cameras) > len(QUARTERS):
        raise BadFile(f"{sequence.path}: a splitter has four views, not {len(experiment.cameras)}")
    for name in sequence.base_names:
        found = (
            (
                place / f"{before}*{after}",
                experiment.in_sequence(folder.numbered(place, before, after, 4)),
            )
            for place, last in folder.places(name)
            for before, after in _around_the_number(last)
        )
        pattern, files = next((each for each in found if each[1]), (folder.root, {}))
        if not files:
            raise BadFile(
                f"{sequence.path} names the images {name!r} from {sequence.first} to "
                f"{sequence.last}, but none is in {folder.root}"
            )
        pages.append({number: Page(path) for number, path in sorted(files.items())})
        patterns.append(folder.relative(pattern))
    _require_same_frames(pages, patterns)
    taken = [
        f"images: {', '.join(dict.fromkeys(patterns))}",
        f"frames: {experiment.describe(pages[0])}",
    ]
    return ImageLists(pages, taken, experiment.parameters.splitter)


def _around_the_number(name: str) -> list[list[str]]:
    if PLACEHOLDER.search(name):
        return [PLACEHOLDER.split(name, 1)]
    return [[name, extension] for extension in ("", ".tif", ".tiff", ".png")]


def _require_same_frames(pages: Sequence[dict[int, Page]], names: Sequence[object]) -> None:
    for own, name in zip(pages, names):
        if own.keys() != pages[0].keys():
            odd = min(own.keys() ^ pages[0].keys())
            raise BadFile(
                f"{names[0]} has {len(pages[0])} frames and {name} has {len(own)}: only one of "
                f"them has frame {odd}"
            )


def of_paths(paths: Sequence[Path], cameras: int) -> ImageLists:
    """Each camera's folder, pattern, stack or single image.

    A shell may have spelt out a pattern for each folder.
    """
    groups = [[path] for path in paths]
    if len(paths) != cameras:
        groups = [
            [path for path in paths if path.parent == folder]
            for folder in dict.fromkeys(path.parent for path in paths)
        ]
        if len(groups) != cameras or not all(path.is_file() for path in paths):
            raise BadFile(
                f"there are {cameras} cameras, but {len(paths)} inputs: give a folder, a stack or "
                "a pattern in quotes for each"
            )
    names = [group[0].parent if group[1:] else group[0] for group in groups]
    pages = [
        _numbered(sorted(group, key=natural_key) if group[1:] else _files(group[0]))
        for group in groups
    ]
    # Cameras may each count in their own way. But numbers that overlap are meant to be the same
    # frames.
    alike = len({len(own) for own in pages}) == 1
    if alike and not any(
        own.keys() & pages[0].keys() for own in pages if own.keys() != pages[0].keys()
    ):
        pages = [dict(zip(pages[0], own.values())) for own in pages]
    _require_same_frames(pages, names)
    return ImageLists(
        pages, [f"images of camera {label}: {name}" for label, name in enumerate(names)]
    )


def _files(given: Path) -> list[Path]:
    if given.is_file():
        return [given]
    if given.is_dir():
        paths = [given / name for name in Folder(given).names(given)]
    else:
        paths = sorted(
            map(Path, glob.glob(re.sub(r"%0?\d*d", "[0-9]*", str(given)))), key=natural_key
        )
    paths = list(filter(is_image, paths))
    if not (paths := [path for path in paths if not BACKUP.search(path.name)] or paths):
        raise BadFile(
            f"{given} {'holds' if given.is_dir() else 'does not exist, and matches'} no TIFF or "
            "PNG image"
        )
    return paths


def _numbered(paths: list[Path]) -> dict[int, Page]:
    """By the last number that changes from name to name, or else from 0."""
    if len(paths) == 1:
        return dict(enumerate(pages_of(paths[0])))
    if len(pages_of(paths[0])) > 1:
        return dict(enumerate(page for path in paths for page in pages_of(path)))
    shapes = [re.sub(r"[0-9]+", "0", path.name).lower() for path in paths]
    usual = max(set(shapes[:50]), key=shapes.count)
    if shapes.count(usual) < len(paths) and shapes.count(usual) > 1:
        odd = next(path for path, shape in zip(paths, shapes) if shape != usual)
        raise BadFile(
            f"{odd} is not named like the other images there; move it away, or give a pattern in "
            "quotes"
        )
    fields = zip(*([int(each) for each in re.findall(r"[0-9]{1,15}", path.name)] for path in paths))
    numbers = next(
        (each for each in reversed(list(fields)) if len(set(each)) == len(paths)), range(len(paths))
    )
    return dict(sorted(zip(numbers, map(Page, paths))))
