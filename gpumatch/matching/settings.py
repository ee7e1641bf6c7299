"""A matcher's options, checked once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..matches import Matches
from ..rays import MOST_CAMERAS
from ..volumes import Box, Cylinder, Volume, as_volume, axis_of, bounding_box
from .rules import Rule, SharedVoxel, Tolerance

BACKENDS = ("auto", "cuda", "cpu", "numpy")
SELECTIONS = ("best_first", "vote", "joint")
MAX_CANDIDATES = 30_000_000
MOST_UNEQUAL = 1000  # beyond this, the fit would lose a coarse ray in rounding

Ranker = Callable[[Matches], ArrayLike]


@dataclass(frozen=True)
class Limits:
    """What the fit demands of a candidate, in the order of `Limits` in kernels/matching/fit.cu.

    A bound that does not apply is infinite. The cylinder's start is relative to the centre, and its
    length is 0 if there is none.
    """

    centre: Array
    lower: Array
    upper: Array
    start: Array
    axis: Array
    length: float
    inner_squared: float
    outer_squared: float
    max_error: float
    max_size_ratio: float
    min_sine_squared: float  # of min_angle


class Speed(NamedTuple):
    """The settings that say where the work is done, and change no result."""

    backend: str
    threads: int | None
    device: int | None = None


@dataclass(frozen=True)
class Settings:
    """The arguments of ``Matcher``, which describes them."""

    volume: Volume
    rule: Rule
    min_cameras: int | None = None
    max_matches_per_ray: int = 1
    min_separation: float = 0.0
    max_size_ratio: float | None = None
    select: str | Ranker = "best_first"
    backend: str = "auto"
    device: int | None = None
    threads: int | None = None
    memory_limit: int | None = None
    max_candidates: int = MAX_CANDIDATES
    min_angle: float = 0.0

    def __post_init__(self) -> None:
        def check(
            name: str, how: Callable[..., Any], optional: bool = False, **bounds: float
        ) -> None:
            value = getattr(self, name)
            if value is not None or not optional:
                object.__setattr__(self, name, how(name, value, **bounds))

        object.__setattr__(self, "volume", as_volume(self.volume))
        check("min_cameras", checks.whole, optional=True, least=2, most=MOST_CAMERAS)
        check("max_matches_per_ray", checks.whole, least=1)
        check("min_separation", checks.number, least=0)
        check("max_size_ratio", checks.number, optional=True, least=1)
        check("min_angle", checks.number, least=0)
        if self.min_angle >= 90:
            raise ValueError(f"min_angle must be below 90 degrees, not {self.min_angle}")
        check("device", checks.whole, optional=True, least=0)
        check("threads", checks.whole, optional=True, least=1, most=4096)
        check("memory_limit", checks.whole, optional=True, least=1)
        check("max_candidates", checks.whole, least=1, most=2**31 - 1)
        if not callable(self.select) and self.select not in SELECTIONS:
            raise ValueError(
                f"select must be one of {SELECTIONS} or a function, not {self.select!r}"
            )
        if self.select == "joint" and self.max_matches_per_ray > 1:
            raise ValueError(
                'select="joint" gives each ray to one particle at most: '
                "set max_matches_per_ray=1, or use another selection"
            )
        if self.backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, not {self.backend!r}")
        if self.device is not None and self.backend in ("cpu", "numpy"):
            raise ValueError(f"device picks a GPU, so it does not go with backend={self.backend!r}")

    def cameras_needed(self, rig_size: int) -> int:
        """``min_cameras``, or its default for a rig of so many."""
        return self.min_cameras or default_min_cameras(rig_size)

    def describe(self) -> dict[str, Any]:
        """The options that decide the result, as JSON can hold them."""
        volume = self.volume
        rule = self.rule
        described: dict[str, Any] = {}
        if isinstance(volume, Box):
            described["volume"] = list(zip(volume.lower, volume.upper))
        else:
            described["volume"] = asdict(volume)
        if isinstance(rule, Tolerance):
            described["tolerance"] = rule.describe()
        else:
            described["shared_voxel"] = asdict(rule)
        for name in (
            "min_cameras",
            "max_matches_per_ray",
            "min_separation",
            "max_size_ratio",
            "select",
        ):
            described[name] = getattr(self, name)
        if self.min_angle:  # so that runs from before this option compare equal
            described["min_angle"] = self.min_angle
        return described

    @property
    def distance(self) -> float:
        """About how far a match's rays may be from its point."""
        if isinstance(self.rule, Tolerance):
            return self.rule.tolerance
        return min(self.rule.max_error, float((self.box.half / self.rule.divisions).max()))

    @cached_property
    def box(self) -> Box:
        return bounding_box(self.volume)

    @cached_property
    def limits(self) -> Limits:
        """The volume and the bounds on a candidate, as the fit takes them."""
        box = self.box
        rule = self.rule
        volume = self.volume
        if isinstance(rule, Tolerance):
            lower = np.array(box.lower)
            upper = np.array(box.upper)
            max_error = math.inf
        else:  # STM keeps points outside its box
            lower = np.full(3, -np.inf)
            upper = np.full(3, np.inf)
            max_error = rule.max_error
        walls = (np.zeros(3), np.zeros(3), 0.0, 0.0, 0.0)
        if isinstance(volume, Cylinder):
            walls = (
                volume.start - box.centre,
                *axis_of(volume),
                volume.inner_radius**2,
                volume.radius**2,
            )
        return Limits(
            box.centre,
            lower,
            upper,
            *walls,
            max_error,
            self.max_size_ratio or math.inf,
            math.sin(math.radians(self.min_angle)) ** 2,
        )


def default_min_cameras(rig_size: int) -> int:
    """Pairs meet by chance so often that they only count where there is no third camera."""
    return 2 if rig_size == 2 else 3


def choose_rule(
    tolerance: float | Mapping[int, float] | None,
    rule: SharedVoxel | None,
    divisions: ArrayLike | None,
) -> Rule:
    """The checked rule that these arguments of a matcher mean."""
    if rule is None:
        if tolerance is None:
            raise ValueError("give either tolerance or rule")
        grid = None if divisions is None else checks.divisions(divisions)
        if isinstance(tolerance, Mapping):
            return _tolerance_per_camera(tolerance, grid)
        return Tolerance(checks.number("tolerance", tolerance), grid)
    if tolerance is not None:
        raise ValueError("give either tolerance or rule, not both")
    if not isinstance(rule, SharedVoxel):
        raise TypeError(f"rule must be a gpumatch.SharedVoxel, not {rule!r}")
    if divisions is not None:
        raise ValueError(
            "divisions goes with tolerance; a SharedVoxel rule has divisions of its own"
        )
    return rule


def _tolerance_per_camera(
    given: Mapping[int, float], grid: tuple[int, int, int] | None
) -> Tolerance:
    """The rule for a mapping of camera labels to distances."""
    if not given:
        raise ValueError("tolerance is an empty mapping: give a distance for each camera")
    distances = {}
    for label, distance in given.items():
        checked = checks.whole("a camera label in tolerance", label, -(2**63))
        distances[checked] = checks.number(f"the tolerance of camera {label}", distance)
    widest = max(distances.values())
    if widest > MOST_UNEQUAL * min(distances.values()):
        raise ValueError(
            f"the cameras' tolerances may differ by a factor of {MOST_UNEQUAL} at most"
        )
    return Tolerance(widest, grid, tuple(sorted(distances.items())))
