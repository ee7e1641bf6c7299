"""The buffer into which all rays write their visits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ...devices.arguments import Buffer
from ...devices.device import Device
from .structs import SPARE

Result = TypeVar("Result")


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
    device: Device, write: Callable[[Buffer], tuple[int, Result]], room: int, most: int
) -> Result | None:
    """What ``write(visits)`` makes of the visits, unless there are more than ``most``.

    It also returns their number, which may be more than it has had room for.
    """
    while True:
        device.begin("traverse")
        visits = device.buffer("visits", device.visit_type, room + SPARE)
        count, result = write(visits.part(0, room))
        if count <= room:
            return result
        if room == most:
            return None
        room = min(most, VISIT_BUFFER.growth * room)
