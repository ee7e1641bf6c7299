"""What tells one place on a plate from another: its marks, and its edges."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay, KDTree

from ..checks import Array
from .lattice import Level


@dataclass(frozen=True)
class MarkParameters:
    """A mark is a place whose surroundings differ from the usual, alike on opposite sides.

    Dirt lies on one side only. Marks are sought at the dots, and halfway between them.
    """

    reach: tuple[float, float] = (0.35, 0.2)  # cells around a place, with one level and with two
    samples: int = 33  # across that
    corners: float = 1.3  # reaches from it, where the plate is bare even around a large mark
    deviations: float = 6  # median ones, by which a sample differs
    least_deviation: float = 0.003  # of the dots' contrast, for images without noise
    least_area: float = 0.25  # of a dot's
    rare: tuple[float, float] = (0.9, 3)  # a quantile of all places' areas, and a mark's over that
    guides: int = 5  # nearest dots, which tell the contrast


MARKS = MarkParameters()


class Landmarks(NamedTuple):
    """Places are in cells."""

    places: Array  # (n, 2) of the marks
    areas: Array  # by which they exceed the usual, in dots; negative for a small or missing dot
    corners: Array | None  # (2, 2): the lowest and the highest node, if all edges are in view


def find_landmarks(light: Array, levels: list[Level]) -> Landmarks:
    """``light`` is the image, negated if the dots are dark."""
    halves = [(0, 0), (1 / 2, 0), (0, 1 / 2)] + [(1 / 2, 1 / 2)] * (len(levels) == 1)
    marks: dict[tuple[float, ...], float] = {}
    for level in levels:
        low, high = level.nodes.min(axis=0), level.nodes.max(axis=0)
        nodes = np.stack(np.meshgrid(*map(np.arange, low, high + 1)), axis=-1).reshape(-1, 2)
        hull = Delaunay(level.nodes)
        for half in halves:
            places = (nodes + half)[hull.find_simplex(nodes + half, tol=1e-6) >= 0]
            areas = _odd_areas(light, level, places, MARKS.reach[len(levels) - 1])
            quantile, times = MARKS.rare
            is_odd = np.zeros(len(places), bool)
            # Between dots only more light is a mark: less is a shadow.
            for own in [areas] if any(half) else [areas, -areas]:
                is_odd |= own > max(MARKS.least_area, times * np.quantile(own, quantile))
            for place, area in zip(map(tuple, places[is_odd]), areas[is_odd]):
                marks[place] = max(area, marks.get(place, -np.inf))
    places = np.array(list(marks)).reshape(-1, 2)
    return Landmarks(places, np.array(list(marks.values())), _corners(light.shape, levels))


def _odd_areas(light: Array, level: Level, places: Array, reach: float) -> Array:
    """For each place, the area that is unusually bright on opposite sides, or unusually dark."""
    along = np.linspace(-reach, reach, MARKS.samples)
    offsets = np.stack(np.meshgrid(along, along), axis=-1).reshape(-1, 2)
    steps = level.to_pixels.steps(places)
    pixels = level.to_pixels(places)[:, None] + offsets @ steps
    patches = ndimage.map_coordinates(light, pixels.T[::-1], order=1, cval=np.nan).T
    is_whole = np.isfinite(patches).all(axis=1)
    areas = np.zeros(len(places))
    if not is_whole.any():
        return areas
    patches = patches[is_whole]
    guides = KDTree(level.nodes).query(places[is_whole], min(MARKS.guides, len(level.nodes)))[1]
    patches -= np.median(
        patches[:, np.linalg.norm(offsets, axis=1) > MARKS.corners * reach], axis=1
    )[:, None]
    patches /= np.median(level.dots.contrasts[guides], axis=1)[:, None]
    patches -= np.median(patches, axis=0)
    least = MARKS.deviations * (np.median(np.abs(patches), axis=0) + MARKS.least_deviation)
    on_both_sides = (np.minimum(each, each[:, ::-1]) for each in (patches, -patches))
    # By the root, a thin frame counts although it is faint, and a fainter scratch does not.
    brighter, darker = (np.sqrt(each.clip(0, 1) * (each > least)).sum(1) for each in on_both_sides)
    dot_area = 4 * np.pi * np.sqrt(np.median(np.linalg.det(level.dots.moments)))
    sample_area = (along[1] - along[0]) ** 2 * np.median(np.abs(np.linalg.det(steps)))
    areas[is_whole] = np.where(brighter >= darker, brighter, -darker) * sample_area / dot_area
    return areas


def _corners(shape: tuple[int, ...], levels: list[Level]) -> Array | None:
    """The plate's corners, if a further row on each side would have been seen."""
    nodes = np.vstack([level.nodes for level in levels])
    corners = np.empty((2, 2))
    for axis in range(2):
        rows, counts = np.unique(nodes[:, axis], return_counts=True)
        corners[:, axis] = rows[counts > counts.max() / 2][[0, -1]]
    shares = np.linspace(0, 1, 9)
    room = 1 / len(levels) + MARKS.reach[1]
    for axis, side in np.ndindex(2, 2):
        beyond = corners[0] + shares[:, None] * (corners[1] - corners[0])
        beyond[:, axis] = corners[side, axis] + (2 * side - 1) * room
        pixels = levels[0].to_pixels(beyond)
        if ((pixels >= 0) & (pixels < shape[::-1])).all(axis=1).mean() <= 1 / 2:
            return None
    return corners
