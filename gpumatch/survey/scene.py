"""The sampled frames, each camera's view of them, and the searches that a survey makes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..engine.engine import Engine
from ..engine.frame import publish
from ..errors import GpumatchError
from ..rays import Rays, moved, subset
from ..rules import Tolerance
from ..settings import Settings, default_min_cameras
from ..volumes import Volume, as_volume, bounding_box, unit
from .fit import Tuples
from .region import Bundle, shared_region
from .sample import of_cameras, on_one_rig, within_budget
from .views import View

MOST_CANDIDATES = 3_000_000  # in one frame
LEAST_ANGLE = 1.0  # degrees


class Scene:
    """Cameras are known by their places in the rig. ``frames``, the first of ``all_frames``, are searched most."""

    def __init__(
        self, sample: list[Rays], needed: int | None, within: Array | None, backend: str, threads: int | None
    ) -> None:
        sample = [
            subset(rays, np.lexsort((rays.ids, rays.cameras))) for rays in on_one_rig(sample)
        ]  # in any order given
        self.rig = sample[0].rig if sample else np.empty(0, int)
        self.needed = needed or default_min_cameras(max(len(self.rig), 2))
        self._settings = Settings(
            as_volume([[0, 1]] * 3), Tolerance(1, None), self.needed, backend=backend, threads=threads
        )
        self.all_frames = [each for each in sample if len(np.unique(each._columns)) >= self.needed]
        if not self.all_frames:
            raise GpumatchError(
                f"none of the {len(sample)} frames that were looked at has rays from {self.needed} cameras"
            )
        self.frames = within_budget(self.all_frames)
        self.engine = Engine(self._settings)
        self.all_frames.sort(key=lambda each: each not in self.frames)
        lines = [self._lines(column) for column in range(len(self.rig))]
        self.filled = [column for column, (origins, _) in enumerate(lines) if len(origins)]
        self.region = shared_region([Bundle(*each) if len(each[0]) else None for each in lines], self.needed, within)
        self.views = [self._view(column, lines) for column in range(len(self.rig))]
        self.radius = float(np.median([self.views[column].radius for column in self.filled]))
        self._described = [self._describe(rays) for rays in self.all_frames]
        self.spacing = np.array([self._spacing(column) for column in range(len(self.rig))])

    def _lines(self, column: int) -> tuple[Array, Array]:
        parts = [(rays, np.flatnonzero(rays._columns == column)) for rays in self.all_frames]
        step = sum(len(rows) for _, rows in parts) // 20_000 + 1
        origins, directions = (
            np.vstack([getattr(rays, name)[rows[::step]] for rays, rows in parts]) for name in ("origins", "directions")
        )
        return origins, unit(directions)

    def _view(self, column: int, lines: list[tuple[Array, Array]]) -> View:
        own = self.region.points[self.region.seen[:, column]]
        centre = np.median(own if len(own) else self.region.points, axis=0)
        return View.of(*lines[column if column in self.filled else self.filled[0]], centre)

    def _describe(self, rays: Rays) -> Array:
        """(n + 1, 4): each ray's place and slope, then zeros for the row -1."""
        described = np.zeros((len(rays) + 1, 4))
        for column, view in enumerate(self.views):
            rows = np.flatnonzero(rays._columns == column)
            described[rows] = np.hstack(view.describe(rays.origins[rows], rays.directions[rows]))
        return described

    def seen_by(self, frame: int, column: int) -> Array:
        """(n, 4): the places and slopes of one camera's rays."""
        return self._described[frame][:-1][self.frames[frame]._columns == column]

    def _spacing(self, column: int) -> float:
        """The median distance to the nearest ray in the same frame, as the wide gaps tell it: glints come in clumps."""
        from scipy.spatial import KDTree

        radius = self.views[column].radius
        gaps = [np.empty(0)]
        for frame in range(0, len(self.frames), len(self.frames) // 10 + 1):
            if len(places := self.seen_by(frame, column)[:, :2]):
                gaps.append(KDTree(places).query(places[:: len(places) // 2000 + 1], [2])[0][:, 0])
        positive = np.concatenate(gaps)[np.concatenate(gaps) > 0]
        return min(float(np.quantile(positive, 0.85)) / 1.65, radius) if len(positive) else radius

    def corrected(self, rays: Rays, coefficients: Array) -> Rays:
        origins = rays.origins.copy()
        directions = rays.directions.copy()
        for column, (view, own) in enumerate(zip(self.views, coefficients)):
            if own.any():
                rows = np.flatnonzero(rays._columns == column)
                origins[rows], directions[rows] = view.correct(own, origins[rows], directions[rows])
        return moved(rays, origins, directions)

    def settings(self, box: Array, tolerances: Array | float, needed: int, most: int = MOST_CANDIDATES) -> Settings:
        each = np.broadcast_to(tolerances, self.rig.shape).tolist()
        rule = Tolerance(max(each), None, tuple(zip(self.rig.tolist(), each)) if len(set(each)) > 1 else ())
        changes = {"min_cameras": needed, "min_angle": LEAST_ANGLE, "max_candidates": most}
        return replace(self._settings, volume=as_volume(box), rule=rule, **changes)  # type: ignore[arg-type]

    def search(self, rays: Rays, columns: Sequence[int], settings: Settings, every: bool) -> tuple[Array, Array]:
        """Rows and points among some cameras' rays: ``every`` candidate of the least size, or the matches."""
        part, rows = of_cameras(rays, columns)
        if every:
            finder = self.engine.finder(part, settings)
            size = settings.min_cameras or 0
            if finder.frame.cameras < size:
                return np.empty((0, len(self.rig)), int), np.empty((0, 3))
            found = publish(part, finder.frame, finder.find(size, np.arange(len(part), dtype=np.int32)))
        else:
            found = self.engine.match_only(part, settings)[0]
        return np.append(rows, -1)[found.rays], found.points

    def search_frames(
        self,
        chosen: list[Array] | None,
        coefficients: Array | None,
        columns: Sequence[int],
        settings: Settings,
        every: bool,
        aside: float = 0,
    ) -> Iterator[tuple[Array, Array]]:
        """Search ``frames``, or the ``chosen`` rows of all frames, once they are corrected and perhaps moved aside."""
        for frame, rays in enumerate(self.frames if chosen is None else self.all_frames):
            part = rays if chosen is None else subset(rays, chosen[frame])
            part = part if coefficients is None else self.corrected(part, coefficients)
            rows, points = self.search(moved_aside(part, aside) if aside else part, columns, settings, every)
            yield rows if chosen is None else np.append(chosen[frame], -1)[rows], points

    def tuples(self, rows_per_frame: Sequence[Array]) -> Tuples:
        described = np.concatenate([each[rows] for each, rows in zip(self._described, rows_per_frame)])
        frames = np.repeat(np.arange(len(rows_per_frame)), list(map(len, rows_per_frame)))
        return Tuples(frames, np.concatenate(rows_per_frame), described[..., :2], described[..., 2:])


def box_of(volume: ArrayLike | Volume | None) -> Array | None:
    if volume is None:
        return None
    box = bounding_box(as_volume(volume))
    return np.column_stack([box.lower, box.upper])


def moved_aside(rays: Rays, distance: float) -> Rays:
    """Each ray goes its own way, so that the matches are by chance."""
    return moved(rays, rays.origins + distance * np.random.default_rng(0).normal(size=(len(rays), 3)), rays.directions)


def aside_for(size: int) -> float:
    """How many tolerances spoil nearly all true tuples of a size."""
    return 20 if size == 2 else 5


def unused(rays: Rays, rows: Array) -> Rays:
    return subset(rays, np.flatnonzero(np.bincount(rows.ravel() + 1, minlength=len(rays) + 1)[1:] == 0))
