"""Orders a frame's rays on a device, as kernels/matching/order.cu describes."""

import numpy as np

from ...devices.arguments import ABSENT
from ...devices.device import Device
from ...devices.resident import OnDevice, buffer_on
from ..frame import CODE_BITS, ROW_BITS, OrderedFrame, UnorderedFrame
from .sorting import TieBreaker
from .structs import VolumeBox

DIRECTION_SCALE = 1e6  # the kernel gives the mean direction in millionths, beside its counts


def order_rays(device: Device, given: UnorderedFrame) -> OrderedFrame:
    """Sort each camera's rays by place, then choose the cameras' order, and copy the
    rays into it.
    """
    count = given.count
    cameras = given.cameras
    stops, sizes, tolerances = (
        ABSENT if each is None else buffer_on(device, each)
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
        origins=buffer_on(device, given.origins),
        directions=buffer_on(device, given.directions),
        stops=stops,
        sizes=sizes,
        columns=buffer_on(device, given.columns),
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
        counted, input_rows = device.collect_together(results, rows)
        values = counted.astype(np.int64)
        misses, unsettled, repeats = values[:3].tolist()
        if not unsettled:
            break
        items = ties.surely(device, items)
        device.clear(too_long)
        device.clear(repeated)
    return given.ordered(
        table=OnDevice(device, placed, (8,)),
        rows=input_rows,
        columns=values[6 : 6 + cameras],
        starts=values[6 + cameras :],
        direction=values[3:6] / DIRECTION_SCALE,
        missing=misses,
        repeated=repeats,
    )
