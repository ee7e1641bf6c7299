"""Checks of arguments, whose errors name the argument, what came and what was expected."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LARGEST_LENGTH = 1e100  # so that squares and products stay finite

TINY = 1e-300  # stands in for zero in a denominator
LARGEST_ID = 2**53 - 1  # so that ids survive a trip through float64
MOST_DIVISIONS = 4096

MOST_PIXELS = 2**26  # of one image


def number(name: str, value: Any, *, least: float | None = None, infinite: bool = False) -> float:
    """A real number that is positive or, if ``least`` is given, at least that."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if least is None and not result > 0:
        raise ValueError(f"{name} must be positive, not {value}")
    if least is not None and not result >= least:
        raise ValueError(f"{name} must be at least {least:g}, not {value}")
    if result > LARGEST_LENGTH and not infinite:
        raise ValueError(f"{name} must be finite and below {LARGEST_LENGTH:g}, not {value}")
    return result


def whole(name: str, value: Any, least: int, most: int = LARGEST_ID) -> int:
    """A whole number in a range. ``1e9`` counts as one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not isinstance(value, numbers.Integral) and not (
        math.isfinite(value) and float(value).is_integer()
    ):
        raise ValueError(f"{name} must be a whole number, not {value}")
    result = math.trunc(value) if isinstance(value, float) else int(value)  # type: ignore[call-overload]
    if result < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if result > most:
        raise ValueError(f"{name} must be at most {most}, not {value}")
    return result


def divisions(value: Any) -> tuple[int, int, int]:
    """One number of divisions for all axes, or three."""
    values = [value] * 3 if np.ndim(value) == 0 else list(value)
    if len(values) != 3:
        raise ValueError(f"divisions must be one number or three, not {value!r}")
    x, y, z = (whole("divisions", each, 1, MOST_DIVISIONS) for each in values)
    return x, y, z


def _holds_tensors(value: Any) -> bool:
    """Whether this is a CuPy or PyTorch array, or a list that begins with some."""
    if isinstance(value, list | tuple):
        # Enough for a list per camera, and quick for a list per ray.
        return any(map(_holds_tensors, value[:32]))
    return hasattr(value, "detach") or hasattr(value, "__cuda_array_interface__")


def host_array(name: str, value: Any) -> Array:
    """An array of real numbers on the host.

    CuPy and PyTorch arrays are copied from their device.
    """
    if isinstance(value, list | tuple) and _holds_tensors(value):
        value = [host_array(name, each) for each in value]
    elif hasattr(value, "detach") and hasattr(value, "cpu"):
        value = value.detach().cpu().numpy()
    elif hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):
        value = value.get()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; remove those rows first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind == "O" and all(isinstance(each, numbers.Real) for each in array.flat):
        array = np.array(array.tolist())
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """A small float64 array of a fixed shape."""
    array = host_array(name, value).astype(np.float64)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    if not (np.abs(array) <= LARGEST_LENGTH).all():
        raise ValueError(
            f"{name} must be finite and below {LARGEST_LENGTH:g}, not {array.tolist()}"
        )
    return array


def rows_of(name: str, value: Any, width: int) -> Array:
    """Finite float64 rows, (n, width)."""
    array = host_array(name, value)
    if array.size == 0 or array.shape[1:] == (1, width):  # OpenCV returns (n, 1, width)
        array = array.reshape(-1, width)
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(f"{name} must have shape (n, {width}), not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name}, row {np.argmin(np.isfinite(array).all(axis=1))} is not finite")
    return array.astype(np.float64, copy=False)
