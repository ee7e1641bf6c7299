"""The config file of 4D-PTV's C++ matcher: ``longname=value`` lines, with ``;`` comments."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import BadFile
from ..io.tables.dialect import blocks_of_lines, decode

TRUTH = {
    "true": True,
    "on": True,
    "yes": True,
    "1": True,
    "false": False,
    "off": False,
    "no": False,
    "0": False,
}
IGNORED = ("config", "print-config", "help")  # STM prints these too


@dataclass(frozen=True)
class Option:
    """One flag, and its line in a config file."""

    name: str
    short: str | None
    convert: Callable[[str], Any]
    default: Any  # None if it is required
    help: str
    values: int = 1


def read(path: Path, options: Sequence[Option]) -> dict[str, Any]:
    """The values that a config file sets."""
    known = {option.name: option for option in options}
    values = {}
    lines = (line for block in blocks_of_lines(path) for line in block.splitlines())
    for number, line in enumerate((decode(line).strip() for line in lines), 1):
        if not line or line[0] in ";#" or line.lower() == "[default]":
            continue
        name, equals, text = (part.strip() for part in line.partition("="))
        name = name.lower()
        if name in IGNORED:
            continue
        try:
            if name not in known:
                raise ValueError(f"expected longname=value, with one of {', '.join(known)}")
            if name in values:
                raise ValueError(f"{name} is set twice")
            values[name] = _value(known[name], text if equals else "true")
        except ValueError as error:
            raise BadFile(f"{path}, line {number}: {line[:60]!r}: {error}") from None
    return {name: value for name, value in values.items() if value is not None}


def _value(option: Option, text: str) -> Any:
    """An option's, from the text after its ``=``. None if that is empty."""
    quoted = re.fullmatch(r"""(["'])(.*?)\1\s*([;#].*)?""", text)
    text = quoted[2] if quoted else re.split(r";|\s#", text)[0].strip()
    if not text:
        return None
    if option.convert is bool:
        if text.lower() not in TRUTH:
            raise ValueError(f"{option.name} must be true or false")
        return TRUTH[text.lower()]
    if option.convert is str:
        return text
    text = text.strip("[] ")
    words = re.split(r"\s*,\s+|\s+", text) if " " in text else text.split(",")
    try:
        numbers = [option.convert(word) for word in words]
    except ValueError:
        numbers = []
    if len(numbers) != option.values:
        kind = "number" if option.convert is float else "whole number"
        if option.values > 1:
            kind += "s"
        raise ValueError(f"{option.name} takes {option.values} {kind}")
    return numbers if option.values > 1 else numbers[0]


def as_text(values: dict[str, Any], options: Sequence[Option]) -> str:
    """The config file that sets these values."""
    lines = []
    for option in options:
        value = values[option.name]
        if isinstance(value, str):
            quote = "'" if '"' in value else '"'
            if quote in value or len(value.splitlines()) > 1:
                raise ValueError(f"a config file cannot hold the {option.name} {value!r}")
            value = quote + value + quote
        elif isinstance(value, list):
            value = " ".join(repr(each).removesuffix(".0") for each in value)
        elif isinstance(value, bool):
            value = str(value).lower()
        if value is not None:
            lines.append(f"{option.name}={value}")
    return "\n".join(lines)
