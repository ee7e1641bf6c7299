"""Reads the numbers of a text table, block by block.

Arrow parses a block if it is regular. Otherwise Python's csv module goes through it row by row, and
either reads it or names the line at fault.
"""

import csv
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv

from ...checks import Array
from ...errors import BadFile
from .dialect import (
    Schema,
    blocks_of_lines,
    count_numbers,
    decode,
    header_cells,
    sniff,
    split,
    to_number,
)
from .grouping import Block, CameraNames

ABSENT = ["", "NA", "null", "None"]  # as pandas, R and others write a missing number
TRUTH = {"true": 1, "false": 0, "wahr": 1, "falsch": 0, "vrai": 1, "faux": 0}  # and spreadsheets


class _RowError(Exception):
    """Holds a line's place in its block, and the cause."""


class TextTable:
    """A ``Table`` in a text file."""

    def __init__(self, path: Path, schema: Schema) -> None:
        self.path = path
        self._schema = schema
        self._dialect = sniff(path, schema)
        self.names = list(self._dialect.places)
        self.camera_names = CameraNames()
        self.passed_over = [cell for cell in self._dialect.header if not schema.recognise(cell)]

    def blocks(self) -> Iterator[Block]:
        for index, block in enumerate(self._bodies()):

            def read(
                names: Sequence[str], index: int = index, block: bytes = block
            ) -> dict[str, Array]:
                try:
                    return self._parse(block, names)
                except _RowError as error:
                    before = sum(
                        len(each.splitlines()) for each in itertools.islice(self._bodies(), index)
                    )
                    line = self._dialect.header_line + 1 + before + error.args[0]
                    raise BadFile(f"{self.path}, line {line}: {error.args[1]}") from None

            yield read

    def first_text(self, name: str) -> str:
        """The first row's cell in a column that is passed over, or "" if there is none."""
        header = self._dialect.header
        if name not in header:
            return ""
        rows = (cells for block in self._bodies() for _, cells in self._rows(block))
        return next((cells[header.index(name)] for cells in rows), "")

    def locate(self, row: int) -> str:
        """The place of a row of numbers, counted from 0."""
        line = self._dialect.header_line + 1
        key = self._schema.required[0]
        for block in self._bodies():
            count = len(self._parse(block, [key])[key])
            if row < count:
                return (
                    f"{self.path}, line "
                    f"{line + next(itertools.islice(self._rows(block), row, None))[0]}"
                )
            row = row - count
            line = line + len(block.splitlines())
        return str(self.path)

    def _bodies(self) -> Iterator[bytes]:
        """Blocks of whole lines, from after the header."""
        skip = self._dialect.header_line
        for block in blocks_of_lines(self.path):
            if skip:
                head = block[: 2**20 + 2].splitlines(keepends=True)[:skip]
                block = block[sum(map(len, head)) :]
                skip = skip - len(head)
            yield block

    def _parse(self, block: bytes, names: Sequence[str]) -> dict[str, Array]:
        """The named columns of a block, by the quickest way that reads it rightly."""
        columns = None
        if b"#" not in block and b"%" not in block:
            columns = self._parse_regular(block, names)
        if columns is None and b'"' not in block:
            columns = self._parse_regular(self._tidy(block), names)
        return self._parse_rows(block, names) if columns is None else columns

    def _tidy(self, block: bytes) -> bytes:
        """A block without blank lines, comments and runs of blanks, so that Arrow may take it."""
        lines = [
            line
            for place, line in enumerate(block.splitlines())
            if line.strip(b" \t,;")
            and not (line.lstrip()[:1] in b"#%" and self._is_comment(place, decode(line)))
        ]
        return b"\n".join(
            (b" ".join(line.split()) for line in lines) if self._dialect.separator == " " else lines
        )

    def _parse_regular(self, block: bytes, names: Sequence[str]) -> dict[str, Array] | None:
        """Parse a block by Arrow. None if the block is not regular, or may hold a fault."""
        dialect = self._dialect
        wanted = [str(dialect.places[name]) for name in names]
        if dialect.separator == dialect.decimal or (dialect.separator == " " and _uneven(block)):
            return None
        types = dict.fromkeys(wanted, pyarrow.float64())
        for name in set(names) & set(self._schema.switches):
            types[str(dialect.places[name])] = pyarrow.bool_()
        if "camera" in names and not self.camera_names.numeric:
            types[str(dialect.places["camera"])] = pyarrow.dictionary(
                pyarrow.int32(), pyarrow.binary()
            )
        try:
            table = pyarrow.csv.read_csv(
                pyarrow.py_buffer(block),
                pyarrow.csv.ReadOptions(column_names=list(map(str, range(len(dialect.header))))),
                pyarrow.csv.ParseOptions(delimiter=dialect.separator),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=wanted,
                    null_values=ABSENT,
                    decimal_point=dialect.decimal,
                ),
            )
        except pyarrow.ArrowInvalid:
            return None
        if b'"' in block and len(table) != sum(map(bool, block.splitlines())):
            return None  # an open quote may have swallowed rows
        columns = dict(zip(names, table.columns))
        if any(
            columns[name].null_count
            for name in names
            if name not in (*self._schema.may_lack, "size")
        ):
            return None
        if all(column.null_count for column in columns.values()):
            return None  # perhaps a blank row
        try:
            return {name: self._to_numpy(column) for name, column in columns.items()}
        except ValueError:  # a camera is at fault, and its line is wanted
            return None

    def _to_numpy(self, column: pyarrow.ChunkedArray) -> Array:
        """A column as float64, with a number for each camera's name."""
        parts = [np.empty(0)]
        for chunk in filter(len, column.chunks):
            if isinstance(chunk, pyarrow.DictionaryArray):
                cells = [decode(cell).strip(' \t"') for cell in chunk.dictionary.to_pylist()]
                parts.append(
                    np.array([self._value("camera", cell) for cell in cells])[
                        _values(chunk.indices, "i4")
                    ]
                )
            else:
                parts.append(
                    _values(chunk.cast(pyarrow.float64()) if chunk.type == "bool" else chunk, "f8")
                )
        return np.concatenate(parts)

    def _value(self, name: str, cell: str) -> float:
        """One cell's number, or a ValueError that says what is wrong with it."""
        decimal = self._dialect.decimal
        number = to_number(cell, decimal)
        if name == "camera":
            return self.camera_names.label(cell, number)
        if number is not None:
            return number
        if name in self._schema.switches and cell.lower() in TRUTH:
            return TRUTH[cell.lower()]
        # Sizes are checked where used.
        if name == "size" or (name in self._schema.may_lack and cell in ABSENT):
            return np.nan
        hint = f" (the decimal mark here is '{decimal}')" if count_numbers([cell]) else ""
        raise ValueError(
            f"{name} is {cell[:40]!r}, not a number{hint}" if cell else f"{name} is empty"
        )

    def _parse_rows(self, block: bytes, names: Sequence[str]) -> dict[str, Array]:
        """Row by row, which is slow but can name a line."""
        places = self._dialect.places
        values = []
        for place, cells in self._rows(block):
            try:
                values += [self._value(name, cells[places[name]]) for name in names]
            except ValueError as error:
                raise _RowError(place, str(error)) from None
        return dict(zip(names, np.array(values, float).reshape(-1, len(names)).T))

    def _rows(self, block: bytes) -> Iterator[tuple[int, list[str]]]:
        """Each row's line in the block, and its cells.

        Only blanks, comments and repeats of the header are passed.
        """
        separator = self._dialect.separator
        header = self._dialect.header
        width = max(place for place, name in enumerate(header) if name) + 1
        lines = enumerate(map(decode, block.splitlines()))
        for place, line in lines:
            if line.lstrip().lstrip('"').startswith(("#", "%")) and self._is_comment(place, line):
                continue
            if line.count('"') % 2:
                line = self._join_quoted(place, line, lines)
            cells = split(line, separator)
            if not any(cells) or (
                not count_numbers(cells[:width]) and header_cells(line, separator) == header
            ):
                continue
            remark = len(cells) > len(header) and cells[len(header)].startswith("#")
            if len(cells) < width or (any(cells[len(header) :]) and not remark):
                raise _RowError(place, f"{len(cells)} cells, but the header has {len(header)}")
            cells[width - 1] = cells[width - 1].partition(" #")[0]
            yield place, cells

    def _join_quoted(self, place: int, line: str, lines: Iterator[tuple[int, str]]) -> str:
        """Complete a row in which a quoted cell runs over several lines."""
        separator = self._dialect.separator
        while _is_open(line, separator):
            more = next(lines, (0, None))[1]
            if (
                more is None
                or count_numbers(more.split(separator)) >= len(self._schema.required) - 1
            ):
                raise _RowError(place, "a quote is opened and not closed")
            line += " " + more
        return line

    def _is_comment(self, place: int, line: str) -> bool:
        """A row whose first cell is a spreadsheet's #N/A, or a label such as #12, is no comment."""
        dialect = self._dialect
        cells = split(line, dialect.separator)
        if len(cells) != len(dialect.header) or cells[0] in ("#", "%"):
            return True
        others = [cells[at] for name, at in dialect.places.items() if at and name != "camera"]
        if count_numbers(others) < len(others):
            return True
        if 0 in dialect.places.values():
            return bool(count_numbers([cells[0].lstrip("#% ")]))
        raise _RowError(
            place, f"{cells[0]!r} may begin a comment or a row: remove the line, or its first sign"
        )


def _uneven(block: bytes) -> bool:
    """Whether blanks in this block are anything but single spaces between cells."""
    edges = block.startswith(b" ") or block.endswith(b" ")
    return edges or any(
        blanks in block for blanks in (b"  ", b"\t", b" \n", b" \r", b"\n ", b"\r ")
    )


def _is_open(line: str, separator: str) -> bool:
    """Whether a line ends within quotes."""
    try:
        return len(list(csv.reader([line, "x"], delimiter=separator, skipinitialspace=True))) == 1
    except csv.Error:
        return False


def _values(chunk: pyarrow.Array, dtype: str) -> Array:
    """The numbers of an Arrow array, with NaN for nulls.

    Arrow's own conversion imports pandas, which takes longer than reading a frame.
    """
    valid, data = chunk.buffers()
    values = np.frombuffer(data, dtype, chunk.offset + len(chunk))
    if chunk.null_count:
        values = np.where(
            np.unpackbits(np.frombuffer(valid, "u1"), count=len(values), bitorder="little"),
            values,
            np.nan,
        )
    return values[chunk.offset :]
