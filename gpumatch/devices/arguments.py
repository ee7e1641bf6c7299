"""What a kernel is given: buffers that know their type and length, structs, and the check against
its signature.

Every argument is an ``int`` underneath, an address if it is no number, since that is what the CPU's
queue holds.
"""

import re
import struct
from array import array
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .kernel_source import source

C_TYPES = {
    "u8": "u1",
    "int": "i4",
    "u32": "u4",
    "i64": "i8",
    "u64": "u8",
    "float": "f4",
    "double": "f8",
    "Ray": "f8",
}
# Structs of 32-bit fields.
C_TYPES |= dict.fromkeys(("Sheet", "Sensor", "Spot", "ParticleView", "Particle"), "i4")

STRUCT_CODES = {"int": "i", "i64": "q", "float": "f", "double": "d"}

KEPT_STRUCTS = (
    32  # of a kind that launches in a row repeat, as packing one costs as much as a launch
)

Kind = str | type | np.dtype[Any]  # of a buffer's elements


class Buffer(int):
    """Device memory. Each element type has a subclass, made by ``buffer_type``."""

    dtype: ClassVar[np.dtype[Any]]
    length: int
    room: int  # of a device's named buffer: the length that it could have
    owner: Any  # keeps the memory

    @classmethod
    def at(cls, address: int, length: int, owner: Any) -> "Buffer":
        """A buffer of ``length`` elements, in memory that ``owner`` keeps."""
        buffer = cls(address)
        buffer.length = length
        buffer.owner = owner
        return buffer

    @property
    def nbytes(self) -> int:
        return self.length * self.dtype.itemsize

    def part(self, first: int, length: int) -> "Buffer":
        """Some of the elements, in the same memory."""
        if first < 0 or not 0 <= length <= self.length - first:
            raise IndexError(f"a buffer of {self.length} has no {length} elements from {first}")
        part = type(self)(self + first * self.dtype.itemsize)
        part.length = length
        part.owner = self.owner
        return part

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
    """The class of the buffers whose elements have this type."""
    return _subclass(np.dtype(dtype).name)


@cache
def _subclass(name: str) -> type[Buffer]:
    return type(f"{name} buffer", (Buffer,), {"dtype": np.dtype(name)})


class Absent(int):
    """An argument in place of a buffer that the kernel marks as MAYBE."""


ABSENT = Absent(0)


class Packed(int):
    """A C struct. A subclass has the struct's name."""

    data: "array[int]"

    @classmethod
    def of(cls, **fields: Any) -> Self:
        """Fill the struct, given the names of its fields in the source's order."""
        layout = _struct_layout(cls.__name__, *fields)
        values: list[Any] = []
        for value, is_array in zip(fields.values(), layout.is_array):
            if is_array:
                values += value
            else:
                values.append(value)
        return cls.from_data(layout.packer.pack(*values))

    @classmethod
    def from_data(cls, data: bytes) -> Self:
        """A struct with these bytes."""
        held = array("B", data)
        packed = int.__new__(cls, held.buffer_info()[0])
        packed.data = held
        return packed


class StructLayout(NamedTuple):
    """How the fields of one of the kernels' structs become bytes."""

    packer: struct.Struct
    is_array: list[bool]  # per field


@cache
def _struct_layout(name: str, *given: str) -> StructLayout:
    """Read from the kernels' source, if the struct there has the ``given`` fields."""
    found = re.search(rf"^struct {name} {{(.*?)^}};", source(), re.MULTILINE | re.DOTALL)
    if not found:
        raise TypeError(f"the kernels have no struct {name}")
    body = re.sub(r"\s*//.*", "", found[1])
    declared = re.findall(r"^  (\w+)\s+([\w\[\],\s]+);", body, re.MULTILINE)
    fields = [
        (field, length, STRUCT_CODES[c_type])
        for c_type, text in declared
        for field, length in re.findall(r"(\w+)(?:\[(\d+)])?", text)
    ]
    names = tuple(field for field, _, _ in fields)
    if names != given:
        raise TypeError(f"{name} has ({', '.join(names)}), not ({', '.join(given)})")
    packer = struct.Struct("".join(length + code for _, length, code in fields))
    return StructLayout(packer, [bool(length) for _, length, _ in fields])


class Double(Packed):
    """A float64, which goes by address as a struct does."""

    def __new__(cls, value: float) -> "Double":
        return cls.from_data(struct.pack("d", value))


@dataclass(frozen=True)
class Signature:
    """A kernel's parameters."""

    names: tuple[str, ...]
    types: tuple[str, ...]  # as the source spells them, without const
    spread: bool  # the CPU may share it among threads
    lists: bool  # it ends in a Pass, which the device supplies


@cache
def signatures() -> dict[str, Signature]:
    """Each kernel's, read from the source."""
    heads = re.findall(r"^(SPREAD_)?KERNEL (\w+)\((.*?)\)", source(), re.MULTILINE | re.DOTALL)
    found = {}
    for spread, kernel, text in heads:
        declarations = [" ".join(each.replace("const ", "").split()) for each in text.split(",")]
        lists = declarations[-1].startswith("Pass ")
        if lists:
            declarations.pop()
        types, names = zip(*(each.rsplit(" ", 1) for each in declarations))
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
        if not _is_of_type(given, declared, visit):
            raise TypeError(f"{name} of {kernel} is {declared}, not {given.__name__}")
    return signature


def _is_of_type(given: type, declared: str, visit: Kind) -> bool:
    """Whether an argument's class suits its declaration. ``visit`` is the device's ``Visit``."""
    if given is Absent:
        return declared.startswith("MAYBE ")
    declared = declared.removeprefix("MAYBE ")
    if declared.endswith("*"):
        return given is buffer_type(C_TYPES.get(declared[:-1], visit))
    if declared == "i64":
        return given is int
    return given.__name__.lower() == declared.lower()
