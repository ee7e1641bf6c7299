"""The small text files of calibrations and parameters. Every fault names the file and the line."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import LARGEST_LENGTH, Array
from ..errors import BadFile
from .tables.dialect import blocks_of_lines, decode, to_number

LARGEST_FILE = 2**24  # bytes, of a calibration or of parameters

LARGEST_SIDE = 2**20  # pixels, of an image that a calibration describes


NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|nan", re.ASCII)


def read_lines(path: Path, most: float = LARGEST_FILE) -> list[str]:
    """A file's lines, in any usual encoding and with any line ends.

    A file of over ``most`` bytes is refused.
    """
    lines: list[str] = []
    size = 0
    for block in blocks_of_lines(path):
        size += len(block)
        if size > most:
            raise BadFile(f"{path} is larger than {most} bytes, the limit for such a file")
        lines += map(decode, block.splitlines())
    return lines


@contextmanager
def blamed_on(place: object) -> Iterator[None]:
    """Name the file in an error from building a camera, whose checks do not know it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, TypeError, ArithmeticError) as error:
        raise BadFile(f"{place}: {error}") from error


class Words:
    """A file's words, taken in turn."""

    def __init__(self, path: Path, words: list[tuple[int, str]]) -> None:
        self.path = path
        self._words = words[::-1]
        self._line = 1

    @classmethod
    def of(cls, path: Path) -> "Words":
        """All words of a file, without its ``#`` comments."""
        lines = enumerate(read_lines(path), 1)
        return cls(
            path,
            [(number, word) for number, line in lines for word in line.partition("#")[0].split()],
        )

    def __len__(self) -> int:
        return len(self._words)

    def fault(self, cause: str) -> BadFile:
        """An error at the line of the last word that was taken."""
        return BadFile(f"{self.path}, line {self._line}: {cause}")

    def peek(self) -> str:
        """The next word, without taking it, or ""."""
        return self._words[-1][1] if self._words else ""

    def word(self, what: str) -> str:
        """The next one. ``what`` names it in an error, here and below."""
        if not self._words:
            raise self.fault(f"the file ends before {what}")
        self._line, word = self._words.pop()
        return word

    def _parse(self, word: str, what: str) -> float:
        value = to_number(word, ".")
        if value is None or not abs(value) <= LARGEST_LENGTH:
            raise self.fault(f"{what} is {word[:40]!r}, not a finite number")
        return value

    def number(self, what: str) -> float:
        return self._parse(self.word(what), what)

    def positive(self, what: str) -> float:
        if not (value := self.number(what)) > 0:
            raise self.fault(f"{what} must be positive, not {value:g}")
        return value

    def whole(self, what: str, least: int, most: int) -> int:
        if not ((value := self.number(what)).is_integer() and least <= value <= most):
            raise self.fault(f"{what} must be a whole number from {least} to {most}, not {value:g}")
        return int(value)

    def listed(self, what: str) -> list[float]:
        """One word of numbers between commas."""
        return [self._parse(part, what) for part in self.word(what).split(",") if part]

    def numbers(self, what: str, *shape: int) -> Array:
        """Between blanks or commas."""
        values: list[float] = []
        while len(values) < math.prod(shape):
            values += self.listed(what)
        if len(values) > math.prod(shape):
            raise self.fault(f"{what} has {len(values)} numbers, not {math.prod(shape)}")
        return np.reshape(values, shape)

    def end(self) -> None:
        """Refuse any further word."""
        if self._words:
            raise self.fault(f"{self.word('')[:40]!r} follows what should be the end")


def number_rows(path: Path, lines: list[tuple[int, str]], width: int) -> Array:
    """Numbered lines of ``width`` numbers each."""
    rows = [line.replace(",", " ").split() for _, line in lines]
    try:
        return np.array(rows, float).reshape(len(rows), width)
    except ValueError:
        for (number, _), cells in zip(lines, rows):
            if len(cells) != width:
                raise BadFile(
                    f"{path}, line {number}: {len(cells)} numbers, where {width} are expected"
                ) from None
            for cell in cells:
                if not NUMBER.fullmatch(cell):
                    raise BadFile(f"{path}, line {number}: {cell[:40]!r} is not a number") from None
        raise


