"""Labels a plate's dots alike in all photographs: one origin, and right-handed axes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..errors import GpumatchError, warn
from ..progress import tell
from .dots import find_blobs
from .fitting import is_flat, mirroring
from .landmarks import Landmarks, find_landmarks
from .lattice import find_levels
from .photograph import LabelledView, Photograph, all_dots
from .projective import fit_matrix, projected

QUARTER = np.array([[0, 1], [-1, 0]])
TURNS = [np.linalg.matrix_power(QUARTER, each) for each in (0, 1, -1, 2)]
MIRROR = np.diag([-1, 1])
UPRIGHT = np.cos(np.radians(30))  # a row that is turned further might be a column
LIKE_AREAS = 2.5  # the ratio of one mark's areas in two photographs, at most
CLEAR_LEAD = 0.25  # of the marks' weight, by which a placing must beat another
MARK_GATE = 0.3  # cells, within which a user's mark must lie from its dot
ASK = "Give marks: the pixel and the place of a dot in each such photograph"


@dataclass(frozen=True)
class Plate:
    """A second level lies ``step`` behind the first, with its dots amid the first's."""

    spacing: float
    depths: Array  # of the face towards the first camera
    step: float
    thickness: float | None  # from that face to the other


class Sighting:
    """The plate in one photograph. Its nodes lie at ``nodes @ turn + shift`` on the plate."""

    def __init__(self, photograph: Photograph, depth: float, plate: Plate) -> None:
        self.photograph = photograph
        self.depth = depth
        image = photograph.read()
        self.size = image.shape[1], image.shape[0]
        try:
            polarity, self.levels = find_levels(image, find_blobs(image), 2 if plate.step else 1)
        except ValueError as error:
            raise GpumatchError(f"{photograph.name}: {error}") from None
        self.landmarks = find_landmarks(polarity * image, self.levels)
        first = self.levels[0]
        steps = first.to_pixels.steps(first.nodes.mean(axis=0)[None])[0] * [1, -1]
        steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        self.turn = max(self._squares(np.eye(2)), key=lambda turn: np.trace(turn.T @ steps))
        self.is_upright = np.trace(self.turn.T @ steps) / 2 > UPRIGHT
        self.shift: Array | None = None
        self._axis = 0.0  # the x about which the landmarks are symmetric

    @staticmethod
    def _squares(turn: Array) -> list[Array]:
        """A turn, and the seven others that keep a square; the nearest first."""
        return [turn @ flip @ each for each in TURNS for flip in (np.eye(2), MIRROR)]

    def placings(self, marks: Landmarks, kind: int) -> Iterator[tuple[float, Array, Array]]:
        """Each turn and shift that puts a mark of one sign on its like, and its share of them."""
        own = self.landmarks
        ratios = own.areas[:, None] / marks.areas
        are_like = (np.maximum(ratios, 1 / ratios) < LIKE_AREAS) & (ratios > 0)
        are_like &= kind * marks.areas > 0
        weights = np.abs(marks.areas) / (kind * marks.areas).clip(0).sum()
        for turn in self._squares(self.turn):
            shifts = marks.places - (own.places @ turn)[:, None]
            for shift in np.unique(shifts[are_like], axis=0):
                is_matched = (are_like & (shifts == shift).all(axis=2)).any(axis=0)
                share = weights[is_matched].sum()
                if own.corners is not None and marks.corners is not None:
                    share += (np.sort(own.corners @ turn + shift, 0) == marks.corners).all() / 2
                yield share, turn, shift

    def place_by_marks(self, marks: Landmarks, kind: int) -> None:
        """The most upright of the best placings, unless it leaves the shift open."""
        placings = list(self.placings(marks, kind))
        most = max((share for share, *_ in placings), default=0)
        best = [each[1:] for each in placings if each[0] > most - CLEAR_LEAD]
        if best and sum((turn == best[0][0]).all() for turn, _ in best) == 1:
            self.is_upright |= len(best) == 1
            self.turn, self.shift = best[0]

    def place_by_edges(self, sides: Array) -> None:
        """The origin is the middle dot, or the one before the middle."""
        if self.landmarks.corners is None:
            return
        for turn in self._squares(self.turn):
            low, high = np.sort(self.landmarks.corners @ turn, axis=0)
            if (high - low == sides).all():
                self.turn, self.shift = turn, -low - sides // 2
                self._axis = sides[0] / 2 - sides[0] // 2
                return

    def place_by_user(self, pixels: Array, places: Array) -> None:
        """From the pixels of some dots, and their places on the plate in cells."""
        nodes = np.vstack([level.nodes for level in self.levels])
        centres = np.vstack([level.dots.centres for level in self.levels])
        nearest = np.linalg.norm(centres - pixels[:, None], axis=2).argmin(axis=1)
        steps = self.levels[0].to_pixels.steps(nodes[nearest])
        misses = (pixels - centres[nearest])[:, None] @ np.linalg.inv(steps)
        for turn in self._squares(self.turn):
            shifts = places - nodes[nearest] @ turn
            if max(np.abs(misses).max(), np.ptp(shifts, axis=0).max()) < MARK_GATE:
                self.turn, self.shift, self.is_upright = turn, shifts.mean(axis=0), True
                return
        raise GpumatchError(f"{self.photograph.name}: its marks are not on dots that far apart")

    def mirror(self) -> None:
        """Turn x round, as for a plate that is seen from behind."""
        self.turn = self.turn @ MIRROR
        self.shift = self.shift @ MIRROR + [2 * self._axis, 0]

    def view(self, plate: Plate, heights: Sequence[float]) -> LabelledView:
        """With the levels at these heights above the plate's depth."""
        points = [
            np.insert(plate.spacing * (level.nodes @ self.turn + self.shift), 2, z + self.depth, 1)
            for level, z in zip(self.levels, heights)
        ]
        first = self.levels[0]
        cells = np.abs(np.linalg.det(first.to_pixels.steps(first.nodes)))
        radius = 2 * np.sqrt(np.median(np.sqrt(np.linalg.det(first.dots.moments)) / cells))
        pixels = np.vstack([level.dots.centres for level in self.levels])
        return LabelledView(
            self.photograph, self.size, np.vstack(points), pixels, radius * plate.spacing
        )


