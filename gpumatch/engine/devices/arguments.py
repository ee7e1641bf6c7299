"""Kernel arguments that are not plain integers."""

import struct
from array import array


class Packed:
    """A C struct or a double. A GPU takes its bytes; the CPU's queue, which holds integers, its address."""

    __slots__ = ("address", "data")

    def __init__(self, layout: str, *fields: float) -> None:
        self.data = array("B", struct.pack(layout, *fields))
        self.address = self.data.buffer_info()[0]

    def __index__(self) -> int:
        return self.address
