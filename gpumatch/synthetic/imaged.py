"""Scenes as cameras record them: spots that overlap merge, or pull each other aside."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..cameras.camera import Camera, pixels_or_nan
from ..checks import TINY, Array
from ..rays import Rays
from ..vectors import axes_across, dot, lengths_of, unit
from .ideal import CAMERA_DISTANCE, place, rig_directions
from .optics import LENS, LENSES, draw_through

SENSOR = 1280
FOCAL_LENGTH = 3600  # px
PEAK = 150
DARK = 20
THRESHOLD = 18  # grey levels

BRIGHTNESS_SPREAD = 0.25  # log-normal, between particles
VIEW_SPREAD = 0.1  # the same between a particle's views
STREAK_SPACING = 0.9  # px between the spots that draw one, which leaves a ripple of under 0.1%
DRAWN_WIDTHS = 4.5  # beyond which a spot is under a hundredth of a grey level
VOLUME = [[-0.51, 0.51]] * 3
LENS_TURN = 0.7  # radians from one camera's axes of astigmatism to the next's, in every scene
ZOOMS = (0.01, 10)
CUBE_RADIUS = 0.6  # of its image, in sides
ALIGNING_REACHES = (8, 6, 4, 2, 1, 0.5)  # px; each fit brings the points nearer for the next
POINTS_PER_TERM = 10  # that such a fit needs

Pose = tuple[Array, Array, Array]  # K, R and t


@dataclass(frozen=True)
class SceneOptics:
    """The optics of a scene, which ``imaged_scene`` explains."""

    spot: float
    noise: float
    zoom: float
    lens: str
    body: float = 0  # the radius of an opaque cylinder about the z axis

    def __post_init__(self) -> None:
        spot = checks.number("spot", self.spot)
        checks.number("noise", self.noise, least=0)
        if spot > 10 or not ZOOMS[0] <= checks.number("zoom", self.zoom) <= ZOOMS[1]:
            raise ValueError(
                f"spot must be at most 10, and zoom from 0.01 to 10, not {spot} and {self.zoom}"
            )
        if self.lens not in ("ideal", *LENSES):
            raise ValueError(f"lens must be one of ideal, {', '.join(LENSES)}, not {self.lens!r}")


@dataclass(frozen=True, eq=False)
class ImagedScene:
    """One frame's images, the true cameras and particles, and a volume that holds them."""

    images: list[Array]
    cameras: list[Camera]
    points: Array  # (particles, 3)
    brightness: Array  # each one's peak above the dark level, in focus
    volume: Array
    pixel: float  # its size at the cube's centre
    poses: list[Pose]

    def detections(self) -> tuple[list[Array], list[Array]]:
        """Each camera's pixels and peaks by plain detection: local maxima, placed by a three-point
        Gaussian fit.
        """
        pixels, peaks = zip(
            *(_plain_detection(image.astype(float) - DARK) for image in self.images)
        )
        return list(pixels), list(peaks)

    def rays(self, cameras: Sequence[Camera] | None = None, frame: int | None = None) -> Rays:
        """The plain detections, as seen through the true cameras or through others."""
        return Rays.from_pixels(
            self.cameras if cameras is None else cameras, *self.detections(), frame=frame
        )


@dataclass(frozen=True)
class PositionScore:
    """How well points recover a scene."""

    found: float  # the share of particles with a point within one pixel
    ghosts: float  # the share of points that are not such a particle's nearest
    error: float  # RMS over the found particles, in pixels


def imaged_scene(
    particles: int | ArrayLike = 12_500,
    rig: str | ArrayLike = "tetrahedral",
    *,
    spot: float = 0.6,
    noise: float = 3,
    zoom: float = 1,
    seed: int = 0,
    lens: str = "ideal",
) -> ImagedScene:
    """The particles and rigs of ``scene``, on 16-bit sensors of 1280 px square, where the cube's
    side is 720 px.

    Args:
        particles: how many to place uniformly, or their (n, 3) positions.
        rig: as in ``scene``.
        spot: the standard deviation of a particle's Gaussian image, in pixels.
        noise: that of a pixel's grey level. A peak is about 150 above a dark level of 20.
        zoom: multiplies both the sensor's side and the focal length.
        seed: of the random numbers.
        lens: "ideal" draws the same Gaussian everywhere. "real" has defocus, astigmatism, a halo,
            shot noise and more uneven particles, and "curved" also a curved surface of focus.
            "airy", "discs" and "streaks" have that noise and those particles, and no Gaussians.
    """
    optics = SceneOptics(spot, noise, zoom, lens)
    random = np.random.default_rng(checks.whole("seed", seed, 0))
    directions = unit(rig_directions(rig))
    points = place(particles, len(directions), random)
    return photograph(points, brightness_of(len(points), lens, random), directions, optics, random)


