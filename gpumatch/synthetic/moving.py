"""Recordings of particles in a flow, and a score for their tracks."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..cameras.camera import Camera
from ..checks import Array
from ..tracks import Tracks
from ..vectors import lengths_of, unit
from .clutter import bubble_cover, cluttered, foil_light, rising_bubbles
from .flows import RADII, in_the_fluid, named_flow
from .ideal import CAMERA_DISTANCE, place, rig_directions
from .imaged import FOCAL_LENGTH, SceneOptics, brightness_of, photograph
from .turbulence import Flow

MOST_FRAMES = 100_000
BANDS = (
    0.02,
    0.1,
    0.9,
    0.98,
)  # the quantiles between the slowest steps, the middle and the fastest


@dataclass(frozen=True, eq=False)
class MovingScene:
    """A recording, with its true cameras and tracks."""

    frames: list[list[Array]]  # each one's images
    cameras: list[Camera]
    volume: Array
    pixel: float  # its size at the cube's centre
    truth: Tracks
    bubbles: Tracks | None = None


@dataclass(frozen=True)
class TrackScore:
    """How well tracks recover a recording, over all of its frames."""

    found: float  # the share of the true points with a tracked point within one pixel
    ghosts: float  # the share of the tracked points that are not such a point's nearest
    linked: float  # the share of the true steps that one track makes
    wrong: float  # the share of the tracks' steps that are no true step
    error: float  # RMS over the found points, in pixels
    velocity_error: float  # its median, over the RMS velocity
    acceleration_error: float  # the same


def moving_scene(
    particles: int | ArrayLike = 12_500,
    frames: int = 20,
    rig: str | ArrayLike = "tetrahedral",
    *,
    step: float = 4,
    drift: ArrayLike = (0, 0, 0),
    spot: float = 0.6,
    noise: float = 3,
    zoom: float = 1,
    seed: int = 0,
    lens: str = "ideal",
    flow: str = "turbulence",
    exposure: float = 0,
    bubbles: int = 0,
    foil: bool = False,
) -> MovingScene:
    """Frames of ``imaged_scene``, whose particles follow a flow.

    Args:
        particles: how many to place uniformly, or their (n, 3) first positions.
        frames: how many.
        step: the RMS of the turbulence, in pixels a frame.
        drift: a uniform flow on top of it, in pixels a frame.
        flow: ``"turbulence"`` everywhere; a ``"jet"`` in still water; the layer at a ``"wall"``; a
            ``"vortex"``; a ``"swing"`` to and fro; or a ``"start"`` from rest. A ``"couette"``
            cell and a ``"body"`` in a stream have an opaque cylinder about the z axis.
        exposure: the share of a frame for which the shutter is open. The light is then made so
            much stronger that a streak of the RMS length has about the usual peak.
        bubbles: how many rise among the tracers, and cover them.
        foil: whether a bright one flaps behind the tracers.

    The others are those of ``imaged_scene``.
    """
    optics = SceneOptics(spot, noise, zoom, lens, body=RADII.get(flow, (0,))[0])
    pixel = CAMERA_DISTANCE / (FOCAL_LENGTH * zoom)
    random = np.random.default_rng(checks.whole("seed", seed, 0))
    directions = unit(rig_directions(rig))
    velocity_field = named_flow(
        flow,
        pixel * checks.number("step", step, least=0),
        pixel * checks.finite_array("drift", drift, (3,)),
        random,
    )
    start = in_the_fluid(place(particles, len(directions), random), flow, random)
    truth = true_tracks(velocity_field, start, checks.whole("frames", frames, 1, MOST_FRAMES))
    brightness = brightness_of(len(start), lens, random)
    exposure = checks.number("exposure", exposure, least=0)
    brightness *= max(1, exposure * step / (np.sqrt(2 * np.pi) * spot))
    clouds, velocities = (
        each.reshape(frames, len(start), 3) for each in (truth.points, truth.velocities)
    )
    shots = [
        photograph(
            points, brightness, directions, optics, random, exposure * ways if exposure else None
        )
        for points, ways in zip(clouds, velocities)
    ]
    images = [shot.images for shot in shots]
    scene = MovingScene(images, shots[0].cameras, shots[0].volume, pixel, truth)
    if checks.whole("bubbles", bubbles, 0) or foil:
        return _with_clutter(scene, rising_bubbles(bubbles, frames, pixel, random), foil, random)
    return scene


def _with_clutter(
    scene: MovingScene, bubbles: Tracks, foil: bool, random: np.random.Generator
) -> MovingScene:
    """The scene with these bubbles, and perhaps a foil, drawn into its images."""
    for frame, images in enumerate(scene.frames):
        now = bubbles.frames == frame
        for label, camera in enumerate(scene.cameras):
            side = len(images[label])
            cover = bubble_cover(camera, bubbles.points[now], bubbles.diameters[now], side)
            light = foil_light(camera, frame, side, scene.pixel) if foil else 0 * cover
            images[label] = cluttered(images[label], cover, light, random)
    return replace(scene, bubbles=bubbles)


def true_tracks(flow: Flow, start: Array, frames: int) -> Tracks:
    """The tracks of particles that start at (n, 3) points.

    The rows are in the order of the frames.
    """
    points, ids = flow.carry(start, frames)
    return Tracks(
        ids=ids.ravel(),
        frames=np.arange(frames).repeat(len(start)),
        points=points.reshape(-1, 3),
        velocities=np.vstack([flow.velocities(cloud, time) for time, cloud in enumerate(points)]),
        accelerations=np.vstack(
            [flow.accelerations(cloud, time) for time, cloud in enumerate(points)]
        ),
        raw_points=points.reshape(-1, 3),
        bridged=np.zeros(ids.size, bool),
        times=np.arange(float(frames)).repeat(len(start)),
    )


def score_tracks(scene: MovingScene, tracks: Tracks) -> TrackScore:
    """How well tracks, with velocities per frame, recover a recording."""
    truth = scene.truth
    true_rows = true_rows_of(scene, tracks)
    is_right = true_rows >= 0
    right_rows = true_rows[is_right]

    before, after = _steps(tracks)
    is_true_step = (
        is_right[before]
        & is_right[after]
        & (truth.ids[true_rows[before]] == truth.ids[true_rows[after]])
    )
    gaps = (tracks.points[is_right] - truth.points[right_rows]) / scene.pixel
    return TrackScore(
        found=len(right_rows) / max(len(truth), 1),
        ghosts=int((~is_right).sum()) / max(len(tracks), 1),
        linked=int(is_true_step.sum()) / max(len(_steps(truth)[0]), 1),
        wrong=int((~is_true_step).sum()) / max(len(before), 1),
        error=float(np.sqrt(np.square(gaps).sum() / max(len(gaps), 1))),
        velocity_error=_relative_error(tracks.velocities[is_right], truth.velocities[right_rows]),
        acceleration_error=_relative_error(
            tracks.accelerations[is_right], truth.accelerations[right_rows]
        ),
    )


def linked_by_band(scene: MovingScene, tracks: Tracks) -> list[float]:
    """The share of the true steps that one track makes, in each of their lengths' ``BANDS``."""
    truth = scene.truth
    true_rows = true_rows_of(scene, tracks)
    before, after = (true_rows[rows] for rows in _steps(tracks))
    is_true_step = (before >= 0) & (after >= 0) & (truth.ids[before] == truth.ids[after])
    is_linked = np.zeros(len(truth), bool)
    is_linked[before[is_true_step]] = True
    starts, ends = _steps(truth)
    slowest_first = starts[np.argsort(lengths_of(truth.points[ends] - truth.points[starts]))]
    bands = np.split(is_linked[slowest_first], (np.array(BANDS) * len(starts)).astype(int))
    return [float(band.mean()) for band in bands]


