"""How a text table is written: its encoding, line ends, separator, header and decimal mark."""

import codecs
import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...errors import BadFile
from ..content import open_bytes

BLOCK = 2**23  # bytes
SEPARATORS = (",", ";", "\t", "|", " ")  # the last stands for any run of blanks
LONGEST_LINE = 2**20

HEAD_LINES = 2000  # among which the header must be
NUMERIC_SHARE = 0.6  # of a row's cells, for it to be data; the others may be names
ENOUGH_MARKS = 50  # to tell the decimal mark
_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}


@dataclass(frozen=True)
class Schema:
    """The columns of one kind of table."""

    required: Sequence[str]
    # A header cell's column, or None for one that is ignored.
    recognise: Callable[[str], str | None]
    may_lack: Sequence[str] = ()  # the columns in which an empty cell is read as NaN
    # The names of so many cells, in a table without a header.
    headerless: Callable[[int], Sequence[str] | None] = lambda cells: None
    switches: Sequence[str] = ()  # the columns that may say true and false, for 1 and 0


@dataclass(frozen=True)
class Dialect:
    """What ``sniff`` has found out."""

    separator: str
    decimal: str
    header: list[str]
    header_line: int  # from 1
    places: dict[str, int]  # of the recognised columns


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by the mark or by the zeros between ASCII's bytes; else None."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _chunks(path: Path, size: int) -> Iterator[bytes]:
    """The file in an encoding that agrees with ASCII. Which one only matters for cameras' names."""
    with open_bytes(path) as file:
        head = file.read(512)
        encoding = _wide_encoding(head)
        file.seek(3 if head.startswith(b"\xef\xbb\xbf") else 0)
        chunks = iter(lambda: file.read(size), b"")
        if encoding:
            yield from (text.encode() for text in codecs.iterdecode(chunks, encoding, "replace"))
        else:
            yield from chunks


def blocks_of_lines(path: Path, size: int | None = None) -> Iterator[bytes]:
    """Blocks that end at the end of a line, and outside quotes if that is possible nearby."""
    rest = b""
    for chunk in _chunks(path, size or BLOCK):
        block = rest + chunk
        end = _last_line_end(block, len(block) - 1)  # a final CR may be half of a CRLF
        if b'"' in block and block.count(b'"', 0, end) % 2:
            before = _last_line_end(block, block.rfind(b'"', 0, end))
            if end - before < 2**16 and not block.count(b'"', 0, before) % 2:
                end = before
        rest = block[end:]
        if len(rest) > LONGEST_LINE:
            raise BadFile(
                f"{path}: this is no text table, as a line is longer than {LONGEST_LINE} bytes"
            )
        if end:
            yield block[:end]
    if rest := rest.rstrip(b"\x1a"):  # DOS's end of file
        yield rest


def _last_line_end(block: bytes, before: int) -> int:
    """The place just after it, or 0."""
    newline = block.rfind(b"\n", 0, before)
    return max(newline, block.rfind(b"\r", newline + 1, max(before - 1, 0))) + 1


def decode(line: bytes) -> str:
    """Decode a line as UTF-8, or else in Windows' Latin encoding."""
    try:
        return line.decode().lstrip("\ufeff")
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def split(line: str, separator: str) -> list[str]:
    """A line's cells, without their padding."""
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def to_number(cell: str, decimal: str) -> float | None:
    """A cell's value with this decimal mark, or None."""
    text = cell.strip("'").replace("\u2212", "-")
    if "_" in text or ("," if decimal == "." else ".") in text:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def count_numbers(cells: Sequence[str]) -> int:
    """How many cells are numbers, with either decimal mark."""
    return sum(
        to_number(cell, ".") is not None or to_number(cell, ",") is not None for cell in cells
    )


def header_cells(line: str, separator: str) -> list[str]:
    """Lower-case names without comment marks, a label such as "columns:", or units in brackets."""
    line = re.sub(r"\[[^][]*]|\([^()]*\)", "", line.lstrip("#% "))
    cells = split(re.sub(r"^\w+:\s*", "", line), separator)
    return [cell.lstrip("#% ").strip("'").lower() for cell in cells]


class _Header(NamedTuple):
    """A line that names all required columns."""

    separator: str
    cells: list[str]
    line: int
    is_comment: bool