def brightness_of(particles: int, lens: str, random: np.random.Generator) -> Array:
    """Each particle's peak in focus."""
    if lens == "ideal":
        return PEAK * random.lognormal(0, BRIGHTNESS_SPREAD, particles)
    return LENS.sharp_peak * random.lognormal(0, LENS.brightness_spread, particles)


def photograph(
    points: Array,
    brightness: Array,
    directions: Array,
    optics: SceneOptics,
    random: np.random.Generator,
    streaks: Array | None = None,
) -> ImagedScene:
    """(n, 3) points, as cameras in (c, 3) unit directions record them.

    ``streaks`` are the (n, 3) ways that they move while the shutter is open.
    """
    side = round(SENSOR * optics.zoom)
    focal = FOCAL_LENGTH * optics.zoom
    K = np.array([[focal, 0, (side - 1) / 2], [0, focal, (side - 1) / 2], [0, 0, 1]])
    poses = [
        (K, axes_across(-direction), np.array([0, 0, CAMERA_DISTANCE])) for direction in directions
    ]
    cameras = [_camera(pose, None, side) for pose in poses]
    rows, instants, shares = _instants(points, streaks, CAMERA_DISTANCE / focal)
    images = []
    for number, (camera, (_, rotation, _)) in enumerate(zip(cameras, poses)):
        pixels = pixels_or_nan(camera, instants)
        unhidden = brightness * is_in_sight(points, directions[number], optics.body)
        if optics.lens == "ideal":
            peaks = unhidden * random.lognormal(0, VIEW_SPREAD, len(points))
            light = _draw(pixels, peaks[rows] * shares, optics.spot, side)
            white = np.iinfo(np.uint16).max
        else:
            peaks = unhidden * random.lognormal(0, LENS.view_spread, len(points))
            turn = LENS_TURN * (number + 1)
            in_view = instants @ rotation.T
            light = draw_through(
                optics.lens, pixels, in_view, peaks[rows] * shares, optics.spot, turn, side
            )
            light += random.normal(0, np.sqrt(LENS.shot_variance * light))
            white = LENS.white
        image = light + random.normal(DARK, optics.noise, (side, side))
        images.append(np.rint(image).clip(0, white).astype(np.uint16))
    return ImagedScene(
        images, cameras, points, brightness, np.array(VOLUME), CAMERA_DISTANCE / focal, poses
    )


def _instants(points: Array, streaks: Array | None, pixel: float) -> tuple[Array, Array, Array]:
    """The spots that draw the particles: each one's particle, its place, and its share of light."""
    if streaks is None:
        return np.arange(len(points)), points, np.ones(len(points))
    counts = 1 + (lengths_of(streaks) / pixel / STREAK_SPACING).astype(int)
    rows = np.arange(len(points)).repeat(counts)
    shares = 1 / counts[rows]
    times = (np.arange(len(rows)) - (counts.cumsum() - counts)[rows] + 1 / 2) * shares - 1 / 2
    return rows, points[rows] + times[:, None] * streaks[rows], shares


def is_in_sight(points: Array, direction: Array, body: float) -> Array:
    """Whether a camera's lines to (n, 3) points pass a cylinder of this radius about the z axis."""
    flat = points * [1, 1, 0]
    ways = CAMERA_DISTANCE * direction * [1, 1, 0] - flat
    shares = (-dot(flat, ways) / (dot(ways, ways) + TINY)).clip(0, 1)
    return lengths_of(flat + shares[:, None] * ways) >= body


def _camera(pose: Pose, distortion: list[float] | None, side: int) -> Camera:
    camera = Camera.pinhole(*pose, distortion)
    camera.size = (side, side)
    return camera


def _draw(pixels: Array, peaks: Array, spot: float, side: int) -> Array:
    """A square image of round Gaussians, at (n, 2) pixels with (n,) peaks."""
    radius = int(DRAWN_WIDTHS * spot + 1 / 2)
    seen = ((pixels > -radius) & (pixels < side - 1 + radius)).all(axis=1)
    pixels = pixels[seen]
    peaks = peaks[seen]
    steps = np.arange(-radius, radius + 1)
    wide = side + 4 * radius
    columns, rows = (np.rint(axis)[:, None] + steps for axis in pixels.T)
    across, down = (
        np.exp(-0.5 * ((at - axis[:, None]) / spot) ** 2)
        for at, axis in zip((columns, rows), pixels.T)
    )
    places = (rows[:, :, None] + 2 * radius) * wide + columns[:, None, :] + 2 * radius
    values = peaks[:, None, None] * down[:, :, None] * across[:, None, :]
    image = np.bincount(places.astype(int).ravel(), values.ravel(), wide * wide).reshape(wide, wide)
    return image[2 * radius : 2 * radius + side, 2 * radius : 2 * radius + side]