def true_rows_of(scene: MovingScene, tracks: Tracks) -> Array:
    """The row of the true point within a pixel of each tracked one that is nearest, or -1."""
    from scipy.spatial import KDTree

    true_rows = np.full(len(tracks), -1)
    for frame in np.unique(tracks.frames):
        ours = np.flatnonzero(tracks.frames == frame)
        theirs = np.flatnonzero(scene.truth.frames == frame)
        gaps, nearest = KDTree(tracks.points[ours]).query(
            scene.truth.points[theirs], distance_upper_bound=scene.pixel
        )
        farthest_first = np.argsort(-gaps)[np.isinf(gaps).sum() :]
        true_rows[ours[nearest[farthest_first]]] = theirs[farthest_first]
    return true_rows


def _steps(tracks: Tracks) -> tuple[Array, Array]:
    """The rows before and after each step."""
    order = np.lexsort((tracks.frames, tracks.ids))
    is_step = (np.diff(tracks.ids[order]) == 0) & (np.diff(tracks.frames[order]) == 1)
    return order[:-1][is_step], order[1:][is_step]


def _relative_error(ours: Array, true: Array) -> float:
    if not true.any() or np.isnan(ours).all():
        return float("nan")
    size = np.sqrt(np.square(true).sum(axis=1).mean())
    return float(np.nanmedian(np.linalg.norm(ours - true, axis=1)) / size)
