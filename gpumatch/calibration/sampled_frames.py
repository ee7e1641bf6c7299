"""The sampled frames, each camera's view of them, and the searches that self-calibration makes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..matching.chance import displaced
from ..matching.engine import Engine
from ..matching.frame import publish
from ..matching.rules import Tolerance
from ..matching.settings import Settings, Speed, default_min_cameras
from ..rays import Rays, moved, rays_per_camera, rows_of_camera, subset
from ..vectors import sample_step, unit
from ..volumes import as_volume
from .adjustment import RayTuples
from .sampling import of_cameras, on_one_rig, within_budget
from .shared_region import Bundle, shared_region
from .views import MovableRays, View


@dataclass(frozen=True)
class SampleParameters:
    """Limits of the searches, and how the rays' spacing is measured."""

    most_candidates: int = 3_000_000  # in one frame; so many would be nearly all ghosts
    least_angle: float = 1  # degrees between a tuple's rays, below which its point means nothing
    lines: int = 20_000  # of a camera, which outline its view
    spacing_frames: int = 10  # and the rays of each, for a spacing within a few percent
    spacing_rays: int = 2000
    spacing_quantile: float = 0.85  # of the gaps. The wide ones tell, since glints come in clumps.
    quantile_over_median: float = 1.65  # of the gaps between evenly random points


SAMPLE = SampleParameters()


class Found(NamedTuple):
    """The result of a search in one frame."""

    rows: Array  # (m, cameras) in the frame's rays, or -1
    points: Array  # (m, 3)


