"""Chooses the links from loose ends to a frame's free points, by their odds against chance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..vectors import dot
from .neighbours import NO_ROW, Neighbours, best_first, density_from
from .prediction import Prediction
from .scatter import student_density


@dataclass(frozen=True)
class LinkParameters:
    """A link's *ratio* is the density of its miss, over that of the free points around it."""

    candidates: int = 6  # points near each prediction, the farthest of which tells that density
    # Now and then a track does what nothing has foretold, by any amount. This is the chance of that
    # for each factor of e in the miss. So even the narrowest prediction finds a point that is near.
    surprise: float = 0.002
    rivalry: float = 3  # times the ratios of all its rivals, which a link's own must exceed
    plain: float = 4  # widths, within which a point is the one that was predicted,
    apart: float = 4  # if the next is so many times farther
    most_rounds: int = 30  # in which the linked region grows, in one frame
    least_gain: float = 0.002  # of the points; after a round with fewer, the next frame goes on

    def worth(self, points: Array) -> float:
        """The links that a round must exceed for another to follow, in a frame of these points."""
        return self.least_gain * len(points)


LINKS = LinkParameters()
NEGLIGIBLE = 0.01  # a ratio that is neither a link nor a rival


class Links(NamedTuple):
    """Pairs of a loose end and a point."""

    ends: Array
    rows: Array
    squares: Array  # of their misses, in widths of the prediction


@dataclass(frozen=True, eq=False)
class LooseEnds:
    """Tracks or single points that seek their next point."""

    places: Array  # (n, 3), where they are now
    odds: Array  # the ratio that each one's link needs
    longest_step: float
    free_share: (
        float  # of the frame's points; 0 for single points, which get no benefit of surprise
    )


def choose_links(
    ends: LooseEnds, predictions: Sequence[Prediction], free: Array, extent: float, rivalry: float
) -> Links:
    """Link ends to (m, 3) free points. An end may have several predictions, and takes the best."""
    if not (len(ends.places) and len(free)):
        return Links(np.empty(0, int), np.empty(0, int), np.empty(0))
    points = Neighbours(free)
    found = [_candidates(ends, prediction, points, extent) for prediction in predictions]
    end, row, ratios, squares = map(np.concatenate, zip(*found))
    if len(predictions) > 1:
        likeliest_first = np.argsort(-ratios, kind="stable")
        _, firsts = np.unique((end * len(free) + row)[likeliest_first], return_index=True)
        once = likeliest_first[firsts]
        end, row, ratios, squares = end[once], row[once], ratios[once], squares[once]
    rivals = np.bincount(end, ratios)[end] + np.bincount(row, ratios)[row] - 2 * ratios
    likely = np.flatnonzero(ratios > 1 + rivalry * rivals)
    chosen = likely[best_first(ratios[likely], end[likely], row[likely])]
    return Links(end[chosen], row[chosen], squares[chosen])


def plain_links(predicted: Array, widths: Array, cloud: Neighbours) -> tuple[Array, Array]:
    """The ends and the rows of the links that are beyond doubt, which spares weighing most."""
    points = cloud.points
    distances, rows = cloud.nearest(predicted, 2)
    reach = LINKS.plain * widths
    is_near = distances[:, 0] < reach
    is_alone = np.bincount(rows[is_near, 0], minlength=len(points))[rows[:, 0]] == 1
    ends = np.flatnonzero(is_near & is_alone & (distances[:, 1] > LINKS.apart * reach))
    return ends, rows[ends, 0]


def _candidates(
    ends: LooseEnds, prediction: Prediction, points: Neighbours, extent: float
) -> tuple[Array, Array, Array, Array]:
    """The ends and the rows of possible links, their ratios over the needed odds, and misses."""
    distances, rows = points.nearest(prediction.points, LINKS.candidates)
    chance = density_from(distances, extent) * ends.odds
    candidates = points.points[rows]
    squares = prediction.squares(candidates - prediction.points[:, None])
    sharpness = prediction.sharpness[:, None]
    # The density of a surprise is the same at all distances within the prediction's own width.
    # It is weighed against all points, so that the last free ones are not linked however far off.
    cubes = distances.clip(0, extent) ** 3
    surprise = LINKS.surprise * ends.free_share / (4 * np.pi) * sharpness / (1 + sharpness * cubes)
    ratios = (student_density(squares) * sharpness + surprise) / chance[:, None]
    steps = candidates - ends.places[:, None]
    is_possible = (rows != NO_ROW) & (dot(steps, steps) <= ends.longest_step**2)
    end, place = np.nonzero(is_possible & (ratios > NEGLIGIBLE))
    return end, rows[end, place], ratios[end, place], squares[end, place]
