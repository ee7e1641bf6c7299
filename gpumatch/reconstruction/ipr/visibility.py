"""How many cameras see each place, and so how many rays a match needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...vectors import axes_across
from ...volumes import Cylinder, Volume, axis_of
from ..backends.residuals import DROPPED, pixels_of_spots
from ..images.preprocessing import Preprocessed
from ..optics.horizons import (
    HORIZON,
    Horizons,
    Sightings,
    fit_horizons,
    horizons_at,
    unexplained_dark,
)
from ..optics.rig import Rig
from ..units import TILE


@dataclass(frozen=True)
class VisibilityParameters:
    """Shares are of the places that enough cameras see."""

    well_seen: float = 0.25  # whose cameras the first iterations need, so that few ghosts are made
    worst_seen: float = 0.02  # that no match need reach, as they are corners and fringes
    shared: float = 0.1  # that cameras must all see, for their shifts to be found together
    group: int = 4  # cameras, where not all share so many
    wall_spacing: float = 0.4  # tiles between the points of a known wall, so that each has some
    most_wall_steps: int = 400  # along it and around it, which serves images of 2,500 px


VISIBILITY = VisibilityParameters()


class MatchSizes(NamedTuple):
    """The rays that a match needs in each kind of iteration."""

    full: int
    loose: int  # in every second strict one
    lenient: int


def strict_views(cameras: int, needed: int) -> int:
    """The views that a particle needs in the strict iterations, where so many cameras see it."""
    return max(needed, cameras if cameras <= 4 else cameras - cameras // 4)


def lenient_views(cameras: int, needed: int) -> int:
    """The same in the lenient ones."""
    return max(needed, cameras // 2 + 1 if needed > 2 else 2)


def match_sizes(seen_by: Array, needed: int) -> MatchSizes:
    """The sizes for a volume whose places are each ``seen_by`` so many cameras."""
    usable = np.sort(np.append(seen_by[seen_by >= needed], needed))
    most = int(usable[int((1 - VISIBILITY.well_seen) * len(usable))])
    fewest = int(usable[int(VISIBILITY.worst_seen * len(usable))])
    full = strict_views(most, needed)
    loose = max(needed, min(full - 1, strict_views(fewest, needed)))
    return MatchSizes(full, loose, lenient_views(fewest, needed))


def cameras_seeing(rig: Rig, images: Sequence[Preprocessed], positions: Array) -> Array:
    """For each of (n, 3) positions, how many cameras surely see it."""
    return is_seen(rig, images, positions).sum(axis=1)


def is_seen(rig: Rig, images: Sequence[Preprocessed], positions: Array) -> Array:
    """(n, cameras): whether each camera surely sees each of (n, 3) positions."""
    pixels = rig.rough_pixels(positions)
    sees: Array = np.asarray(((pixels >= 0) & (pixels < np.array(rig.shapes)[:, ::-1])).all(axis=2))
    for camera, image in enumerate(images):
        columns, rows = pixels[sees[:, camera], camera].astype(int).T
        sees[sees[:, camera], camera] = ~np.isnan(image.grey[rows, columns])
    if horizons := rig.projection.horizons:
        sees &= ~horizons.may_hide(positions, pixels)
    return sees


def camera_groups(sees: Array) -> list[tuple[int, ...]]:
    """Sets of cameras that share places, given which ones see each of (n, cameras) places.

    That is all cameras if they share enough. Or else each gets the others that suit it best.
    """
    cameras = sees.shape[1]
    enough = VISIBILITY.shared * np.count_nonzero(sees.sum(axis=1) >= 3)
    if np.count_nonzero(sees.all(axis=1)) >= enough:
        return [tuple(range(cameras))]
    groups = set()
    for first in range(cameras):
        group = [first]
        while len(group) < VISIBILITY.group:
            shared = sees[sees[:, group].all(axis=1)].sum(axis=0)
            shared[group] = 0
            if shared.max() < max(enough, 1):
                break
            group.append(int(shared.argmax()))
        groups.add(tuple(sorted(group)))
    return sorted(group for group in groups if len(group) >= 3)


def shadow_of(volume: Volume, rig: Rig) -> Horizons | None:
    """The horizons that the inner cylinder of a volume makes, if it has one."""
    if not (isinstance(volume, Cylinder) and volume.inner_radius):
        return None
    axis, length = axis_of(volume)
    spacing = VISIBILITY.wall_spacing * TILE * float(rig.pixel.min())
    heights, turns = (
        np.linspace(0, 1, min(int(size / spacing) + 2, VISIBILITY.most_wall_steps))
        for size in (length, 2 * np.pi * volume.inner_radius)
    )
    angles = 2 * np.pi * turns
    ring = volume.inner_radius * np.column_stack([np.cos(angles), np.sin(angles)])
    wall = volume.start + (length * heights)[:, None, None] * axis + ring @ axes_across(axis)[:2]
    positions = (wall.reshape(-1, 3) - rig.centre) / rig.unit
    return horizons_at(positions, rig.pixels(positions), rig.lines_of_sight(), rig.shapes)


def better_horizons(rig: Rig, latest: Sightings, earlier: Sequence[Sightings]) -> Horizons | None:
    """Horizons that explain many more of the latest dark views than the rig's do, if any."""
    before = unexplained_dark(latest, rig.projection.horizons)
    if before.max() < HORIZON.least_news:
        return None
    horizons = fit_horizons(Sightings.joined([*earlier, latest]), rig.lines_of_sight(), rig.shapes)
    news = before - unexplained_dark(latest, horizons)
    return horizons if news.max() >= HORIZON.least_news else None


def sightings_of(particles: Array, views: Array) -> Sightings:
    """What the records of ``Residuals.particles`` show."""
    kept = np.flatnonzero(particles["state"] != DROPPED)
    particles, views = particles[kept], views[kept]
    is_in_image = views["spot"]["strips"] > 0
    is_dark = is_in_image & (views["intensity"] < HORIZON.dark * particles["brightness"][:, None])
    return Sightings(particles["position"], pixels_of_spots(views["spot"]), is_in_image, is_dark)
