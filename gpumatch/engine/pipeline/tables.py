"""Tables of the rays that come near a slab, as kernels/cull.cu makes them."""

from dataclasses import dataclass

import numpy as np

from ..devices import Device
from ..devices.arguments import Packed
from ..search import Search
from .structs import SPARE


@dataclass(slots=True)
class Table:
    """In one block of device memory: the counts, six columns of lines, and the ids."""

    counts: list[int]  # per camera
    stride: int
    address: int
    owner: object = None  # keeps the memory, unless it is a device's buffer

    @staticmethod
    def size(cameras: int, stride: int) -> int:
        return 256 + 28 * cameras * stride

    @property
    def lines(self) -> int:
        return self.address + 256

    @property
    def ids(self) -> int:
        return self.address + 256 + 24 * len(self.counts) * self.stride

    def cameras_seen(self) -> int:
        return len(self.counts) - self.counts.count(0)


def _stride(counts: list[int]) -> int:
    return (max(counts) + SPARE + 15) // 16 * 16


def first_table(device: Device, search: Search, rays: int, scale: float) -> Table:
    starts = search.chosen.searchsorted(search.frame.starts.astype(np.int32)).astype(np.int64)
    counts = (starts[1:] - starts[:-1]).tolist()
    stride = _stride(counts)
    table = Table(counts, stride, device.buffer("all rays", Table.size(len(counts), stride)))
    inputs = (rays, device.upload("chosen", search.chosen), device.upload("starts", starts), len(counts))
    device.begin("cull")
    device.launch("list_rays", max(counts), *inputs, Packed("d", scale), stride, table.lines, table.ids, table.address)
    return table


def cull(device: Device, parent: Table, box: Packed, keep_for: list[int] | None = None) -> Table:
    """The parent's rays that come near a box.

    The table lasts until the device's next cull. Given its counts as ``keep_for``, it has memory of its own.
    """
    cameras, stride = len(parent.counts), _stride(keep_for or parent.counts)
    size = Table.size(cameras, stride)
    address, owner = device.allocate(size) if keep_for else (device.buffer("near rays", size), None)
    table = Table(parent.counts, stride, address, owner)
    device.begin("cull")
    device.clear(address, 256)
    source = (parent.lines, parent.ids, parent.address, cameras, parent.stride)
    device.launch("cull_rays", max(parent.counts), *source, box, stride, table.lines, table.ids, address)
    if keep_for:
        table.counts = keep_for
        device.flush()
    else:
        table.counts = device.read(address, cameras, np.int64).tolist()
    return table
