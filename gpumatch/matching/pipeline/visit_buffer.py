"""The buffer into which all rays write their visits."""

from collections.abc import Callable
from dataclasses import dataclass

from ...devices.arguments import Buffer
from ...devices.device import Device
from .structs import SPARE


@dataclass(frozen=True)
class VisitBufferParameters:
    """How much room a traversal gets. Too little costs a second traversal, and nothing else."""

    margin: float = 2  # times the expected visits, as rays are not spread evenly
    least: int = 1024  # visits more, since the estimate is poor for a few rays
    growth: int = 4  # after an overflow, so that few more attempts are needed


VISIT_BUFFER = VisitBufferParameters()


def first_room(expected: float, most: int) -> int:
    """The visits that the first attempt has room for."""
    return min(most, int(VISIT_BUFFER.margin * expected) + VISIT_BUFFER.least)


def fill_visit_buffer(
    device: Device, write: Callable[[Buffer, int], None], length: Buffer, room: int, most: int
) -> Buffer | None:
    """The visits that ``write(visits, capacity)`` makes, unless there are more than ``most``.

    It counts them in ``length``.
    """
    device.begin("traverse")
    while True:
        visits = device.buffer("visits", device.visit_type, room + SPARE)
        write(visits, room)
        count = int(device.read(length)[0])
        if count <= room:
            return visits.part(0, count)
        if room == most:
            return None
        room = min(most, VISIT_BUFFER.growth * room)
