"""The files in which OpenCV's calibrations are kept: YAML, JSON, XML and ``.npz``.

Each becomes a dict of numbers, text, lists and further dicts, under names made plain.
"""

import base64
import json
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...errors import BadFile
from ..tables.npz import DAMAGE
from ..tables.ray_tables import plain_name
from ..text import LARGEST_FILE, Section, read_lines, read_xml, read_yaml

BASE64_HEADER = 24  # bytes that give the numbers' type, such as "1d"
BASE64_TYPES = {"u": "u1", "c": "i1", "w": "<u2", "s": "<i2", "i": "<i4", "f": "<f4", "d": "<f8"}
JSON_BASE64 = "$base64$"
MOST_NUMBERS = 100_000  # in one entry; YAML's aliases can nest a small file into a huge list
STRING_OR_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*")|//[^\n]*|/\*.*?\*/', re.DOTALL)


def read_storage(path: Path, kind: str, is_wanted: Callable[[str], bool]) -> dict[str, Any]:
    """A file's entries. Of an archive, those that are not wanted are left unread, as None."""
    if kind == "npz":
        return _from_npz(path, is_wanted)
    stored = _from_element(read_xml(path)) if kind == "xml" else _from_text(path)
    return {plain_name(str(name)): value for name, value in Section(path, stored).values.items()}


def as_written(path: Path, name: str) -> str:
    """An entry's name as the file spells it, for a message."""
    with open(path, "rb") as file:
        words = re.findall(r"[\w-]+", file.read(LARGEST_FILE).decode("latin-1"))
    return next((word for word in words if plain_name(word) == name), name)


def numbers_in(stored: dict[str, Any], name: str) -> Array:
    """An entry's numbers, flat unless they come from an archive. There are none if it is absent."""
    value = stored.get(name, [])
    if isinstance(value, np.ndarray):
        return value.astype(float)
    if not (isinstance(value, dict) and "data" in value):
        return _flattened(value, name)
    numbers = _flattened(value["data"], name)
    rows, columns = (
        _flattened(value.get(side, default), name)
        for side, default in (("rows", 1), ("cols", len(numbers)))
    )
    leading_digits = re.match(r"\d+", str(value.get("dt", "")).strip('"'))
    channels = int(leading_digits[0]) if leading_digits else 1
    if "sizes" not in value and len(numbers) != np.prod([*rows, *columns]) * channels:
        raise ValueError(
            f"{name} has {len(numbers)} numbers, which its rows and cols do not bear out"
        )
    return numbers


def _flattened(value: Any, name: str) -> Array:
    """The numbers in nested lists, in text, or in OpenCV's base64."""
    pending = [value]
    numbers: list[float] = []
    for _ in range(MOST_NUMBERS):
        if not pending:
            return np.array(numbers, float)
        item = pending.pop()
        if isinstance(item, str) and item.startswith(JSON_BASE64):
            item = base64.b64decode(item.removeprefix(JSON_BASE64))
        if isinstance(item, list):
            pending += item[::-1]
        elif isinstance(item, dict) and "data" in item:
            pending.append(item["data"])
        elif isinstance(item, bytes):
            numbers += _from_base64(item, name)
        elif isinstance(item, str):
            numbers += map(float, item.split())
        elif isinstance(item, int | float):
            numbers.append(float(item))
        else:
            raise ValueError(f"{name} is no matrix of numbers")
    raise ValueError(f"{name} is too large")


def _from_base64(data: bytes, name: str) -> list[float]:
    """The numbers in the bytes that OpenCV has encoded."""
    code = data[:BASE64_HEADER].decode("ascii", "replace").strip(" \0").lstrip("0123456789")
    if code not in BASE64_TYPES:
        raise ValueError(f"{name} is base64 of the type {code!r}, which is no matrix of numbers")
    return np.frombuffer(data[BASE64_HEADER:], BASE64_TYPES[code]).astype(float).tolist()


def _from_text(path: Path) -> Any:
    """JSON, in which OpenCV writes comments, or else YAML."""
    text = STRING_OR_COMMENT.sub(lambda found: found[1] or "", "\n".join(read_lines(path)))
    if text.lstrip().startswith("{"):
        with suppress(ValueError, RecursionError):
            return json.loads(text)
    return read_yaml(path)


def _from_element(element: Any, depth: int = 0) -> Any:
    """Text, the bytes of base64, a list of OpenCV's unnamed elements, or a dict."""
    if not len(element) or depth > 4:
        text = element.text or ""
        return base64.b64decode(text) if element.get("type_id") == "binary" else text.strip()
    if all(child.tag == "_" for child in element):
        return [_from_element(child, depth + 1) for child in element]
    return {child.tag: _from_element(child, depth + 1) for child in element}


def _from_npz(path: Path, is_wanted: Callable[[str], bool]) -> dict[str, Any]:
    """The arrays of an ``.npz`` file.

    Only the wanted arrays are loaded, since the others may be huge, or pickled.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            members = {
                plain_name(each.filename.removesuffix(".npy")): each for each in archive.infolist()
            }
        wanted = {name: member for name, member in members.items() if is_wanted(name)}
        if any(member.file_size > LARGEST_FILE for member in wanted.values()):
            raise ValueError("an array is too large for a calibration")
        with np.load(path, allow_pickle=False) as arrays:
            return dict.fromkeys(members) | {
                name: np.asarray(arrays[each.filename]) for name, each in wanted.items()
            }
    except (*DAMAGE, KeyError, MemoryError) as error:
        raise BadFile(f"{path} is damaged, or no .npz of plain arrays: {error}") from error