class SampledFrames:
    """Cameras are known by their places in the rig.

    ``frames``, the first of ``all_frames``, are searched most.
    """

    def __init__(
        self, frames: list[Rays], needed: int | None, within: Array | None, speed: Speed
    ) -> None:
        # Sorted, so that the order in which the rays were given changes nothing.
        frames = [subset(rays, np.lexsort((rays.ids, rays.cameras))) for rays in on_one_rig(frames)]
        self.rig = frames[0].rig if frames else np.empty(0, int)
        self.needed = needed or default_min_cameras(max(len(self.rig), 2))
        unit_cube = as_volume([[0, 1]] * 3)  # each search replaces this, and the tolerance
        self._settings = Settings(unit_cube, Tolerance(1, None), self.needed, **speed._asdict())
        self.all_frames = [
            rays for rays in frames if np.count_nonzero(rays_per_camera(rays)) >= self.needed
        ]
        if not self.all_frames:
            raise GpumatchError(
                f"none of the {len(frames)} frames that were looked at has rays from "
                f"{self.needed} cameras"
            )
        self.frames = within_budget(self.all_frames)
        self.all_frames.sort(key=lambda rays: rays not in self.frames)
        self.engine = Engine(self._settings)

        columns = range(len(self.rig))
        lines = [self._lines(column) for column in columns]
        self.filled = [column for column in columns if len(lines[column][0])]
        bundles = [Bundle(*lines[column]) if column in self.filled else None for column in columns]
        self.region = shared_region(bundles, self.needed, within)
        self.views = [self._view(column, lines) for column in columns]
        self.radius = float(np.median([self.views[column].radius for column in self.filled]))
        self._described = [self._describe(rays) for rays in self.all_frames]
        self._movable = [self._as_movable(rays) for rays in self.frames]
        self.spacing = np.array([self._spacing(column) for column in columns])

    def _lines(self, column: int) -> tuple[Array, Array]:
        """The origins and unit directions of some of a camera's rays, from all frames."""
        camera_rows = [rows_of_camera(rays, column) for rays in self.all_frames]
        step = sample_step(sum(map(len, camera_rows)), SAMPLE.lines)
        origins = [rays.origins[rows[::step]] for rays, rows in zip(self.all_frames, camera_rows)]
        directions = [
            rays.directions[rows[::step]] for rays, rows in zip(self.all_frames, camera_rows)
        ]
        return np.vstack(origins), unit(np.vstack(directions))

    def _view(self, column: int, lines: list[tuple[Array, Array]]) -> View:
        """A camera's view, through the middle of what it sees.

        One without rays borrows another's.
        """
        seen_points = self.region.points[self.region.seen[:, column]]
        centre = np.median(seen_points if len(seen_points) else self.region.points, axis=0)
        return View.of(*lines[column if column in self.filled else self.filled[0]], centre)

    def _describe(self, rays: Rays) -> Array:
        """(n + 1, 4): each ray's place and slope, then zeros for the row -1."""
        described = np.zeros((len(rays) + 1, 4))
        for column, view in enumerate(self.views):
            rows = rows_of_camera(rays, column)
            described[rows] = np.hstack(view.describe(rays.origins[rows], rays.directions[rows]))
        return described

    def _as_movable(self, rays: Rays) -> list[MovableRays]:
        """Each camera's rays, which follow each other in a frame."""
        bounds = rays_per_camera(rays).cumsum()[:-1]
        parts = np.split(rays.origins, bounds), np.split(rays.directions, bounds)
        return list(map(MovableRays, self.views, *parts))

    def corrected_frame(self, frame: int, coefficients: Array) -> Rays:
        """One of ``all_frames``, moved by (cameras, 2, TERMS) coefficients."""
        if frame >= len(self.frames):
            return self.corrected(self.all_frames[frame], coefficients)
        lines = map(MovableRays.corrected, self._movable[frame], coefficients)
        return moved(self.frames[frame], *map(np.concatenate, zip(*lines)))

    def seen_by(self, frame: int, column: int) -> Array:
        """(n, 4): the places and slopes of one camera's rays, in one of ``all_frames``."""
        return self._described[frame][rows_of_camera(self.all_frames[frame], column)]

    def _spacing(self, column: int) -> float:
        """The median distance to the nearest ray in the same frame."""
        from scipy.spatial import KDTree

        radius = self.views[column].radius
        gaps = np.empty(0)
        for frame in range(
            0, len(self.frames), sample_step(len(self.frames), SAMPLE.spacing_frames)
        ):
            places = self.seen_by(frame, column)[:, :2]
            if len(places):
                some = places[:: sample_step(len(places), SAMPLE.spacing_rays)]
                distances, _ = KDTree(places, balanced_tree=False).query(some, [2])
                gaps = np.append(gaps, distances[(distances > 0) & np.isfinite(distances)])
        if not len(gaps):
            return radius
        return min(
            float(np.quantile(gaps, SAMPLE.spacing_quantile)) / SAMPLE.quantile_over_median, radius
        )

    def corrected(self, rays: Rays, coefficients: Array) -> Rays:
        """The rays, moved by (cameras, 2, TERMS) coefficients."""
        origins = rays.origins.copy()
        directions = rays.directions.copy()
        for column, (view, camera_coefficients) in enumerate(zip(self.views, coefficients)):
            if camera_coefficients.any():
                rows = rows_of_camera(rays, column)
                origins[rows], directions[rows] = view.correct(
                    camera_coefficients, origins[rows], directions[rows]
                )
        return moved(rays, origins, directions)

    def settings(
        self, box: Array, tolerances: Array | float, needed: int, most: int = SAMPLE.most_candidates
    ) -> Settings:
        """The matcher's settings for a (3, 2) box, with one tolerance or each camera's."""
        distances = np.broadcast_to(tolerances, self.rig.shape).tolist()
        per_camera = tuple(zip(self.rig.tolist(), distances)) if len(set(distances)) > 1 else ()
        return replace(
            self._settings,
            volume=as_volume(box),
            rule=Tolerance(max(distances), None, per_camera),
            min_cameras=needed,
            min_angle=SAMPLE.least_angle,
            max_candidates=most,
        )

    def search(
        self, rays: Rays, columns: Sequence[int], settings: Settings, *, every: bool
    ) -> Found:
        """Among some cameras' rays: ``every`` candidate of the least size, or else the matches."""
        part, rows = of_cameras(rays, columns)
        if every:
            finder = self.engine.finder(part, settings)
            size = settings.cameras_needed(len(self.rig))
            if finder.frame.cameras < size:
                return Found(np.empty((0, len(self.rig)), int), np.empty((0, 3)))
            matches = publish(part, finder.frame, finder.find_all(size))
        else:
            matches, _ = self.engine.match_only(part, settings)
        return Found(np.append(rows, -1)[matches.rays], matches.points)

    def search_frames(
        self,
        columns: Sequence[int],
        settings: Settings,
        *,
        every: bool,
        chosen: list[Array] | None,
        coefficients: Array | None = None,
        displacement: float = 0,
    ) -> Iterator[Found]:
        """Search ``frames``, or the ``chosen`` rows of all frames, once they are corrected and
        displaced.
        """
        for frame, rays in enumerate(self.frames if chosen is None else self.all_frames):
            if chosen is not None:
                rays = subset(rays, chosen[frame])
            if coefficients is not None and chosen is None:
                rays = self.corrected_frame(frame, coefficients)
            elif coefficients is not None:
                rays = self.corrected(rays, coefficients)
            if displacement:
                rays = displaced(rays, displacement)
            found = self.search(rays, columns, settings, every=every)
            if chosen is not None:
                found = Found(np.append(chosen[frame], -1)[found.rows], found.points)
            yield found

    def tuples(self, rows_per_frame: Sequence[Array]) -> RayTuples:
        """The uncorrected rays in each frame's (m, cameras) rows."""
        described = np.concatenate(
            [
                described_rays.take(rows, axis=0)
                for described_rays, rows in zip(self._described, rows_per_frame)
            ]
        )
        frames = np.repeat(np.arange(len(rows_per_frame)), list(map(len, rows_per_frame)))
        return RayTuples(
            frames, np.concatenate(rows_per_frame), described[..., :2], described[..., 2:]
        )
