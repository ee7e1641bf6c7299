"""What a kernel is given: buffers that know their type and length, structs, and the check against its signature.

Every argument is an ``int`` underneath, an address if it is no number, since that is what the CPU's queue holds.
"""

import re
import struct
from array import array
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, TypeVar

import numpy as np

from .source import source

C_TYPES = {"u8": "u1", "int": "i4", "u32": "u4", "i64": "i8", "u64": "u8", "float": "f4", "double": "f8", "Ray": "f8"}
C_TYPES |= dict.fromkeys(("Sensor", "Spot", "Particle"), "i4")  # structs of 32-bit fields

Kind = str | type | np.dtype[Any]  # of a buffer's elements
AnyPacked = TypeVar("AnyPacked", bound="Packed")


class Buffer(int):
    """Device memory. Each element type has a subclass, made by ``buffer_type``."""

    dtype: ClassVar[np.dtype[Any]]
    length: int
    room: int  # of a device's named buffer: the length that it could have
    owner: Any  # keeps the memory

    @classmethod
    def at(cls, address: int, length: int, owner: Any) -> "Buffer":
        buffer = cls(address)
        buffer.length = length
        buffer.owner = owner
        return buffer

    @property
    def nbytes(self) -> int:
        return self.length * self.dtype.itemsize

    def part(self, first: int, length: int) -> "Buffer":
        if first < 0 or not 0 <= length <= self.length - first:
            raise IndexError(f"a buffer of {self.length} has no {length} elements from {first}")
        return self.at(self + first * self.dtype.itemsize, length, self.owner)

    def split(self, *lengths: int) -> list["Buffer"]:
        """Parts that follow each other."""
        parts = []
        first = 0
        for length in lengths:
            parts.append(self.part(first, length))
            first += length
        return parts


@cache
def buffer_type(dtype: Kind) -> type[Buffer]:
    return _subclass(np.dtype(dtype).name)


@cache
def _subclass(name: str) -> type[Buffer]:
    return type(f"{name} buffer", (Buffer,), {"dtype": np.dtype(name)})


class Absent(int):
    """In place of a buffer that the kernel marks as MAYBE."""


ABSENT = Absent(0)


class Packed(int):
    """A C struct. A subclass has the struct's name."""

    data: "array[int]"

    @classmethod
    def pack(cls: type[AnyPacked], layout: str, *fields: float) -> AnyPacked:
        data = array("B", struct.pack(layout, *fields))
        packed = int.__new__(cls, data.buffer_info()[0])
        packed.data = data
        return packed


class Double(Packed):
    def __new__(cls, value: float) -> "Double":
        return cls.pack("d", value)


@dataclass(frozen=True)
class Signature:
    names: tuple[str, ...]
    types: tuple[str, ...]  # as the source spells them, without const
    spread: bool  # the CPU may share it among threads
    lists: bool  # it ends in a Pass, which the device supplies


@cache
def signatures() -> dict[str, Signature]:
    found = {}
    for spread, kernel, text in re.findall(r"^(SPREAD_)?KERNEL (\w+)\((.*?)\)", source(), re.MULTILINE | re.DOTALL):
        pairs = [" ".join(each.replace("const ", "").split()).rpartition(" ") for each in text.split(",")]
        lists = pairs[-1][0] == "Pass"
        types, _, names = zip(*pairs[: len(pairs) - lists])
        found[kernel] = Signature(names, types, bool(spread), lists)
    return found


@cache
def checked(kernel: str, visit: Kind, *names_then_types: Any) -> Signature:
    """A kernel's signature, if a launch has its names in its order, and its types."""
    names = names_then_types[: len(names_then_types) // 2]
    types = names_then_types[len(names_then_types) // 2 :]
    if kernel not in signatures():
        raise TypeError(f"there is no kernel {kernel}")
    signature = signatures()[kernel]
    if names != signature.names:
        raise TypeError(f"{kernel} takes ({', '.join(signature.names)}), not ({', '.join(names)})")
    for name, declared, given in zip(names, signature.types, types):
        plain = declared.removeprefix("MAYBE ")
        if plain.endswith("*"):
            right = given is buffer_type(C_TYPES.get(plain[:-1], visit)) or (given is Absent and plain != declared)
        else:
            right = given is int if plain == "i64" else given.__name__.lower() == plain.lower()
        if not right:
            raise TypeError(f"{name} of {kernel} is {declared}, not {given.__name__}")
    return signature
