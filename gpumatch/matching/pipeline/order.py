"""Orders a frame's rays on a device, as kernels/matching/order.cu describes."""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...devices.arguments import ABSENT, Buffer
from ...devices.device import Device
from ..frame import CODE_BITS, ROW_BITS, OrderedFrame, UnorderedFrame
from .sorting import TieBreaker
from .structs import VolumeBox

DIRECTION_SCALE = 1e6  # the kernel gives the mean direction in millionths, beside its counts


@dataclass(frozen=True)
class OnDevice:
    """A frame's rays where they were ordered. The host fetches them only if it needs them."""

    device: Device
    buffer: Buffer

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        with self.device.active():
            return self.device.collect(self.buffer).reshape(-1, 8)


def rays_on(device: Device, frame: OrderedFrame) -> Buffer:
    """A frame's rays on this device, which may have them already."""
    if isinstance(frame.table, OnDevice) and frame.table.device is device:
        return frame.table.buffer
    return device.upload(frame.rays)


def order_rays(device: Device, given: UnorderedFrame) -> OrderedFrame:
    """Sort each camera's rays by place, then choose the cameras' order, and copy the
    rays into it.
    """
    count = len(given.columns)
    cameras = given.cameras
    stops, sizes, tolerances = (
        ABSENT if each is None else device.upload(each)
        for each in (given.stops, given.sizes, given.tolerances)
    )
    rays = device.buffer("unordered rays", "float64", 8 * count)
    items = device.buffer("items", "uint64", count)
    results, missing, too_long, repeated, direction, order, starts = device.counters(
        "order", 1, 1, 1, 3, cameras, cameras + 1
    )
    region = VolumeBox.of(
        centre=given.box.centre.tolist(), half=given.box.half.tolist(), per_length=given.per_length
    )
    device.launch(
        "code_rays",
        count,
        origins=device.upload(given.origins),
        directions=device.upload(given.directions),
        stops=stops,
        sizes=sizes,
        columns=device.upload(given.columns),
        count=count,
        region=region,
        rays=rays,
        items=items,
        missing=missing,
    )
    ties = TieBreaker("rays", {"rays": rays}, 8, ROW_BITS)
    key_bits = CODE_BITS + (cameras - 1).bit_length()
    items = ties.quickly(device, device.sort(items, ROW_BITS, ROW_BITS + key_bits), too_long)

    firsts = device.buffer("firsts", "int64", cameras + 1)
    spreads = device.buffer("spreads", "float64", 12 * cameras)
    placed = device.allocate("float64", 8 * count)
    rows = device.allocate("int32", count)
    while True:
        device.launch(
            "measure_cameras",
            12 * cameras,
            rays=rays,
            items=items,
            count=count,
            cameras=cameras,
            firsts=firsts,
            spreads=spreads,
        )
        device.launch(
            "order_cameras",
            1,
            rays=rays,
            items=items,
            firsts=firsts,
            spreads=spreads,
            tolerances=tolerances,
            cameras=cameras,
            order=order,
            starts=starts,
            direction=direction,
        )
        device.launch(
            "place_rays",
            count,
            rays=rays,
            items=items,
            count=count,
            firsts=firsts,
            order=order,
            starts=starts,
            placed=placed,
            rows=rows,
            repeated=repeated,
        )
        values = device.read(results).astype(np.int64)
        misses, unsettled, repeats = values[:3].tolist()
        if not unsettled:
            break
        items = ties.surely(device, items)
        device.clear(too_long)
        device.clear(repeated)
    return given.ordered(
        table=OnDevice(device, placed),
        rows=device.collect(rows),
        columns=values[6 : 6 + cameras],
        starts=values[6 + cameras :],
        direction=values[3:6] / DIRECTION_SCALE,
        missing=misses,
        repeated=repeats,
    )
