"""Tables of the rays that come near a slab, as kernels/matching/cull.cu makes them."""

from dataclasses import dataclass

import numpy as np

from ...devices.arguments import Buffer, Double
from ...devices.device import Device
from ..search import Search
from .structs import SPARE, Keys, SearchBox, round_up_to_lanes


@dataclass(slots=True)
class SlabRays:
    """Each camera's rays, ``stride`` apart: their Pluecker lines, and their numbers in
    the frame.
    """

    counts: list[int]  # per camera, or a little more
    stride: int
    lines: Buffer
    ids: Buffer
    lengths: Buffer  # the exact counts, on the device

    def cameras_seen(self) -> int:
        """How many cameras have a ray here."""
        return len(self.counts) - self.counts.count(0)


def _table(device: Device, name: str | None, counts: list[int]) -> SlabRays:
    """Room for these counts, in the device's buffers of a name, or else in memory of its own."""
    cameras = len(counts)
    stride = round_up_to_lanes(max(counts) + SPARE)
    places = cameras * stride
    if name is None:
        lines = device.allocate("float32", 6 * places)
        ids = device.allocate("int32", places)
        device.clear(lengths := device.allocate("uint64", cameras))
    else:
        lines = device.buffer(name, "float32", 6 * places)
        ids = device.buffer(name + "' ids", "int32", places)
        lengths = device.counters(name, cameras)[0]
    return SlabRays(counts, stride, lines, ids, lengths)


def first_table(device: Device, search: Search, rays: Buffer, scale: float) -> SlabRays:
    """The table of all rays that take part in a search."""
    starts = search.chosen.searchsorted(search.frame.starts.astype(np.int32)).astype(np.int64)
    table = _table(device, "all rays", (starts[1:] - starts[:-1]).tolist())
    device.begin("cull")
    device.launch(
        "list_rays",
        max(table.counts),
        rays=rays,
        chosen=device.upload(search.chosen),
        starts=device.upload(starts),
        cameras=len(table.counts),
        scale=Double(scale),
        stride=table.stride,
        lines=table.lines,
        ids=table.ids,
        counts=table.lengths,
    )
    return table


def cull(
    device: Device,
    parent: SlabRays,
    box: SearchBox,
    keep_for: list[int] | None = None,
    *,
    keeps_most: bool = False,
) -> SlabRays:
    """The parent's rays that come near a box.

    The table lasts until the device's next cull. Given its counts as ``keep_for``, it has memory of
    its own. If the box ``keeps_most`` rays, the parent's counts serve, which spares a wait.
    """
    table = _table(device, None if keep_for else "near rays", keep_for or parent.counts)
    device.begin("cull")
    device.launch(
        "cull_rays",
        max(parent.counts),
        lines=parent.lines,
        ids=parent.ids,
        counts=parent.lengths,
        cameras=len(parent.counts),
        stride=parent.stride,
        box=box,
        kept_stride=table.stride,
        kept_lines=table.lines,
        kept_ids=table.ids,
        kept_counts=table.lengths,
    )
    if keep_for:
        device.flush()
    elif not keeps_most:
        table.counts = device.read(table.lengths).tolist()
    return table


def packed_rows(device: Device, table: SlabRays, keys: Keys, reaches: Buffer) -> Buffer:
    """A table's lines in rows of eight, each with its squared reach."""
    rows = device.buffer("packed rays", "float32", 8 * keys.cameras * table.stride)
    device.launch(
        "pack_rows",
        max(table.counts),
        lines=table.lines,
        counts=table.lengths,
        reaches=reaches,
        keys=keys,
        rows=rows,
    )
    return rows
