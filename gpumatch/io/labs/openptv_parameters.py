"""OpenPTV's parameters, from a folder of ``.par`` files or from PyPTV's YAML."""

from dataclasses import dataclass, field
from pathlib import Path

from ...errors import BadFile
from ...rays import MOST_CAMERAS
from ..folders import BACKUP, Folder
from ..images.sequences import USUAL_QUARTERS
from ..tables.dialect import to_number
from ..text import LARGEST_SIDE, Section, Words, read_lines, read_yaml

LAST_FRAME = 2**31 - 1

SMALLEST_PIXEL = 1e-12  # in any unit of length
LEAST_INDEX = 1e-3  # of refraction; anything above zero can be computed with


@dataclass(frozen=True)
class PtvParameters:
    """What ``ptv.par`` says of the cameras, the sensor and the media."""

    path: Path = field(compare=False)  # ptv.par, or the YAML file
    calibrations: list[str]  # each camera's name, without .ori
    size: tuple[int, int]
    pixel: tuple[float, float]
    interlacing: int
    indices: tuple[float, float, float]  # on the camera's side, in the window, in the fluid
    thickness: float
    splitter: bool = False
    splitter_order: tuple[int, ...] = USUAL_QUARTERS  # each camera's quarter, in reading order
    negative: bool = False
    mask_name: str | None = None  # with a place for the camera's number

    @property
    def is_yaml(self) -> bool:
        return self.path.suffix.lower() != ".par"


@dataclass(frozen=True)
class PtvSequence:
    """What ``sequence.par`` says of the frames."""

    path: Path = field(compare=False)
    base_names: list[str]
    first: int
    last: int


def par_words(path: Path) -> Words:
    """A line that is a path is one word, even if it has blanks."""
    words = []
    for number, line in enumerate(read_lines(path), 1):
        parts = line.split()
        if _is_one_path(parts):
            parts = [line.strip()]
        words += [(number, part) for part in parts]
    return Words(path, words)


def _is_one_path(parts: list[str]) -> bool:
    """Whether a line's words have a folder in them, one file's name at most, and no number at
    either end.
    """
    with_folders = [part for part in parts if "/" in part or "\\" in part]
    if not with_folders or sum("." in part for part in with_folders) > 1:
        return False
    return to_number(parts[0], ".") is None and to_number(parts[-1], ".") is None


def _names(words: Words, what: str, count: int) -> list[str]:
    """PyPTV has also written four names where fewer cameras are in use."""
    names = [words.word(what) for _ in range(count)]
    while len(words) and to_number(words.peek(), ".") is None:
        words.word(what)
    return names


def read_parameters(path: Path) -> PtvParameters:
    """Read ``ptv.par``, or PyPTV's YAML."""
    if path.suffix.lower() != ".par":
        return _from_yaml(path)
    words = par_words(path)
    names = _names(
        words, "the cameras' names", 2 * words.whole("the number of cameras", 1, MOST_CAMERAS)
    )[1::2]
    words.numbers("the three flags", 3)
    size = (
        words.whole("the image's width", 1, LARGEST_SIDE),
        words.whole("the image's height", 1, LARGEST_SIDE),
    )
    pixel = words.positive("the pixel's width"), words.positive("the pixel's height")
    interlacing = words.whole("the field flag", 0, 2)
    air, glass, fluid = (words.positive("a refractive index") for _ in range(3))
    return PtvParameters(
        path,
        names,
        size,
        pixel,
        interlacing,
        (air, glass, fluid),
        words.number("the window's thickness"),
    )


def _from_yaml(path: Path) -> PtvParameters:
    top = Section(path, read_yaml(path))
    ptv = top.section("ptv")
    names = ptv.names("img_cal")
    count = top.whole(
        "num_cams", 1, MOST_CAMERAS, ptv.values.get("n_img", top.values.get("n_cam", len(names)))
    )
    if len(names) < count:
        raise ptv.fault("img_cal", f"names {len(names)} cameras, but num_cams is {count}")
    size = ptv.whole("imx", 1, LARGEST_SIDE), ptv.whole("imy", 1, LARGEST_SIDE)
    pixel = ptv.number("pix_x", SMALLEST_PIXEL), ptv.number("pix_y", SMALLEST_PIXEL)
    air, glass, fluid = (ptv.number(f"mmp_n{medium}", LEAST_INDEX) for medium in (1, 2, 3))
    splitter = ptv.is_true("splitter")
    masking = top.section("masking") if isinstance(top.values.get("masking"), dict) else None
    has_mask = masking and masking.is_true("mask_flag")
    return PtvParameters(
        path,
        names[:count],
        size,
        pixel,
        ptv.whole("chfield", 0, 2, 0),
        (air, glass, fluid),
        ptv.number("mmp_d", 0),
        splitter,
        _splitter_order(ptv, count) if splitter else USUAL_QUARTERS,
        negative=ptv.is_true("negative") or ptv.is_true("inverse"),
        mask_name=str(masking.values.get("mask_base_name") or "") if masking and has_mask else None,
    )


def _splitter_order(ptv: Section, cameras: int) -> tuple[int, ...]:
    """Each camera's quarter of a splitter's image."""
    if ptv.values.get("splitter_order") is None:
        return USUAL_QUARTERS
    quarters = [name.strip("[] ") for name in ptv.names("splitter_order")]
    if len(set(quarters)) < max(len(quarters), cameras) or not set(quarters) <= set("0123"):
        raise ptv.fault(
            "splitter_order",
            f"must give each of the {cameras} cameras its own quarter, from 0 to 3",
        )
    return tuple(map(int, quarters))


def read_sequence(parameters: PtvParameters) -> PtvSequence:
    """The one that goes with these parameters."""
    count = len(parameters.calibrations)
    path = parameters.path
    if parameters.is_yaml:
        section = Section(path, read_yaml(path)).section("sequence")
        names = section.names("base_name")
        names = names[:1] * count if parameters.splitter else names[:count]
        if len(names) < count:
            raise section.fault("base_name", f"has {len(names)} names for {count} cameras")
        return PtvSequence(
            path, names, section.whole("first", 0, LAST_FRAME), section.whole("last", 0, LAST_FRAME)
        )
    path = Folder(path.parent).require("sequence.par", path)
    words = par_words(path)
    names = _names(words, "the cameras' base names", count)
    return PtvSequence(
        path,
        names,
        words.whole("the first frame", 0, LAST_FRAME),
        words.whole("the last frame", 0, LAST_FRAME),
    )


def parameter_sets(folder: Folder) -> list[Path]:
    """PyPTV's YAML files replace its ``.par`` files.

    Among those, ``parameters/`` is the set in use.
    """
    found = [folder.entry(each, "ptv.par") for each in folder.current("parameters.*")]
    pars = [path for path in found if path]
    active = [path for path in pars if path.parent.name.lower() == "parameters"]
    yamls = folder.current(r"parameters.*\.ya?ml")
    return [path for path in yamls if not (pars and BACKUP.search(path.name))] or active or pars


def choose_parameters(sets: list[Path]) -> PtvParameters:
    """Several sets are no trouble if they agree in all that matters here."""

    def essence(path: Path) -> tuple[PtvParameters, PtvSequence | None]:
        parameters = read_parameters(path)
        try:
            return parameters, read_sequence(parameters)
        except BadFile:
            return parameters, None

    first, *others = map(essence, sets)
    if any(other != first for other in others):
        raise BadFile(
            "there are several parameter sets, and they differ; give one in the folder's place: "
            f"{', '.join(map(str, sets))}"
        )
    return first[0]
