"""Starts tracks from the particles that belong to none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..checks import Array
from .active import ActiveTracks, Cloud, same_ids
from .clock import Clock, Extent
from .extrapolation import Extrapolator, padded
from .first_tracks import TripleSearch
from .links import LINKS
from .pairing import grow_pairs
from .prediction import after_step

KNOWN_MOTION = 0.1  # the share of tracked points, from which first tracks are only sought nearby


class Starter:
    """Numbers the tracks of one pass."""

    def __init__(self, clock: Clock, extent: Extent) -> None:
        self._clock = clock
        self._extent = extent
        self._next_id = 0

    def start(self, recent: Sequence[Cloud], tracks: ActiveTracks) -> ActiveTracks:
        """The tracks, with those that end in the last of some frames added."""
        new = [self._known(recent[-frames:]) for frames in range(2, len(recent) + 1)]
        if len(recent) >= 3 and not recent[-1].is_known:  # or else the last pass has sought those
            new.append(self._triples(recent[-3:]))
        if len(recent) >= 2 and all(map(len, _startable(recent[-2:]))):
            steps = [
                each.histories[:, -2:].compress(each.missed == 0, axis=0) for each in (tracks, *new)
            ]
            new.append(self._pairs(recent[-2:], np.vstack(steps)))
        return tracks.joined(*new)

    def _known(self, clouds: Sequence[Cloud]) -> ActiveTracks:
        """The last pass's tracks that have a point in the first of some frames, and in the last."""
        ends = [clouds[0], clouds[-1]]
        free = [cloud.free_rows() for cloud in ends]
        found = same_ids(*(cloud.former_ids[rows] for cloud, rows in zip(ends, free)))
        tracks = self._started(ends, free, np.column_stack(found))
        if len(clouds) == 2:
            return tracks
        times = self._clock.times[-len(clouds) :]
        shares = ((times - times[0]) / (times[-1] - times[0]))[:, None]
        first, last = tracks.histories[:, -2, None], tracks.histories[:, -1, None]
        straight = padded(first + shares * (last - first))
        return replace(tracks, histories=straight, lengths=np.full(len(tracks), len(clouds)))

    def _triples(self, clouds: Sequence[Cloud]) -> ActiveTracks:
        """The tracks that three points show by themselves, however the others move."""
        clock = self._clock
        free = _startable(clouds)
        firsts, middles, lasts = (cloud.points[rows] for cloud, rows in zip(clouds, free))
        pace = clock.interval() / clock.interval(1)
        limits = clock.longest_step(1), clock.longest_step()
        search = TripleSearch(firsts, middles, lasts, pace, limits, self._extent.length)
        knows_motion = len(middles) < (1 - KNOWN_MOTION) * len(clouds[1].points)
        tracks = self._started(clouds, free, search.find(knows_motion))

        # Their roughness is what their third points show, as a step of their first two.
        rows = np.arange(len(tracks))
        pairs = replace(tracks, histories=padded(tracks.histories[:, -3:-1]), lengths=0 * rows + 2)
        thirds = tracks.histories[:, -1].copy()
        _, roughness, _ = after_step(
            pairs, rows, Extrapolator(clock.times), thirds, rows, thirds, self._extent.least_width
        )
        return replace(tracks, roughness=roughness)

    def _pairs(self, clouds: Sequence[Cloud], steps: Array) -> ActiveTracks:
        """The tracks of two points, whose step is like those of the (n, 2, 3) others nearby."""
        free = _startable(clouds)
        before, after = (cloud.points[rows] for cloud, rows in zip(clouds, free))
        worth = LINKS.worth(clouds[1].points)
        found = grow_pairs(before, after, steps, self._clock.longest_step(), self._extent, worth)
        return self._started(clouds, free, found)

    def _started(self, clouds: Sequence[Cloud], free: list[Array], found: Array) -> ActiveTracks:
        """New tracks through some clouds. ``found`` has (n, frames) places among the free rows."""
        ids = self._next_id + np.arange(len(found))
        self._next_id += len(ids)
        points = []
        for cloud, free_rows, places in zip(clouds, free, found.T):
            rows = free_rows[places]
            cloud.ids[rows] = ids
            points.append(cloud.points.take(rows, axis=0))
        return ActiveTracks.started(ids, np.stack(points, axis=1), clouds[-1], rows)


def _startable(clouds: Sequence[Cloud]) -> list[Array]:
    """Each frame's rows that may start a track.

    The last pass has known more of its own tracks' ends, unless the newest frame is found anew.
    """
    return [each.unknown_rows() if clouds[-1].is_known else each.free_rows() for each in clouds]
