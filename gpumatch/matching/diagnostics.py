"""Evidence that matches are no particles.

It is summed over a run, so that tiny frames count too.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..advice import CALIBRATE, MIN_ANGLE, WRONG_IMAGES, Message
from ..checks import Array
from ..matches import Matches
from ..rays import Rays, start_at_cameras
from ..vectors import dot, sample_step, unit
from .frame import OrderedFrame
from .settings import Settings


@dataclass(frozen=True)
class DiagnosticParameters:
    """What is looked at, and how much of it earns a warning. Shares allow for a few ghosts."""

    geometry_sample: int = 500  # matches a frame, enough to see one in a hundred
    behind_share: float = 0.01  # of the matches; a sound rig has none
    narrow_angle: float = 1.0  # degrees; the depth is then over 50 times less certain than the rest
    narrow_share: float = 0.02  # of the matches
    repeated_share: float = 0.01  # of the rays
    duplicate_sample: int = 48  # matches a frame; each costs a pass over all points
    duplicate_window: float = 100  # tolerances along x, within which neighbours are sought
    duplicate_distance: float = 25  # tolerances, as groups of cameras may disagree by many
    duplicate_contrast: float = 3  # the next neighbour is so much farther than a duplicate
    duplicate_share: float = 0.2  # of the sample; chance gives a few percent
    fewest_duplicates: int = 8
    enough_rays: int = 100  # of a camera, to judge its share
    unused_share: float = 0.1  # of all rays in the volume, below which chance may explain them
    unused_best_share: float = 0.2  # unless one camera has more of its rays used than this
    idle_share: float = 0.25  # of the best camera's use, both in share and in number
    enough_matches: int = 20  # to call a camera idle


DIAGNOSTICS = DiagnosticParameters()

UNUSED = Message(
    "almost no rays are used, so the matches may all be ghosts. Likely causes: a calibration "
    f"that is off, {WRONG_IMAGES}. Check those, then the volume and the tolerance: gpumatch "
    "inspect proposes both.",
    CALIBRATE,
)
IDLE = Message(
    " takes almost no part in the matches. Likely causes: a calibration that is off, "
    f"{WRONG_IMAGES}. Check that camera's file and its place in the list.",
    CALIBRATE,
)
BEHIND = (
    "matches lie behind a camera that sees them. Check that R and t map the world into the "
    "camera and not the reverse, and that the volume lies in front of all cameras"
)
TOO_NARROW = Message(
    f"some matches' rays are within {DIAGNOSTICS.narrow_angle:g} degree of parallel or opposed, "
    f"so their depth means nothing. Require more cameras, or a wider angle.",
    MIN_ANGLE,
)
REPEATED = (
    "some rays are repeated within a camera, so particles may be reported twice. Remove the "
    "duplicate rows"
)
DUPLICATES = Message(
    "particles are reported twice, by different groups of cameras that disagree by more than the "
    "tolerance. Correct the calibration, or raise the tolerance or min_cameras.",
    CALIBRATE,
)
NO_RAY_IN_VOLUME = "no ray meets the volume: check its bounds, and that it has the rays' units"


class Diagnostic(NamedTuple):
    """A warning. A run reports each kind once."""

    kind: str
    message: str
    place: str = ""  # such as "frames 3 to 9", unless it is the frame that it comes with


@dataclass(frozen=True)
class FrameDiagnostics:
    """What one frame shows."""

    warnings: list[Diagnostic] = field(default_factory=list)  # that need no other frame
    counts: Counter[str] = field(default_factory=Counter)
    rays: Counter[int] = field(default_factory=Counter)  # per camera
    used: Counter[int] = field(default_factory=Counter)
    ghosts: float | None = None  # their estimated share, in a reconstruction
    shifts: Array | None = None  # (cameras, 2) pixels by which its images have moved


def diagnose(
    rays: Rays, frame: OrderedFrame, settings: Settings, matches: Matches
) -> FrameDiagnostics:
    """Count what may be wrong with one frame's matches."""
    needed = settings.cameras_needed(len(rays.rig))
    if not frame.cameras:
        return FrameDiagnostics()
    if frame.cameras < needed:
        message = f"the rays come from fewer cameras ({frame.cameras}) than min_cameras={needed}"
        return FrameDiagnostics([Diagnostic("cameras", message)])
    if frame.missing == len(rays):
        return FrameDiagnostics([Diagnostic("volume", NO_RAY_IN_VOLUME)])

    labels = rays.rig[frame.columns].tolist()
    per_camera = (frame.starts[1:] - frame.starts[:-1]).tolist()
    found = FrameDiagnostics(
        counts=Counter({"rays": len(rays), "missing": frame.missing, "repeated": frame.repeated}),
        rays=Counter(dict(zip(labels, per_camera))),
    )
    if not len(matches):
        return found
    present = matches.rays >= 0
    uses = [int(np.count_nonzero(column)) for column in present.T]
    found.used.update(dict(zip(rays.rig.tolist(), uses)))
    some = slice(None, None, sample_step(len(matches), DIAGNOSTICS.geometry_sample))
    found.counts.update(
        _count_bad_geometry(rays, matches.points[some], matches.rays[some], settings)
    )
    if frame.cameras >= 2 * needed and settings.max_matches_per_ray == 1:
        found.counts.update(_count_duplicates(matches.points, present, settings.distance))
    return found