def sniff(path: Path, schema: Schema) -> Dialect:
    """The header is the last line that names all required columns before the first row
    of numbers.
    """
    # A file's last line comes by itself.
    head = b"".join(itertools.islice(blocks_of_lines(path, LONGEST_LINE), 2))
    if b"\0" in head[:512]:
        raise BadFile(f"{path}: this is no text table, and no other format that gpumatch reads")
    lines = head.splitlines()[:HEAD_LINES]
    header: _Header | None = None
    closest: tuple[list[str], int] = (list(schema.required), 0)
    for number, line in enumerate(map(decode, lines), 1):
        separators = [header.separator] if header else SEPARATORS
        if not line.lstrip().startswith(("#", "%")) and any(
            _is_data(split(line, s), schema) for s in separators
        ):
            titled = any(each.strip()[:1] not in b"#%" for each in lines[: number - 1])
            if not header and not titled and (assumed := _without_header(lines, number, schema)):
                return assumed
            if not header and not closest[1]:
                raise BadFile(
                    f"{path}, line {number}: a row of numbers comes before any header "
                    f"{_wanted(schema)}"
                )
            break
        for separator in SEPARATORS:
            cells = header_cells(line, separator)
            absent = [name for name in schema.required if name not in map(schema.recognise, cells)]
            if not absent:
                if not header or header.cells != cells or header.is_comment:
                    header = _Header(
                        separator, cells, number, lines[number - 1].startswith((b"#", b"%"))
                    )
                break
            if len(absent) < len(closest[0]):
                closest = (absent, number)
        else:
            if header and not header.is_comment and line.strip()[:1] not in "#%":
                break
    if header is None:
        if closest[1]:
            raise BadFile(
                f"{path}, line {closest[1]}: the header lacks {', '.join(closest[0])} "
                f"{_wanted(schema)}"
            )
        raise BadFile(
            f"{path}: {'there is no header' if lines else 'the file is empty'} {_wanted(schema)}"
        )

    separator, cells, number, _ = header
    places: dict[str, int] = {}
    for place, cell in enumerate(cells):
        name = schema.recognise(cell)
        is_index = name == "frame" and places.get(name) == 0  # as trackpy saves it, twice
        if name in places and not (is_index and "camera" not in schema.required):
            raise BadFile(f"{path}, line {number}: two columns are named {name}")
        if name:
            places[name] = place
    return Dialect(
        separator, _decimal_mark(lines[number:], separator, places), cells, number, places
    )


def _without_header(lines: Sequence[bytes], number: int, schema: Schema) -> Dialect | None:
    """The dialect of a headerless table, if the schema knows its first row of numbers.

    Comments above it count as the body.
    """
    rows = {
        separator: split(decode(lines[number - 1]), separator)
        for separator in (";", "\t", ",", "|", " ")
    }
    whole = [
        separator
        for separator, cells in rows.items()
        if cells[1:] and count_numbers(cells) == len(cells)
    ]
    separator = whole[0] if whole else max(rows, key=lambda each: count_numbers(rows[each]))
    if not (names := schema.headerless(len(rows[separator]))):
        return None
    places = {name: place for place, name in enumerate(names) if name}
    return Dialect(separator, _decimal_mark(lines, separator, places), list(names), 0, places)


def _wanted(schema: Schema) -> str:
    return f"(the columns {', '.join(schema.required)} are needed)"


def _is_data(cells: Sequence[str], schema: Schema) -> bool:
    """Whether a row is mostly numbers."""
    filled = [cell for cell in cells if cell]
    return count_numbers(filled) >= max(len(schema.required) - 1, NUMERIC_SHARE * len(filled))


def _decimal_mark(lines: Sequence[bytes], separator: str, places: dict[str, int]) -> str:
    """The commoner mark in the first rows.

    A cell with the other one is then an error, never a guess.
    """
    text = ""
    for line in lines:
        cells = split(decode(line), separator)
        if not line.startswith((b"#", b"%")):
            text += "".join(
                cells[at] for name, at in places.items() if at < len(cells) and name != "camera"
            )
        if text.count(",") + text.count(".") > ENOUGH_MARKS:
            break
    return "," if text.count(",") > text.count(".") else "."