def read_yaml(path: Path) -> Any:
    """Plain data only.

    OpenCV's tags, and the tuples that PyPTV has written, are read as mappings and lists.
    """
    import yaml

    class Loader(yaml.SafeLoader):  # type: ignore[misc,unused-ignore]
        def flatten_mapping(self, node: Any) -> None:
            """Nested merges could take exponential time, and none of these programs writes any."""

    Loader.add_multi_constructor(
        "tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node, True)
    )
    Loader.add_constructor("tag:yaml.org,2002:python/tuple", Loader.construct_sequence)  # type: ignore[type-var,unused-ignore]
    lines = read_lines(path)
    if lines and lines[0].startswith("%YAML"):  # OpenCV's "%YAML:1.0" is no YAML
        lines[0] = ""
    try:
        documents = [each for each in yaml.load_all("\n".join(lines), Loader) if each is not None]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise BadFile(
            f"{path}{line}: this is no valid YAML of plain data: {error.problem}"
        ) from None
    except (
        yaml.YAMLError,
        RecursionError,
        ValueError,
        AttributeError,
        KeyError,
        IndexError,
    ) as error:
        raise BadFile(f"{path}: this is no valid YAML: {str(error).splitlines()[0]}") from None
    if all(isinstance(each, dict) for each in documents):  # OpenCV appends by adding a document
        return {name: value for each in documents for name, value in each.items()} or None
    return documents[0]


def read_xml(path: Path) -> Any:
    """The root element. Entities and other means of fetching things are refused."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        return ElementTree.fromstring("\n".join(read_lines(path)))
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise BadFile(f"{path}: this is no valid XML of plain data: {error}") from None


class Section:
    """A mapping from a YAML file, whose values are checked as they are taken."""

    def __init__(self, path: Path, values: Any, name: str = "the file") -> None:
        if not isinstance(values, dict):
            raise BadFile(f"{path}: {name} is absent, or is no mapping of names to values")
        self.path = path
        self.values = values
        self._name = name

    def section(self, key: str) -> "Section":
        return Section(self.path, self.values.get(key), f"the section {key}")

    def fault(self, key: str, cause: str) -> BadFile:
        """An error about a key, with its line if that is clear."""
        lines = [
            n
            for n, line in enumerate(read_lines(self.path), 1)
            if line.lstrip("- ").startswith(f"{key}:")
        ]
        place = f"{self.path}, line {lines[0]}" if len(lines) == 1 else self.path
        return BadFile(f"{place}: {key} in {self._name} {cause}")

    def number(
        self, key: str, least: float, most: float = LARGEST_LENGTH, default: float | None = None
    ) -> float:
        """The value of a key, within bounds."""
        value = self.values.get(key, default)
        number = to_number(str(value), ".") if isinstance(value, str | int | float) else None
        if number is None:
            raise self.fault(key, "is absent" if value is None else "is not a number")
        if not least <= number <= most:
            raise self.fault(key, f"must be from {least:g} to {most:g}, not {number:g}")
        return number

    def is_true(self, key: str) -> bool:
        """Whether a switch is on. It is off if it is absent."""
        return str(self.values.get(key)).lower() in ("true", "yes", "on", "1")

    def whole(self, key: str, least: int, most: int, default: int | None = None) -> int:
        if not (number := self.number(key, least, most, default)).is_integer():
            raise self.fault(key, f"must be a whole number, not {number:g}")
        return int(number)

    def names(self, key: str) -> list[str]:
        """A list, or one text with commas."""
        value = self.values.get(key)
        items = value.split(",") if isinstance(value, str) else value
        if not isinstance(items, list) or not all(
            isinstance(item, str | int | float | None) for item in items
        ):
            raise self.fault(key, "is absent" if value is None else "is no list of names")
        return ["" if item is None else str(item).strip() for item in items]