def label_plate(
    photographs: list[list[Photograph]], plate: Plate, marks: list[Array]
) -> list[list[LabelledView]]:
    """Each camera's views. ``marks`` has its rows of column, row, x, y and z, if any."""
    cameras = [
        [Sighting(each, depth, plate) for each, depth in zip(own, plate.depths)]
        for own in photographs
    ]
    everyone = [each for own in cameras for each in own]
    if any(map(len, marks)):
        tell("origin: by the marks that were given")
        for own, rows in zip(cameras, marks):
            nearest = np.abs(rows[:, 4:] - plate.depths).argmin(axis=1)
            for index in np.unique(nearest):
                given = rows[nearest == index]
                own[index].place_by_user(given[:, :2], given[:, 2:4] / plate.spacing)
    else:
        _place(everyone)
    if turned := [each.photograph.name for each in everyone if not each.is_upright]:
        warn(
            f"the plate is far from upright in {turned[0]}, and nothing on it tells its rows from "
            "its columns; the nearer was taken. Check the picture, or give two marks a photograph"
        )
    views = [_Side(own, plate) for own in cameras]
    if views[0].is_behind and not any(map(len, marks)):
        warn("the depths grow away from the first camera; x runs to its left, to stay right-handed")
    has_one_face = len({each.is_behind for each in views}) == 1
    return [each.views(has_one_face, any(map(len, marks))) for each in views]


