"""Calls one of the tracker's kernels with arrays, on the back end that the thread is using."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from ...checks import Array
from ...devices.arguments import Double
from ...devices.cpu import CpuDevice
from ...devices.device import Device

# The device, or None for the NumPy references. Without ``using``, it is one core.
_device: ContextVar[Device | None] = ContextVar("the tracker's device")


class Out(NamedTuple):
    """An argument that the kernel fills. It is returned, unless it is scratch memory."""

    shape: tuple[int, ...]
    dtype: str = "float64"
    is_scratch: bool = False


@contextmanager
def using(device: Device | None) -> Iterator[None]:
    """Within this, the calling thread's tracking runs on a device, or in NumPy."""
    token = _device.set(device)
    try:
        yield
    finally:
        _device.reset(token)


def present_device() -> Device | None:
    """The calling thread's device, or None for NumPy."""
    try:
        return _device.get()
    except LookupError:
        return CpuDevice()


def run(reference: Callable[..., list[Array]], work: int, /, **arguments: Any) -> list[Array]:
    """Run the kernel that has a reference's name, and return its ``Out`` arguments in order.

    The reference takes all the others. ``work`` is about how many light items the job is worth.
    """
    device = present_device()
    if device is None:
        return reference(
            **{name: each for name, each in arguments.items() if type(each) is not Out}
        )
    with device.active():
        given = {name: _on_device(device, each) for name, each in arguments.items()}
        device.launch(
            reference.__name__, work if device.width == 1 else arguments["count"], **given
        )
        wanted = {
            name: out for name, out in arguments.items() if type(out) is Out and not out.is_scratch
        }
        filled = device.collect_together(*(given[name] for name in wanted))
    return [values.reshape(out.shape) for values, out in zip(filled, wanted.values())]


def _on_device(device: Device, argument: Any) -> Any:
    if type(argument) is Out:
        return device.allocate(argument.dtype, int(np.prod(argument.shape)))
    if isinstance(argument, np.ndarray):
        return device.upload(argument.view(np.uint8) if argument.dtype == bool else argument)
    return Double(argument) if isinstance(argument, float) else argument
