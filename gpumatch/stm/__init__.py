"""The Python interface of 4D-PTV's matcher STM, with its signatures and results."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .. import checks
from ..errors import warn
from ..io.labs.ptv4d_rays import dat_frames, watch_input
from ..io.paths import PathLike
from ..matcher import Matcher, match_frames
from ..matching.rules import SharedVoxel
from ..rays import Rays
from .match_files import MatchFiles

__all__ = ["compute_stm", "space_traversal_matching"]


def space_traversal_matching(
    raydata: ArrayLike | Iterable[ArrayLike],
    bounding_box: ArrayLike,
    nx: int = 75,
    ny: int = 75,
    nz: int = 75,
    cam_match: int = 2,
    max_matches_per_ray: int = 2,
    max_distance: float = 999.9,
    neighbours: ArrayLike = 6,
    min_distance_matches_1ray: float | None = None,
    logfile: PathLike = "",
    *,
    backend: str = "auto",
) -> list[list[Any]]:
    """Match rows of ``[camera, ray, x, y, z, vx, vy, vz]``.

    Returns ``[((camera, ray), ...), point, error]`` for each match, best first. The frame's counts
    are appended to ``logfile``, if one is named.
    """
    data = checks.host_array("raydata", list(raydata) if isinstance(raydata, Iterator) else raydata)
    if not data.size:
        data = data.reshape(0, 8)
    if data.ndim != 2 or data.shape[1] != 8:
        raise ValueError(
            f"raydata must have rows [camera, ray, x, y, z, vx, vy, vz], not shape {data.shape}"
        )
    rule = SharedVoxel(
        checks.number("max_distance", max_distance, infinite=True), (nx, ny, nz), neighbours
    )
    matcher = _matcher(
        bounding_box, rule, cam_match, max_matches_per_ray, min_distance_matches_1ray, backend
    )
    matches = matcher.match(Rays(data[:, 2:5], data[:, 5:], data[:, 0], data[:, 1]))
    if logfile and (stats := matches.stats):
        with open(logfile, "a", encoding="utf-8") as log:
            log.write(
                f"{len(data)} rays, {stats.rays_missing} miss the box, {stats.visits} visits, "
                f"{stats.candidates} candidates, {len(matches)} matches\n"
            )
    cameras = matches.cameras.tolist()
    return [
        [tuple(pair for pair in zip(cameras, ids) if pair[1] >= 0), point, error]
        for ids, point, error in zip(
            matches.ids.tolist(), matches.points.tolist(), matches.errors.tolist()
        )
    ]


def compute_stm(
    filename: PathLike,
    start_frame: int,
    stop_frames: int,
    cam_match: int,
    max_distance: float,
    nx: int,
    ny: int,
    nz: int,
    max_matches_per_ray: int,
    bounding_box: ArrayLike = [[-140, 140], [-150, 150], [5, 170]],  # noqa: B006
    min_distance_matches_1ray: float | None = None,
    neighbours: ArrayLike = 6,
    *,
    backend: str = "auto",
) -> None:
    """Match the first ``stop_frames - start_frame`` frames of a ``rays.dat``, and write them beside
    it.

    ``start_frame`` labels the output and skips nothing: ``rays.dat`` gives ``matchedcam2_0-9.dat``.
    """
    start = checks.whole("start_frame", start_frame, 0)
    count = checks.whole("stop_frames", stop_frames, start) - start
    rule = SharedVoxel(
        checks.number("max_distance", max_distance, infinite=True), (nx, ny, nz), neighbours
    )
    matcher = _matcher(
        bounding_box, rule, cam_match, max_matches_per_ray, min_distance_matches_1ray, backend
    )
    source = Path(filename)
    stem = source.stem.replace("rays", "matched")
    name = f"{stem}cam{int(cam_match)}_{start}-{start + count - 1}.dat"
    watch = watch_input(source)
    with MatchFiles(source.with_name(name)) as files:
        for matches in match_frames(dat_frames(source, watch, count), matcher):
            files.append(matches)
    if files.frames < count:
        message = f"{source} holds only {files.frames} of the {count} frames asked for"
        warn(message)


def _matcher(
    box: ArrayLike, rule: SharedVoxel, cameras: int, quota: int, apart: float | None, backend: str
) -> Matcher:
    """The matcher for STM's arguments."""
    return Matcher(
        box,
        rule=rule,
        min_cameras=checks.whole("cam_match", cameras, 2),
        max_matches_per_ray=quota,
        min_separation=checks.number("min_distance_matches_1ray", apart or 0, least=0),
        backend=backend,
    )
