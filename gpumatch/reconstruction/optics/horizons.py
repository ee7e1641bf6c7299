"""Where each camera sees, as in object-aware tracking (Wieneke & Rockstroh, Meas. Sci. Technol. 35,
2024). Here no shape is given: bodies show by the particles that are dark behind them.

An opaque body hides all that lies beyond it. So each tile of an image has a *horizon*, the depth
beyond which a particle may be hidden. A dark view there counts neither for it nor against it. A
horizon that is too near loses nothing, since a view that is lit still counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ...checks import Array
from ...vectors import dot
from ..units import TILE


@dataclass(frozen=True)
class HorizonParameters:
    """Depths are in half diagonals of the volume. Neighbours are the nearest in an image."""

    dark: float = 0.2  # of a particle's brightness: a view below it shows nothing
    dark_behind: float = 0.9  # the share of dark views behind a body; others' spots light the rest
    dark_elsewhere: float = 0.25  # at most, where every particle is a ghost of three views in four
    evidence: float = 12  # the log odds of a body, which chance gives in one tile of 160,000
    neighbourhoods: tuple[int, ...] = (16, 64)  # for a thin body in front, and a wide one far back
    reach: int = 24  # neighbours; a hidden one among them gives a tile its horizon
    margin: float = 0.15  # before that one, which is three times their spacing in depth
    least_news: float = 0.004  # of a camera's particles: unexplained dark ones that are worth a fit
    most_rounds: int = 3  # in which particles that are seen by ever fewer cameras are found


HORIZON = HorizonParameters()
CLEAR = 2.0  # a horizon beyond the volume


class Sightings(NamedTuple):
    """What the cameras show of n particles."""

    positions: Array  # (n, 3), in the kernels' units
    pixels: Array  # (n, cameras, 2)
    is_in_image: Array  # (n, cameras)
    is_dark: Array  # (n, cameras), of those that are

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts)))


@dataclass(frozen=True, eq=False)
class Horizons:
    """Of all cameras, in float32."""

    axes: Array  # (cameras, 3): the direction in which each one's depth grows
    depths: list[Array]  # (rows, columns) of each one's tiles

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        depths = [np.array(each, np.float32) for each in fields["depths"]]
        return cls(np.array(fields["axes"], np.float32), depths)

    def to_json(self) -> dict[str, Any]:
        depths = [each.astype(float).round(2).tolist() for each in self.depths]
        return {"axes": self.axes.tolist(), "depths": depths}

    def table(self) -> Array:
        """The axes and then all tiles, as the kernels take them."""
        return np.concatenate([each.ravel() for each in (self.axes, *self.depths)])

    def may_hide(self, positions: Array, pixels: Array) -> Array:
        """(n, cameras), for (n, 3) positions and their (n, cameras, 2) pixels."""
        x, y, z = positions.T
        is_beyond = []
        for axis, depths, places in zip(self.axes, self.depths, pixels.swapaxes(0, 1)):
            last_tile = np.array(depths.shape[::-1]) - 1
            columns, rows = (places.astype(int) // TILE).clip(0, last_tile).T
            is_beyond.append(axis[0] * x + axis[1] * y + axis[2] * z > depths[rows, columns])
        return np.column_stack(is_beyond)


def unexplained_dark(sightings: Sightings, horizons: Horizons | None) -> Array:
    """For each camera, the share of the particles that are dark in it before the horizon."""
    is_dark = sightings.is_dark
    if horizons:
        is_dark = is_dark & ~horizons.may_hide(sightings.positions, sightings.pixels)
    return is_dark.sum(axis=0) / max(len(is_dark), 1)


def horizons_at(
    positions: Array, pixels: Array, axes: Array, shapes: Sequence[Sequence[int]]
) -> Horizons:
    """The horizons of a wall, from (n, 3) points all over it and their (n, cameras, 2) pixels."""
    all_depths = []
    for places, axis, shape in zip(pixels.swapaxes(0, 1), axes, shapes):
        depths = np.full([-(-side // TILE) for side in shape], CLEAR, np.float32)
        is_inside = ((places >= 0) & (places < shape[::-1])).all(axis=1)
        columns, rows = places[is_inside].astype(int).T // TILE
        np.minimum.at(depths, (rows, columns), dot(positions[is_inside], axis))
        all_depths.append(depths)
    return Horizons(axes.astype(np.float32), all_depths)


def fit_horizons(sightings: Sightings, lines: Array, shapes: Sequence[Sequence[int]]) -> Horizons:
    """Fit the horizons of images with these shapes.

    ``lines`` has each camera's unit line of sight. The shadows tell which way along it it looks.
    """
    axes = []
    all_depths = []
    for camera, (line, shape) in enumerate(zip(lines, shapes)):
        rows = np.flatnonzero(sightings.is_in_image[:, camera])
        tiles = [-(-side // TILE) for side in shape]
        middles = (np.indices(tiles).reshape(2, -1).T[:, ::-1] + 1 / 2) * TILE
        sign, depths = _camera_horizons(
            middles,
            sightings.pixels[rows, camera],
            dot(sightings.positions[rows], line),
            sightings.is_dark[rows, camera],
        )
        axes.append(sign * line)
        all_depths.append(depths.reshape(tiles).astype(np.float32))
    return Horizons(np.array(axes, np.float32), all_depths)


def _camera_horizons(
    middles: Array, pixels: Array, depths: Array, is_dark: Array
) -> tuple[int, Array]:
    """The sign of the depths that lead away from a camera, and the horizons of its tiles."""
    from scipy.spatial import KDTree

    most = max(HORIZON.neighbourhoods)
    if len(pixels) < most or is_dark.mean() < HORIZON.least_news:
        return 1, np.full(len(middles), CLEAR)
    _, neighbours = KDTree(pixels).query(middles, most)
    hidden = {sign: _hidden(neighbours, sign * depths, is_dark) for sign in (1, -1)}
    sign = max(hidden, key=lambda sign: hidden[sign].sum())
    before_hidden = np.where(hidden[sign], sign * depths - HORIZON.margin, CLEAR)
    return sign, before_hidden[neighbours[:, : HORIZON.reach]].min(axis=1)


def _hidden(neighbours: Array, depths: Array, is_dark: Array) -> Array:
    """Whether each particle is dark, among the farthest of some neighbours that nearly all are."""
    for_dark = np.log(HORIZON.dark_behind / HORIZON.dark_elsewhere)
    for_lit = np.log((1 - HORIZON.dark_behind) / (1 - HORIZON.dark_elsewhere))
    log_odds = np.where(is_dark, for_dark, for_lit)
    is_behind = np.zeros(len(depths), bool)
    for count in HORIZON.neighbourhoods:
        near = neighbours[:, :count]
        near = near[for_dark * is_dark[near].sum(axis=1) >= HORIZON.evidence]
        farthest_first = np.take_along_axis(near, np.argsort(-depths[near], axis=1), axis=1)
        evidence = log_odds[farthest_first].cumsum(axis=1)
        is_beyond_cut = np.arange(count) <= evidence.argmax(axis=1)[:, None]
        has_body = evidence.max(axis=1, keepdims=True) >= HORIZON.evidence
        is_behind[farthest_first[is_beyond_cut & has_body]] = True
    return is_behind & is_dark