def _plain_detection(image: Array) -> tuple[Array, Array]:
    """The (n, 2) places and (n,) heights of the peaks in an image without its dark level."""
    rows, columns = (each + 1 for each in np.nonzero(image[1:-1, 1:-1] >= THRESHOLD))
    for down, right in (0, 1), (1, 0):  # of equal neighbours, the last wins
        peak = image[rows, columns]
        highest = (peak > image[rows + down, columns + right]) & (
            peak >= image[rows - down, columns - right]
        )
        rows = rows[highest]
        columns = columns[highest]

    def offset(down: int, right: int) -> Array:
        before, here, after = (
            np.log(image[rows + n * down, columns + n * right].clip(1)) for n in (-1, 0, 1)
        )
        return 0.5 * (before - after) / (before - 2 * here + after)

    return np.column_stack([columns + offset(0, 1), rows + offset(1, 0)]), image[rows, columns]


def miscalibrated(
    scene: ImagedScene, pixels: float = 2, *, bump: float = 0, seed: int = 0
) -> list[Camera]:
    """Cameras whose shift, roll, zoom and lens each move the cube's edge by about so many pixels.

    The last is shifted by ``bump`` pixels more.
    """
    pixels = checks.number("pixels", pixels, least=0)
    bump = checks.number("bump", bump, least=0)
    random = np.random.default_rng(checks.whole("seed", seed, 0))
    cameras = []
    edge = CUBE_RADIUS / scene.pixel  # the radius of the cube's image
    for index, (K, R, t) in enumerate(scene.poses, 1):
        roll, zoom, lens = pixels / edge * random.uniform(0.5, 1, 3) * random.choice([-1, 1], 3)
        own_bump = bump if index == len(scene.poses) else 0
        shift = np.exp(2j * np.pi * random.random(2)) @ [pixels, own_bump]
        wrong = K * [[1 + zoom], [1 + zoom], [1]]
        wrong[:2, 2] = K[:2, 2] + [shift.real, shift.imag]
        turn = np.array(
            [[np.cos(roll), -np.sin(roll), 0], [np.sin(roll), np.cos(roll), 0], [0, 0, 1]]
        )
        distortion = [lens * (K[0, 0] / edge) ** 2, 0, 0, 0]
        cameras.append(_camera((wrong, turn @ R, t), distortion, len(scene.images[0])))
    return cameras


def score_positions(scene: ImagedScene, points: ArrayLike, *, align: bool = False) -> PositionScore:
    """How well points recover a scene's particles.

    Self-calibration cannot know where the true frame of reference was. ``align`` first takes out
    the smooth warp, of a few pixels at most, that brings the points nearest to the particles.
    """
    given = checks.rows_of("points", points, 3)
    right, gaps = nearest_to_a_particle(scene, aligned(scene, given) if align else given)
    error = float(np.sqrt(np.square(gaps).sum() / max(len(gaps), 1)))
    return PositionScore(
        len(gaps) / max(len(scene.points), 1), int((~right).sum()) / max(len(given), 1), error
    )


def nearest_to_a_particle(scene: ImagedScene, points: Array) -> tuple[Array, Array]:
    """Which points are the nearest to a particle, within a pixel, and those particles' distances in
    pixels.
    """
    from scipy.spatial import KDTree

    gaps, nearest = KDTree(points).query(scene.points, distance_upper_bound=scene.pixel)
    return np.isin(np.arange(len(points)), nearest), gaps[np.isfinite(gaps)] / scene.pixel


def aligned(scene: ImagedScene, points: Array) -> Array:
    """The points without the cubic warp that brings them nearest to the particles."""
    from scipy.spatial import KDTree

    x, y, z = points.T
    terms = np.column_stack(
        [x**a * y**b * z**c for a in range(4) for b in range(4 - a) for c in range(4 - a - b)]
    )
    tree = KDTree(scene.points)
    shifted = points
    for reach in ALIGNING_REACHES:
        gaps, nearest = tree.query(shifted, distance_upper_bound=reach * scene.pixel)
        near = np.isfinite(gaps)
        if near.sum() < POINTS_PER_TERM * terms.shape[1]:
            break
        warp, *_ = np.linalg.lstsq(
            terms[near], scene.points[nearest[near]] - points[near], rcond=None
        )
        shifted = points + terms @ warp
    return shifted
