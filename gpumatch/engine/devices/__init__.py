"""The two devices that run the kernels, behind one small interface."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

from numpy.typing import DTypeLike

from ...checks import Array
from .arguments import Packed

STAGES = ("cull", "traverse", "sort", "segment", "enumerate", "fit")


class Device(Protocol):
    """Memory is named by its address, so an offset is an addition. Work is queued, and ``read`` waits for it."""

    slab_visits: int  # how large a slab runs best
    rays_per_voxel: int  # per camera; fewer mean more visits, and more mean longer scans

    def active(self) -> AbstractContextManager[Any]:
        """The context in which all other calls are made."""

    def free_bytes(self) -> int | None:
        """The memory that the search buffers may take, if it is scarce."""

    def allocate(self, size: int) -> tuple[int, object]:
        """New memory, which lasts as long as the second value."""

    def buffer(self, name: str, size: int) -> int:
        """Memory that is kept for the next use of this name. Its contents are lost when it has to grow."""

    def clear(self, address: int, size: int) -> None:
        """Fill memory with zeros."""

    def zeros(self, name: str, size: int) -> int:
        """A cleared buffer."""
        address = self.buffer(name, size)
        self.clear(address, size)
        return address

    def upload(self, name: str, array: Array) -> int:
        """A contiguous array, for kernels to read until the next upload of this name."""

    def begin(self, stage: str) -> None:
        """Charge the time of what follows to one of ``STAGES``."""

    def launch(self, kernel: str, threads: int, *arguments: int | Packed) -> None:
        """Kernels loop over their items, so ``threads`` is only a hint. Numbers are passed as int64."""

    def sort(self, keys: int, count: int, low_bit: int, high_bit: int) -> int:
        """Sort uint32 keys by the bits from ``low_bit`` up, and return where they are.

        Keys that are equal as a whole end up adjacent if they were written by one thread.
        """

    def scan(self, name: str, values: int, count: int, dtype: DTypeLike) -> int:
        """Running sums of int32 or int64 values, in a buffer."""

    def flush(self) -> None:
        """Make the queued work's results visible to the other workers."""

    def read(self, address: int, count: int, dtype: DTypeLike) -> Array:
        """Copy from a buffer to the host."""

    def take_seconds(self) -> dict[str, float]:
        """The time per stage since the last call."""

    def release(self) -> None:
        """Drop queued work, and give back all buffers."""
