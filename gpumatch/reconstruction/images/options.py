"""The options of the optics. They are declared here, for the verbs and the commands alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array

PerCamera = ArrayLike | Sequence[ArrayLike | None] | None  # one value for all cameras, or a list

# Standard deviations in pixels. A narrower spot has no sub-pixel place, and a wider one is a blob.
NARROWEST_SPOT = 0.4
WIDEST_SPOT = 4.0


def _as_image(name: str, value: Any, or_number: bool = False) -> Array:
    """A finite array of rows and columns."""
    is_boolean = isinstance(value, np.ndarray) and value.dtype == bool
    array = value if is_boolean else checks.host_array(name, value)
    has_shape = array.ndim == 2 or (or_number and array.ndim == 0)
    if not (has_shape and np.isfinite(array).all()):
        wanted = "a finite image, or a number" if or_number else "a finite image"
        raise ValueError(f"{name} must be {wanted}")
    return array


def _as_background(name: str, value: Any) -> Array:
    return _as_image(name, value, or_number=True).astype(np.float32)


def _as_mask(name: str, value: Any) -> Array:
    return _as_image(name, value) != 0


def _as_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _as_spot(name: str, value: Any) -> float:
    width = checks.number(name, value)
    if not NARROWEST_SPOT <= width <= WIDEST_SPOT:
        raise ValueError(
            f"{name} is a standard deviation in pixels, from {NARROWEST_SPOT} to {WIDEST_SPOT}, "
            f"not {width:g}"
        )
    return width


def _option(check: Callable[[str, Any], Any], meaning: str, kind: str = "number") -> Any:
    """A field that users can set. Its ``kind`` tells the commands how to parse it."""
    return field(default=None, metadata={"check": check, "meaning": meaning, "kind": kind})


@dataclass(frozen=True, eq=False)
class OpticsOptions:
    """One camera's. What is None is learnt."""

    background: Array | None = _option(
        _as_background, "a grey level, or an image", "number or image"
    )
    noise: float | None = _option(partial(checks.number, least=0), "a pixel's standard deviation")
    spot: float | None = _option(_as_spot, "a spot's standard deviation, in pixels")
    gain: float | None = _option(checks.number, "a typical peak above the background")
    threshold: float | None = _option(checks.number, "the least peak above the background")
    saturation: float | None = _option(
        partial(checks.number, infinite=True), "the grey level at which pixels clip"
    )
    mask: Array | None = _option(_as_mask, "black where pixels are to be ignored", "image")

    invert: bool | None = _option(
        _as_switch, "the particles are dark, on a bright ground", "switch"
    )
    # What stays the same through a recording, above the smooth background.
    static: Array | None = None
    static_flickers: bool = False  # it follows the light of each pulse
    bodies_move: bool | None = None  # bright ones, which are then masked in each frame
    finds_bubbles: bool = False  # among those, as discs
    filter_width: float | None = None  # the same in all frames, so that one OTF fits them


OPTICS = {each.name: each.metadata for each in fields(OpticsOptions) if each.metadata}


class GivenOptics(NamedTuple):
    """The options as a verb gets them: each is one value, or a list with one for each camera."""

    background: Any = None
    noise: Any = None
    spot: Any = None
    gain: Any = None
    threshold: Any = None
    saturation: Any = None
    mask: Any = None
    invert: Any = None


def options_per_camera(count: int, optics: GivenOptics) -> list[OpticsOptions]:
    """Check the options, and deal them to so many cameras."""
    chosen: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, option in OPTICS.items():
        value = getattr(optics, name)
        is_list = isinstance(value, list | tuple) or np.ndim(value) in (1, 3)
        if is_list and len(value) != count:
            raise ValueError(
                f"{name} must be one value, or one for each of the {count} cameras, not "
                f"{len(value)}"
            )
        for camera_options, given in zip(chosen, value if is_list else [value] * count):
            if given is not None:
                camera_options[name] = option["check"](name, given)
    return [OpticsOptions(**camera_options) for camera_options in chosen]