def _place(sightings: list[Sighting]) -> None:
    """Find one origin: by marks, or else by edges, or else by a missing dot."""

    def most_show(kind: int) -> bool:
        showing = [each for each in sightings if (kind * each.landmarks.areas > 0).any()]
        return 2 * len(showing) > len(sightings)

    if most_show(1):
        return _place_by_marks(sightings, 1)
    sides = [
        np.abs(np.ptp(each.landmarks.corners, axis=0) @ each.turn)
        for each in sightings
        if each.landmarks.corners is not None
    ]
    if 2 * len(sides) > len(sightings):
        kinds, counts = np.unique(sides, axis=0, return_counts=True)
        columns, rows = kinds[counts.argmax()] + 1
        tell(f"origin: the middle of {columns:g} by {rows:g} dots, by the plate's edges")
        for each in sightings:
            each.place_by_edges(kinds[counts.argmax()])
    elif most_show(-1):
        warn(
            "the plate shows neither a mark nor its edges, so a small or missing dot is its origin"
        )
        _place_by_marks(sightings, -1)
    else:
        raise GpumatchError(
            "the plate's origin is ambiguous: most photographs show neither a mark nor all of its "
            f"edges. {ASK}"
        )


def _place_by_marks(sightings: list[Sighting], kind: int) -> None:
    """The first photograph with marks sets the axes. The largest mark is the origin."""
    first = next(each for each in sightings if (kind * each.landmarks.areas > 0).any())
    places, areas, corners = first.landmarks
    # Of marks that are alike, such as three large dots, it is the one amid the others.
    is_large = kind * areas > (kind * areas).max() / np.sqrt(LIKE_AREAS)
    large = places[is_large]
    origin = large[np.linalg.norm(large - large.mean(axis=0), axis=1).argmin()]
    if corners is not None:
        corners = np.sort((corners - origin) @ first.turn, axis=0)
    marks = Landmarks((places - origin) @ first.turn, areas, corners)
    column, row = first.levels[0].to_pixels(origin[None])[0]
    tell(f"origin: the mark at column {column:.0f}, row {row:.0f} of {first.photograph.name}")
    for each in sightings:
        each.place_by_marks(marks, kind)


class _Side:
    """One camera's sightings, and the face of the plate that its perspective says it sees."""

    def __init__(self, sightings: list[Sighting], plate: Plate) -> None:
        self._sightings = sightings
        self._plate = plate
        for each in sightings:
            if each.shift is None:
                self._place_by_other_depths(each)
        first = sightings[0]
        steps = first.turn.T @ first.levels[0].to_pixels.steps(first.levels[0].nodes[:1])[0]
        self._looks_mirrored = bool(np.linalg.det(steps) > 0)  # rows count downwards
        self.is_behind = self._looks_mirrored
        if len(sightings) > 1:
            flat = [each.view(plate, [-plate.step / 2] * 2) for each in sightings]
            self.is_behind ^= mirroring(*all_dots(flat)) < 0

    def _place_by_other_depths(self, lost: Sighting) -> None:
        """For a photograph whose mark or edges are out of view."""
        known = [each for each in self._sightings if each.shift is not None]
        if known and not self._plate.step:
            points, pixels = all_dots([each.view(self._plate, [0]) for each in known])
            if not is_flat(points):
                matrix = fit_matrix(points, pixels)
                points[:, 2] = lost.depth
                expected = projected(matrix, points)
                centres = lost.levels[0].dots.centres
                gaps = np.linalg.norm(expected - centres.mean(axis=0), axis=1)
                amid = gaps.argsort()[: 2 * len(known) + 1]
                return lost.place_by_user(expected[amid], points[amid, :2] / self._plate.spacing)
        raise GpumatchError(f"{lost.photograph.name}: the plate's origin is ambiguous. {ASK}")

    def views(self, has_one_face: bool, is_given: bool) -> list[LabelledView]:
        """The labels. Those of a camera that sees the plate from behind run to its left."""
        plate = self._plate
        if self.is_behind != self._looks_mirrored and not is_given:
            for each in self._sightings:
                each.mirror()
        outer, inward = 0.0, plate.step if self.is_behind else -plate.step
        if self.is_behind and not has_one_face:
            outer = -(plate.step if plate.thickness is None else plate.thickness)
            if plate.thickness is None and plate.step:
                warn("a camera sees the back face, so give a thickness; the step is taken for it")
        views = []
        for each in self._sightings:
            view = each.view(plate, [outer, outer + inward])
            # Only with the levels in their true order is the perspective right-handed.
            if plate.step and mirroring(view.points, view.pixels) < 0:
                view = each.view(plate, [outer + inward, outer])
            views.append(view)
        return views
