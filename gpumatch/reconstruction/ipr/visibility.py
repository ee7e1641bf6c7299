"""How many cameras see each place, and so how many rays a match needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...vectors import unit
from ..backends.residuals import DROPPED, pixels_of_spots
from ..images.preprocessing import Preprocessed
from ..optics.horizons import HORIZON, Horizons, Sightings, fit_horizons, unexplained_dark
from ..optics.rig import Rig


@dataclass(frozen=True)
class VisibilityParameters:
    """Shares are of the places that enough cameras see."""

    well_seen: float = 0.25  # whose cameras the first iterations need, so that few ghosts are made
    worst_seen: float = 0.02  # that no match need reach, as they are corners and fringes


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
    """For each of (n, 3) positions, the cameras that surely see it."""
    pixels = rig.rough_pixels(positions)
    sees: Array = np.asarray(((pixels >= 0) & (pixels < np.array(rig.shapes)[:, ::-1])).all(axis=2))
    for camera, image in enumerate(images):
        columns, rows = pixels[sees[:, camera], camera].astype(int).T
        sees[sees[:, camera], camera] = ~np.isnan(image.grey[rows, columns])
    if horizons := rig.projection.horizons:
        sees &= ~horizons.may_hide(positions, pixels)
    return sees.sum(axis=1)


def better_horizons(rig: Rig, latest: Sightings, earlier: Sequence[Sightings]) -> Horizons | None:
    """Horizons that explain many more of the latest dark views than the rig's do, if any."""
    before = unexplained_dark(latest, rig.projection.horizons)
    if before.max() < HORIZON.least_news:
        return None
    lines = unit(np.cross(rig.slopes[:, 0], rig.slopes[:, 1]))
    horizons = fit_horizons(Sightings.joined([*earlier, latest]), lines, rig.shapes)
    news = before - unexplained_dark(latest, horizons)
    return horizons if news.max() >= HORIZON.least_news else None


def sightings_of(particles: Array, views: Array) -> Sightings:
    """What the records of ``Residuals.particles`` show."""
    kept = np.flatnonzero(particles["state"] != DROPPED)
    particles, views = particles[kept], views[kept]
    is_in_image = views["spot"]["strips"] > 0
    is_dark = is_in_image & (views["intensity"] < HORIZON.dark * particles["brightness"][:, None])
    return Sightings(particles["position"], pixels_of_spots(views["spot"]), is_in_image, is_dark)
