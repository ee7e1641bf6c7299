"""OpenPTV's parameters, from a folder of ``.par`` files or from PyPTV's YAML."""

from dataclasses import dataclass, field
from pathlib import Path

from ..errors import BadFile
from ..io.dialect import to_number
from ..rays import MOST_CAMERAS
from .folders import BACKUP, Folder
from .text import Section, Words, read_lines, read_yaml

LARGEST_SIDE = 2**20
LAST_FRAME = 2**31 - 1


@dataclass(frozen=True)
class Parameters:
    path: Path = field(compare=False)  # ptv.par, or the YAML file
    calibrations: list[str]  # each camera's name, without .ori
    size: tuple[int, int]
    pixel: tuple[float, float]
    interlacing: int
    indices: tuple[float, float, float]  # on the camera's side, in the window, in the fluid
    thickness: float
    splitter: bool = False

    @property
    def is_yaml(self) -> bool:
        return self.path.suffix.lower() != ".par"


@dataclass(frozen=True)
class Sequence:
    path: Path = field(compare=False)
    base_names: list[str]
    first: int
    last: int


def par_words(path: Path) -> Words:
    """A line that is a path is one word, even if it has blanks."""
    words = []
    for number, line in enumerate(read_lines(path), 1):
        parts = line.split()
        rooted = sum(part.count("/") + part.count("\\") > 0 and part.lower().count(".") > 0 for part in parts)
        whole = rooted <= 1 and parts[1:] and to_number(parts[-1], ".") is None and to_number(parts[0], ".") is None
        words += [(number, part) for part in ([line.strip()] if whole and set(line) & {"/", "\\"} else parts)]
    return Words(path, words)


def _names(words: Words, what: str, count: int) -> list[str]:
    """PyPTV has also written four names where fewer cameras are in use."""
    names = [words.word(what) for _ in range(count)]
    while len(words) and to_number(words.peek(), ".") is None:
        words.word(what)
    return names


def read_parameters(path: Path) -> Parameters:
    if path.suffix.lower() != ".par":
        return _from_yaml(path)
    words = par_words(path)
    names = _names(words, "the cameras' names", 2 * words.whole("the number of cameras", 1, MOST_CAMERAS))[1::2]
    words.numbers("the three flags", 3)
    size = words.whole("the image's width", 1, LARGEST_SIDE), words.whole("the image's height", 1, LARGEST_SIDE)
    pixel = words.positive("the pixel's width"), words.positive("the pixel's height")
    interlacing = words.whole("the field flag", 0, 2)
    air, glass, fluid = (words.positive("a refractive index") for _ in range(3))
    return Parameters(
        path, names, size, pixel, interlacing, (air, glass, fluid), words.number("the window's thickness")
    )


def _from_yaml(path: Path) -> Parameters:
    top = Section(path, read_yaml(path))
    ptv = top.section("ptv")
    names = ptv.names("img_cal")
    count = top.whole("num_cams", 1, MOST_CAMERAS, ptv.values.get("n_img", top.values.get("n_cam", len(names))))
    if len(names) < count:
        raise ptv.fault("img_cal", f"names {len(names)} cameras, but num_cams is {count}")
    size = ptv.whole("imx", 1, LARGEST_SIDE), ptv.whole("imy", 1, LARGEST_SIDE)
    pixel = ptv.number("pix_x", 1e-12), ptv.number("pix_y", 1e-12)
    air, glass, fluid = (ptv.number(f"mmp_n{medium}", 1e-3) for medium in (1, 2, 3))
    splitter = ptv.values.get("splitter") in (True, "true", "True")
    return Parameters(
        path,
        names[:count],
        size,
        pixel,
        ptv.whole("chfield", 0, 2, 0),
        (air, glass, fluid),
        ptv.number("mmp_d", 0),
        splitter,
    )


def read_sequence(parameters: Parameters) -> Sequence:
    count = len(parameters.calibrations)
    path = parameters.path
    if parameters.is_yaml:
        section = Section(path, read_yaml(path)).section("sequence")
        names = section.names("base_name")
        names = names[:1] * count if parameters.splitter else names[:count]
        if len(names) < count:
            raise section.fault("base_name", f"has {len(names)} names for {count} cameras")
        return Sequence(path, names, section.whole("first", 0, LAST_FRAME), section.whole("last", 0, LAST_FRAME))
    path = Folder(path.parent).require("sequence.par", path)
    words = par_words(path)
    names = _names(words, "the cameras' base names", count)
    return Sequence(
        path, names, words.whole("the first frame", 0, LAST_FRAME), words.whole("the last frame", 0, LAST_FRAME)
    )


def parameter_sets(folder: Folder) -> list[Path]:
    """PyPTV's YAML files replace its ``.par`` files. Among those, ``parameters/`` is the set in use."""
    found = [folder.entry(each, "ptv.par") for each in folder.current("parameters.*")]
    pars = [path for path in found if path]
    active = [path for path in pars if path.parent.name.lower() == "parameters"]
    yamls = folder.current(r"parameters.*\.ya?ml")
    return [path for path in yamls if not (pars and BACKUP.search(path.name))] or active or pars


def choose_parameters(sets: list[Path]) -> Parameters:
    """Several sets are no trouble if they agree in all that matters here."""

    def essence(path: Path) -> tuple[Parameters, Sequence | None]:
        parameters = read_parameters(path)
        try:
            return parameters, read_sequence(parameters)
        except BadFile:
            return parameters, None

    first, *others = map(essence, sets)
    if any(other != first for other in others):
        raise BadFile(
            f"there are several parameter sets, and they differ; give one in the folder's place: "
            f"{', '.join(map(str, sets))}"
        )
    return first[0]