def _count_bad_geometry(
    rays: Rays, points: Array, rows: Array, settings: Settings
) -> dict[str, int]:
    """Count the matches that lie behind a camera, and those that have no depth."""
    counts = {"looked at": len(rows)}
    absent = rows < 0
    if absent.any():  # another of the match's rays stands in
        rows = np.where(absent, rows.max(axis=1, keepdims=True), rows)
    directions = unit(rays.directions.take(rows, axis=0))
    if start_at_cameras(rays):
        depths = dot(points[:, None] - rays.origins.take(rows, axis=0), directions)
        counts["behind"] = int((depths < 0).any(axis=1).sum())
    if not settings.min_angle:
        cosines = np.abs(dot(directions, directions[:, :1])).min(axis=1)
        is_narrow = cosines > math.cos(math.radians(DIAGNOSTICS.narrow_angle))
        counts["narrow"] = int(np.count_nonzero(is_narrow))
    return counts


def _count_duplicates(points: Array, present: Array, distance: float) -> dict[str, int]:
    """Matches whose nearest neighbour shares no camera with them, and is far nearer
    than the next.
    """
    picks = range(0, len(points), sample_step(len(points), DIAGNOSTICS.duplicate_sample))
    window = DIAGNOSTICS.duplicate_window * distance
    duplicates = 0
    for pick in picks:
        near = np.flatnonzero(np.abs(points[:, 0] - points[pick, 0]) < window)
        gaps = np.append(np.linalg.norm(points[near] - points[pick], axis=1), [np.inf, np.inf])
        first, second = np.argpartition(gaps, (1, 2))[1:3]
        farthest = min(
            DIAGNOSTICS.duplicate_distance * distance, gaps[second] / DIAGNOSTICS.duplicate_contrast
        )
        if gaps[first] < farthest and not (present[pick] & present[near[first]]).any():
            duplicates += 1
    return {"paired": len(picks), "duplicates": duplicates}


class RunDiagnostics:
    """What a run's frames have shown so far."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._rays: Counter[int] = Counter()
        self._used: Counter[int] = Counter()

    def add(self, frame: FrameDiagnostics) -> list[Diagnostic]:
        """All warnings that now apply."""
        counts = self._counts
        counts.update(frame.counts)
        self._rays.update(frame.rays)
        self._used.update(frame.used)
        found = [*frame.warnings, *self._unused()]
        if counts["behind"] > DIAGNOSTICS.behind_share * counts["looked at"]:
            found.append(Diagnostic("behind", BEHIND))
        if counts["narrow"] > DIAGNOSTICS.narrow_share * counts["looked at"]:
            found.append(Diagnostic("narrow", TOO_NARROW))
        if counts["repeated"] > DIAGNOSTICS.repeated_share * counts["rays"]:
            found.append(Diagnostic("repeated", REPEATED))
        by_chance = max(
            DIAGNOSTICS.duplicate_share * counts["paired"], DIAGNOSTICS.fewest_duplicates
        )
        if counts["duplicates"] > by_chance:
            found.append(Diagnostic("duplicates", DUPLICATES))
        return found

    def _unused(self) -> list[Diagnostic]:
        """The warning that all cameras' rays, or some cameras', are hardly used."""
        shares = {
            camera: self._used[camera] / count
            for camera, count in self._rays.items()
            if count >= DIAGNOSTICS.enough_rays
        }
        if not shares:
            return []
        best_share = max(shares.values())
        in_volume = self._counts["rays"] - self._counts["missing"]
        few_used = self._used.total() < DIAGNOSTICS.unused_share * in_volume
        if few_used and best_share < DIAGNOSTICS.unused_best_share:
            return [Diagnostic("unused", UNUSED)]
        # A camera with many rays of its own is fine, as long as it takes part in the matches.
        most_used = max(self._used.values(), default=0)
        idle = [
            str(camera)
            for camera, share in sorted(shares.items())
            if share < DIAGNOSTICS.idle_share * best_share
            and self._used[camera] < DIAGNOSTICS.idle_share * most_used
        ]
        if idle and most_used >= DIAGNOSTICS.enough_matches:
            return [Diagnostic("idle", Message("camera " + " and camera ".join(idle), IDLE))]
        return []
