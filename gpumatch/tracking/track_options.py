"""The user's options of tracking, checked once."""

from dataclasses import dataclass
from typing import Any

from .. import checks
from ..tracks import checked_unit

LONGEST_MINIMUM = 1000  # of min_length, since so many frames are held to apply it
LONGEST_BURST = 1000


@dataclass(frozen=True)
class TrackOptions:
    """The arguments of ``track``, which describes them."""

    max_step: float | None = None
    min_length: int = 4
    fps: float | None = None
    burst: int | None = None
    bubbles: bool = False
    unit: str | None = None
    frames_per_interval: int = 1  # the usual step of the numbers, for which ``max_step`` multiplies

    def __post_init__(self) -> None:
        length = checks.whole("min_length", self.min_length, 2, LONGEST_MINIMUM)
        object.__setattr__(self, "min_length", length)
        if self.burst is not None:
            object.__setattr__(self, "burst", checks.whole("burst", self.burst, 1, LONGEST_BURST))
        object.__setattr__(self, "unit", checked_unit(self.unit))
        for name in "max_step", "fps":
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.number(name, value))

    def describe(self) -> dict[str, Any]:
        """The options as JSON can hold them."""
        described = {"max_step": self.max_step, "min_length": self.min_length, "fps": self.fps}
        later = {"burst": self.burst, "bubbles": self.bubbles, "unit": self.unit}
        return described | {name: value for name, value in later.items() if value}
