"""Arrays that stay on a device, unless the host asks for them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from .arguments import Buffer
from .device import Device


@dataclass(frozen=True)
class OnDevice:
    """A buffer from ``allocate`` that no kernel writes again. ``np.asarray`` fetches it."""

    device: Device
    buffer: Buffer
    row: tuple[int, ...] = ()  # the shape of one

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        with self.device.active():
            return self.device.collect(self.buffer).reshape(-1, *self.row)


def buffer_on(device: Device, values: ArrayLike) -> Buffer:
    """The values on this device, which may have them already."""
    if isinstance(values, OnDevice) and values.device is device:
        return values.buffer
    return device.upload(np.asarray(values))


def on_host(*arrays: ArrayLike) -> list[Array]:
    """Fetch some arrays, with one wait if they all lie on one device."""
    resident = [each for each in arrays if isinstance(each, OnDevice)]
    if len(resident) < len(arrays) or len({each.device for each in resident}) != 1:
        return [np.asarray(each) for each in arrays]
    device = resident[0].device
    with device.active():
        fetched = device.collect_together(*(each.buffer for each in resident))
    return [values.reshape(-1, *each.row) for values, each in zip(fetched, resident)]
