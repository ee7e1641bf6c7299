"""The user's options of tracking, checked once."""

from dataclasses import dataclass
from typing import Any

from .. import checks
from ..tracks import checked_unit

LONGEST_MINIMUM = 1000  # of min_length, since so many frames are held to apply it
LONGEST_BURST = 1000
STRONGEST_SMOOTHING = 10_000  # at which any window is one parabola


def checked_smoothing(value: Any) -> float:
    """The strength of the smoothing, as a factor on the usual one."""
    if (strength := checks.number("smoothing", value, least=0)) > STRONGEST_SMOOTHING:
        raise ValueError(f"smoothing must be at most {STRONGEST_SMOOTHING}, not {value}")
    return strength


@dataclass(frozen=True)
class TrackOptions:
    """The arguments of ``track``, which describes them."""

    max_step: float | None = None
    min_length: int = 4
    fps: float | None = None
    burst: int | None = None
    bubbles: bool = False
    unit: str | None = None
    smoothing: float = 1
    frames_per_interval: int = 1  # the usual step of the numbers, for which ``max_step`` multiplies

    def __post_init__(self) -> None:
        length = checks.whole("min_length", self.min_length, 2, LONGEST_MINIMUM)
        object.__setattr__(self, "min_length", length)
        if self.burst is not None:
            object.__setattr__(self, "burst", checks.whole("burst", self.burst, 1, LONGEST_BURST))
        object.__setattr__(self, "smoothing", checked_smoothing(self.smoothing))
        object.__setattr__(self, "unit", checked_unit(self.unit))
        for name in "max_step", "fps":
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.number(name, value))

    def describe(self) -> dict[str, Any]:
        """The options as JSON can hold them."""
        described = {"max_step": self.max_step, "min_length": self.min_length, "fps": self.fps}
        later = {"burst": self.burst, "bubbles": self.bubbles, "unit": self.unit}
        if self.smoothing != 1:
            described["smoothing"] = self.smoothing
        return described | {name: value for name, value in later.items() if value}
