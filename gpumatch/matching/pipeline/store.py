"""What a search has found so far: on the device while there is room, and beyond that on
the host.
"""

from collections.abc import Sequence

from ...checks import Array
from ...devices.arguments import Buffer, Kind
from ...devices.device import Device

Kept = Buffer | Array


def length_of(kept: Kept) -> int:
    """The number of elements, wherever they are."""
    return kept.length if isinstance(kept, Buffer) else kept.size


def part_of(kept: Kept, first: int, length: int) -> Kept:
    """Some of the elements, in the same memory."""
    return kept.part(first, length) if isinstance(kept, Buffer) else kept[first : first + length]


class Store:
    """Counts the room that is left on a card."""

    def __init__(self, room: int | None) -> None:
        self._room = room  # bytes; None where the device's memory is the host's

    def keep(self, device: Device, buffer: Buffer) -> Kept:
        """A lasting copy. Other workers may use it after this device's next flush."""
        if self._room is not None:
            if buffer.nbytes > self._room:
                return device.read(buffer)
            self._room -= buffer.nbytes
        copy = device.allocate(buffer.dtype, buffer.length)
        device.copy(buffer, copy)
        return copy


def join(device: Device, parts: Sequence[Kept], dtype: Kind) -> Buffer:
    """All parts end to end, on the device."""
    if len(parts) == 1:
        return parts[0] if isinstance(parts[0], Buffer) else device.upload(parts[0])
    whole = device.allocate(dtype, sum(map(length_of, parts)))
    first = 0
    for part in parts:
        buffer = part if isinstance(part, Buffer) else device.upload(part)
        device.copy(buffer, whole.part(first, buffer.length))
        first += buffer.length
    return whole
