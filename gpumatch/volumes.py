"""Where particles may be: a box or a cylinder."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Array
from .vectors import dot, unit

Point = tuple[float, float, float]

SMALLEST_EXTENT = 1e-100

ROUNDING = 1e-13  # of a length in float64, with a margin for the few operations that made it


@dataclass(frozen=True)
class Box:
    """A volume whose faces lie across the axes."""

    lower: Point
    upper: Point

    @cached_property
    def centre(self) -> Array:
        return (np.array(self.lower) + self.upper) / 2

    @cached_property
    def half(self) -> Array:
        return (np.array(self.upper) - self.lower) / 2


@dataclass(frozen=True, init=False)
class Cylinder:
    """A pipe or a Taylor–Couette gap around the axis from ``start`` to ``end``.

    Matches lie between ``inner_radius`` and ``radius``. The inner cylinder is opaque: a ray ends
    where it first hits it, so directions must point away from the cameras.
    """

    start: Point
    end: Point
    radius: float
    inner_radius: float

    def __init__(
        self, start: ArrayLike, end: ArrayLike, radius: float, inner_radius: float = 0
    ) -> None:
        set_field = object.__setattr__
        set_field(self, "start", tuple(checks.finite_array("start", start, (3,)).tolist()))
        set_field(self, "end", tuple(checks.finite_array("end", end, (3,)).tolist()))
        set_field(self, "radius", checks.number("radius", radius))
        set_field(self, "inner_radius", checks.number("inner_radius", inner_radius, least=0))
        if np.abs(np.subtract(self.end, self.start)).max() < SMALLEST_EXTENT:
            raise ValueError(f"start and end of a cylinder must differ, but both are {self.start}")
        if self.inner_radius >= self.radius:
            raise ValueError(f"inner_radius={inner_radius} must be smaller than radius={radius}")


Volume = Box | Cylinder


def as_volume(value: Any) -> Volume:
    """A checked volume, from ``[[x0, x1], [y0, y1], [z0, z1]]`` or from six numbers."""
    if isinstance(value, Box | Cylinder):
        return value
    array = checks.host_array("volume", value)
    if array.shape not in ((3, 2), (6,)):
        raise ValueError(
            f"volume must be [[x0, x1], [y0, y1], [z0, z1]] or a Cylinder, not shape {array.shape}"
        )
    bounds = checks.finite_array("volume", array.reshape(3, 2), (3, 2))
    for name, (low, high) in zip("xyz", bounds):
        if high - low < SMALLEST_EXTENT:
            fault = "reversed" if high < low else "empty"
            raise ValueError(
                f"volume is {fault} in {name}: the lower bound {low:g} must be below {high:g}"
            )
    lower, upper = bounds.T.tolist()
    return Box(tuple(lower), tuple(upper))


def axis_of(cylinder: Cylinder) -> tuple[Array, float]:
    """The axis as a unit vector, and its length."""
    step = np.subtract(cylinder.end, cylinder.start)
    length = float(np.sqrt(dot(step, step)))
    return step / length, length


def bounding_box(volume: Volume) -> Box:
    """The smallest box that holds a volume."""
    if isinstance(volume, Box):
        return volume
    squares = axis_of(volume)[0] ** 2
    rim = volume.radius * np.sqrt(np.roll(squares, 1) + np.roll(squares, 2))
    lower = np.minimum(volume.start, volume.end) - rim
    upper = np.maximum(volume.start, volume.end) + rim
    return Box(tuple(lower.tolist()), tuple(upper.tolist()))


def bounds_of(volume: ArrayLike | Volume | None) -> Array | None:
    """(3, 2): the lower and upper bounds of the box around a volume, if there is one."""
    if volume is None:
        return None
    box = bounding_box(as_volume(volume))
    return np.column_stack([box.lower, box.upper])


def first_hits(cylinder: Cylinder, radius: float, origins: Array, directions: Array) -> Array:
    """How far past its origin each whole line enters a solid cylinder of this radius; infinity if
    never.
    """
    axis, length = axis_of(cylinder)
    offsets = origins - cylinder.start
    headings = unit(directions)
    height = dot(offsets, axis)
    climb = dot(headings, axis)
    across = offsets - height[:, None] * axis
    drift = headings - climb[:, None] * axis
    speed = dot(drift, drift)
    with np.errstate(all="ignore"):
        nearest = np.where(speed > 0, -dot(across, drift) / speed, 0)
        gap = across + nearest[:, None] * drift
        half_chord = np.sqrt((radius * radius - dot(gap, gap)) / speed)  # NaN for a miss
        bottom = -height / climb
        top = (length - height) / climb
        enter = np.maximum(nearest - half_chord, np.minimum(bottom, top))
        leave = np.minimum(nearest + half_chord, np.maximum(bottom, top))
        # A hair early, so that rounding cannot carry a ray through an end face that lies in a grid
        # plane.
        return np.where(enter < leave, enter - ROUNDING * (np.abs(enter) + length), np.inf)
