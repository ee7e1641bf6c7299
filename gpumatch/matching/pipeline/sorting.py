"""Sorts items whose order takes more than one key to decide, as kernels/devices/sort.cu
describes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ...devices.arguments import Buffer
from ...devices.device import Device


@dataclass(frozen=True)
class TieBreaker:
    """What orders items with equal keys: the kernels ``settle_<name>`` and ``digits_of_<name>``,
    and their table.
    """

    name: str
    table: Mapping[str, int]
    words: int
    index_bits: int

    def quickly(self, device: Device, items: Buffer, too_long: Buffer) -> Buffer:
        """Settle the ties among sorted items.

        The result is right only if ``too_long`` stays at zero.
        """
        settled = device.buffer("settled", "uint64", items.length)
        count = items.length
        device.launch(
            f"settle_{self.name}",
            count,
            **self.table,
            items=items,
            count=count,
            index_bits=self.index_bits,
            settled=settled,
            too_long=too_long,
        )
        return settled

    def surely(self, device: Device, items: Buffer) -> Buffer:
        """Order what ``quickly`` returned, by a radix sort through all words."""
        count = items.length
        moved = device.allocate("uint64", items.length)
        for digit in reversed(range(2 + 2 * self.words)):
            digits = device.buffer("items", "uint64", count)
            device.launch(
                f"digits_of_{self.name}",
                count,
                **self.table,
                items=items,
                count=count,
                index_bits=self.index_bits,
                digit=digit,
                digits=digits,
            )
            device.launch(
                "follow_digits",
                count,
                items=items,
                digits=device.sort(digits, 32, 64),
                count=count,
                moved=moved,
            )
            items, moved = moved, items
        return items
