"""An OpenLPT project. Its ``config.txt`` has one value a line, known by its place."""

from dataclasses import dataclass
from pathlib import Path

from ...checks import LARGEST_ID
from ...rays import MOST_CAMERAS
from ...volumes import as_volume
from ..folders import Folder
from ..images.cameras_files import frames_of_list
from ..images.sequences import ImageSequences, in_step
from ..recording import Wanted
from ..text import Words, blamed_on, read_lines
from . import openlpt
from .experiment import Experiment


@dataclass
class OpenLpt(Experiment):
    """The lists are only sought when the images are, so that a calibration can do without them."""

    folder: Folder
    config: Path
    lists: list[str]  # as they are written
    frames: range
    bounds: list[float]

    @property
    def volume(self) -> list[float]:
        return self.bounds

    def images(self, wanted: Wanted) -> ImageSequences:
        def is_needed(number: int) -> bool:
            return number in self.frames and wanted(number)

        cameras = []
        for written in self.lists:
            path = self.folder.require(written, self.config)
            frames = frames_of_list(path, [self.folder, Folder(path.parent)], is_needed)
            frames.pages = {
                number: page for number, page in frames.pages.items() if number in self.frames
            }
            cameras.append(frames)
        sequences = in_step(cameras, wanted, share_numbers=True)
        sequences.taken = [
            f"images: {', '.join(self.folder.relative(camera.files[0]) for camera in cameras)}",
            f"frames: {len(sequences.pages[0])} of the project's {self.frames.start} to "
            f"{self.frames.stop - 1}",
        ]
        return sequences


def _values(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that hold a value."""
    lines = [
        (number, line.partition("#")[0].strip()) for number, line in enumerate(read_lines(path), 1)
    ]
    return [(number, line) for number, line in lines if line]


def is_config(path: Path) -> bool:
    """Whether a file is OpenLPT's configuration, by its name or by a first range of frames."""
    if path.suffix.lower() != ".txt" or not path.is_file():
        return False
    with open(path, "rb") as file:
        head = file.read(64).replace(b"\0", b"").lower()
    return b"# frame range" in head or path.name.lower() == "config.txt"


def open_openlpt(config: Path) -> OpenLpt:
    """The project whose ``config.txt`` this is."""
    folder = Folder(config.parent)
    values = Words(config, _values(config))
    first, last = values.numbers("the range of frames", 2).tolist()
    if not (first.is_integer() and last.is_integer() and 0 <= first <= last < LARGEST_ID):
        raise values.fault(f"the frames cannot go from {first:g} to {last:g}")
    values.number("the frame rate")
    values.number("the number of threads")
    count = values.whole("the number of cameras", 1, MOST_CAMERAS)
    # After its last comma, a camera's line has the highest grey level, which is learnt here.
    names = [values.word("the cameras' files").rsplit(",", 1)[0].strip() for _ in range(count)]
    lists = [values.word("the lists of images") for _ in range(count)]
    bounds = values.numbers("the volume", 6).tolist()
    with blamed_on(config):
        as_volume(bounds)
    paths = [folder.require(name, config) for name in names]
    return OpenLpt(
        program="OpenLPT",
        root=folder.root,
        cameras=list(map(openlpt.read_camera, paths)),
        files=[config, *paths],
        taken=[
            f"parameters: {folder.relative(config)}",
            f"calibration: {', '.join(map(folder.relative, paths))}",
        ],
        folder=folder,
        config=config,
        lists=lists,
        frames=range(int(first), int(last) + 1),
        bounds=bounds,
    )
