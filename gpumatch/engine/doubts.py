"""Signs that matches are no particles. They are summed over a run, so that tiny frames count too."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..matches import Matches
from ..rays import Rays
from ..settings import Settings
from ..volumes import dot, unit
from .frame import Frame

SAMPLE = 500  # matches whose geometry is looked at
TWIN_SAMPLE = 48
ENOUGH_RAYS = 100  # of a camera, to judge its share
NARROW = 1.0  # degrees; the depth is then over 50 times less certain than the rest

Note = tuple[str, str]  # a warning's kind and text


@dataclass(frozen=True)
class Signs:
    """What one frame shows."""

    notes: list[Note]  # that need no other frame
    counts: Counter[str]
    rays: Counter[int]  # per camera
    used: Counter[int]


def examine(rays: Rays, frame: Frame, settings: Settings, matches: Matches) -> Signs:
    needed = settings.cameras_needed(len(rays.rig))
    signs = Signs([], Counter(), Counter(), Counter())
    if frame.cameras < needed:
        if frame.cameras:
            signs.notes.append(
                ("cameras", f"the rays come from fewer cameras ({frame.cameras}) than min_cameras={needed}")
            )
        return signs
    if frame.missing == len(rays):
        signs.notes.append(("volume", "no ray meets the volume: check its bounds, and that it has the rays' units"))
        return signs
    signs.rays.update(dict(zip(rays.rig[frame.columns].tolist(), np.diff(frame.starts).tolist())))
    signs.counts.update(rays=len(rays), missing=frame.missing, repeated=frame.repeated)
    if len(matches):
        present = matches.rays >= 0
        signs.used.update(dict(zip(rays.rig.tolist(), (int(np.count_nonzero(each)) for each in present.T))))
        step = len(matches) // SAMPLE + 1
        signs.counts.update(_geometry(rays, matches.points[::step], matches.rays[::step], not settings.min_angle))
        if frame.cameras >= 2 * needed and settings.max_matches_per_ray == 1:
            signs.counts.update(_twins(matches.points, present, settings.distance))
    return signs


def _geometry(rays: Rays, points: Array, rows: Array, angles: bool) -> dict[str, int]:
    counts = {"looked at": len(rows)}
    rows = np.where(rows < 0, rows.max(axis=1, keepdims=True), rows)  # a ray stands in for the absent ones
    directions = unit(rays.directions[rows])
    if rays._facing:
        counts["behind"] = int((dot(points[:, None] - rays.origins[rows], directions) < 0).any(axis=1).sum())
    if angles:
        cosines = np.abs(dot(directions, directions[:, :1])).min(axis=1)
        counts["narrow"] = int((cosines > np.cos(np.radians(NARROW))).sum())
    return counts


def _twins(points: Array, present: Array, distance: float) -> dict[str, int]:
    """Matches whose nearest neighbour shares no camera with them, and is far nearer than the next."""
    picks = np.arange(0, len(points), len(points) // TWIN_SAMPLE + 1)
    twins = 0
    cameras = present @ (1 << np.arange(present.shape[1]))
    for pick in picks:
        near = np.flatnonzero(np.abs(points[:, 0] - points[pick, 0]) < 100 * distance)
        gaps = np.append(np.linalg.norm(points[near] - points[pick], axis=1), [np.inf, np.inf])
        first, second = np.argpartition(gaps, (1, 2))[1:3]
        twins += bool(gaps[first] < min(25 * distance, gaps[second] / 3) and not cameras[pick] & cameras[near[first]])
    return {"paired": len(picks), "twins": twins}


class Doubts:
    """The signs of a run so far."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._rays: Counter[int] = Counter()
        self._used: Counter[int] = Counter()

    def add(self, signs: Signs) -> list[Note]:
        """All that is now in doubt. The caller reports each kind once."""
        counts = self._counts
        counts.update(signs.counts)
        self._rays.update(signs.rays)
        self._used.update(signs.used)
        notes = [*signs.notes, *self._unused()]
        if counts["behind"] > 0.01 * counts["looked at"]:
            notes.append(("behind", BEHIND))
        if counts["narrow"] > 0.02 * counts["looked at"]:
            notes.append(("narrow", TOO_NARROW))
        if counts["repeated"] > 0.01 * counts["rays"]:
            notes.append(("repeated", REPEATED))
        if counts["twins"] > max(0.2 * counts["paired"], 8):
            notes.append(("twins", TWINS))
        return notes

    def _unused(self) -> list[Note]:
        shares = {camera: self._used[camera] / count for camera, count in self._rays.items() if count >= ENOUGH_RAYS}
        if not shares:
            return []
        if self._used.total() < 0.1 * (self._counts["rays"] - self._counts["missing"]) and max(shares.values()) < 0.2:
            return [("unused", UNUSED)]
        # A camera with many rays of its own is fine, as long as it takes part in the matches.
        best = max(shares.values())
        most = max(self._used.values(), default=0)
        idle = [str(c) for c, share in sorted(shares.items()) if share < 0.25 * best and self._used[c] < 0.25 * most]
        return [("idle", IDLE.format(" and camera ".join(idle)))] if idle and most >= 20 else []


CAUSES = "swapped cameras, pixel rows given as columns, frames out of step, or a calibration that is off"
UNUSED = (
    f"almost no rays are used, so the matches may all be ghosts. Likely causes: {CAUSES}. Check those, then the "
    "volume and the tolerance: gpumatch inspect proposes both, and --calibrate mends a few pixels"
)
IDLE = (
    f"camera {{}} takes almost no part in the matches. Likely causes: {CAUSES}. Check that camera's file and its "
    "place in the list; --calibrate mends a few pixels"
)
BEHIND = (
    "matches lie behind a camera that sees them. Check that R and t map the world into the camera and not the "
    "reverse, and that the volume lies in front of all cameras"
)
TOO_NARROW = (
    f"some matches' rays are within {NARROW:g} degree of parallel or opposed, so their depth means nothing. Drop them "
    "with min_angle (--min-angle), or require more cameras"
)
REPEATED = "some rays are repeated within a camera, so particles may be reported twice. Remove the duplicate rows"
TWINS = (
    "particles are reported twice, by different groups of cameras that disagree by more than the tolerance. Mend "
    "the calibration (--calibrate), or raise the tolerance or min_cameras"
)
