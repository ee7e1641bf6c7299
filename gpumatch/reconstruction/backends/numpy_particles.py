"""The NumPy reference of kernels/reconstruction/particles.cu.

Both do the same float32 operations in the same order, so they give the same bits. Particles are
(n,) ``PARTICLE`` records, and their views are (n, cameras) ``VIEW`` records.
"""

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ..optics.otf import MOST_CORRELATION, Otf
from ..optics.rig import Projection
from ..units import IGNORED, LARGEST_PEAK, LONGEST_STREAK, MARGIN, STRIP
from .numpy_spots import floats, has_ridge, ridge_of
from .residuals import DROPPED, ESTABLISHED, MOVING, RESTING, ShakeSettings, pixels_of_spots

# The kernels' constants, which are explained there.
WINDOW_WIDTHS = 3
STREAK_ENDS = 3.8
LEAST_RIDGE = np.float32(0.01)
RIDGE_AREA = 1.12837917
RIDGE_LIGHT = 0.79788456
TINY = 1e-30
STEP_RIDGE = 1e-4
HIGHEST = np.float32(LARGEST_PEAK)  # with so large an int, NumPy 1 would go over to float64


def _evaluate(coefficients: Array, degree: int, positions: Array) -> Array:
    """(k, n): polynomials with (terms, k) coefficients, at (n, 3) positions."""
    x, y, z = positions.T
    values = np.zeros((coefficients.shape[1], len(x)), np.float32)
    terms = iter(coefficients)
    xs = np.ones_like(x)
    for a in range(degree + 1):
        ys = xs
        for b in range(degree + 1 - a):
            zs = ys
            for _ in range(degree + 1 - a - b):
                values += next(terms)[:, None] * zs
                zs = zs * z
            ys = ys * y
        xs = xs * x
    return values


def _depths(camera_map: Array, positions: Array) -> Array:
    x, y, z = positions.T
    return camera_map[8] * x + camera_map[9] * y + camera_map[10] * z + camera_map[11]


def _smear(views: Array, uu: Array, uv: Array, vv: Array) -> None:
    """Widen covariances by the views' streaks, and give ridges to the spots of long ones."""
    views["spot"]["ridge_u"] = views["spot"]["ridge_v"] = 0
    u, v = views["streak"].T
    squares = u * u + v * v
    rows = np.flatnonzero(squares > LEAST_RIDGE * LEAST_RIDGE)
    u, v, squares = u[rows], v[rows], squares[rows]
    along = uu[rows] * u * u + 2 * uv[rows] * u * v + vv[rows] * v * v
    ends = STREAK_ENDS * np.sqrt(along) / squares
    shares = np.where((1 - ends) * np.sqrt(squares) > LEAST_RIDGE, ends, np.float32(1))
    variances = shares * shares * (1 / 12)
    uu[rows] += variances * u * u
    uv[rows] += variances * u * v
    vv[rows] += variances * v * v
    views["spot"]["ridge_u"][rows] = (1 - shares) / 2 * u
    views["spot"]["ridge_v"][rows] = (1 - shares) / 2 * v


def _reach_of(variances: Array, ridges: Array) -> Array:
    return np.minimum(WINDOW_WIDTHS * np.sqrt(variances) + np.abs(ridges), MARGIN - 1)


@dataclass(frozen=True, eq=False)
class Imaging:
    """What gives a particle its spots."""

    projection: Projection
    otf: Otf
    sensors: Array
    images: Array

    def lengthen_streaks(self, particles: Array, ways: Array, views: Array) -> None:
        """Add to the views' streaks the (n, 3) ways that particles move about their places."""
        for camera_map, camera_views in zip(self.projection.maps, views.T):
            depths = _depths(camera_map, particles["position"])
            rows = np.flatnonzero(depths > 0)
            matrix = camera_map[:12].reshape(3, 4, 1).swapaxes(0, 1)
            x, y, z = particles["position"][rows].T
            scaled = matrix[0] * x + matrix[1] * y + matrix[2] * z + matrix[3]
            x, y, z = ways[rows].T
            moved = matrix[0] * x + matrix[1] * y + matrix[2] * z
            added = (moved[:2] - scaled[:2] * (moved[2] / depths[rows])) / depths[rows]
            u, v = camera_views["streak"][rows].T + added
            kept = LONGEST_STREAK / np.maximum(np.sqrt(u * u + v * v), LONGEST_STREAK)
            camera_views["streak"][rows] = np.column_stack([kept * u, kept * v])

    def shape(self, particles: Array, views: Array) -> None:
        """Set the spots' shapes, and with them the views' gains and areas."""
        for table, camera_views in zip(self.otf.table(), views.T):
            values = _evaluate(table[8:].reshape(-1, 4), self.otf.degree, particles["position"])
            uu, uv, vv, light = values.clip(table[:4, None], table[4:8, None])
            most = MOST_CORRELATION * np.sqrt(uu * vv)
            uv = uv.clip(-most, most)
            _smear(camera_views, uu, uv, vv)
            determinant = uu * vv - uv * uv
            spots = camera_views["spot"]
            spots["uu"] = vv / determinant
            spots["uv"] = -uv / determinant
            spots["vv"] = uu / determinant
            spots["half_rows"] = 1 + _reach_of(vv, spots["ridge_v"]).astype(int)
            strips = _reach_of(uu, spots["ridge_u"]) / (STRIP // 2)
            camera_views["full_strips"] = 1 + strips.astype(int)
            area_of_ends = np.pi * np.sqrt(determinant)
            ridges = np.sqrt(ridge_of(spots)[2])
            camera_views["area"] = area_of_ends * (1 + RIDGE_AREA * ridges)
            camera_views["gain"] = light / (area_of_ends * (1 + RIDGE_LIGHT * ridges))

    def project(self, particles: Array, views: Array) -> None:
        """Set the spots' places and peaks. A camera cannot see a particle at an ignored pixel."""
        positions = particles["position"]
        for camera_map, sensor, camera_views in zip(self.projection.maps, self.sensors, views.T):
            scaled = _evaluate(camera_map[12:].reshape(-1, 2), self.projection.degree, positions)
            depths = _depths(camera_map, positions)
            u, v = scaled / depths + 1 / 2
            is_seen = (depths > 0) & (u >= 0) & (v >= 0)
            is_seen &= (u < sensor["width"]) & (v < sensor["height"])
            rows = v[is_seen].astype(int) + MARGIN
            places = sensor["first"] + rows * sensor["pitch"] + u[is_seen].astype(int) + MARGIN
            is_seen[is_seen] = self.images[places] & IGNORED == 0
            peaks = (camera_views["intensity"] * camera_views["gain"]).clip(0, HIGHEST)
            camera_views["spot"]["u"] = np.where(is_seen, u + (MARGIN - 1 / 2), 0)
            camera_views["spot"]["v"] = np.where(is_seen, v + (MARGIN - 1 / 2), 0)
            camera_views["spot"]["strips"] = np.where(is_seen, camera_views["full_strips"], 0)
            camera_views["spot"]["peak"] = np.where(is_seen, peaks, 0)

    def place(self, particles: Array, intensities: Array | None, views: Array) -> None:
        """Give new particles their views. Only tracked ones have (n, cameras) intensities."""
        self.shape(particles, views)
        if intensities is None:
            total_gains = views["gain"].cumsum(axis=1)[:, -1]
            particles["brightness"] *= len(self.sensors) / total_gains
            intensities = particles["brightness"][:, None]
        views["intensity"] = intensities
        self.project(particles, views)

    def reshape(self, particles: Array, views: Array) -> None:
        """Give spots this OTF's shapes. Each keeps its overlap with its former self."""
        peaks = views["intensity"] * views["gain"]
        areas = views["area"].copy()
        self.shape(particles, views)
        views["intensity"] = peaks * np.sqrt(areas / views["area"]) / views["gain"]
        self.project(particles, views)


class NormalEquations:
    """The equations of a Gauss-Newton step in three dimensions, for n particles."""

    def __init__(self, count: int) -> None:
        self.matrix = np.zeros((3, 3, count), np.float32)  # only its upper triangle is used
        self.force = np.zeros((3, count), np.float32)
        self.weight = np.zeros(count, np.float32)

    def add(self, slopes: Array, others: Array, along: Array, mixed: Array, push: Array) -> None:
        """One axis of an image, with (3, n) slopes along it and along the other."""
        self.matrix += (along * slopes + mixed * others)[:, None] * slopes
        self.force += push * slopes
        self.weight += along

    def solve(self) -> Array:
        """(3, n) steps, by Cramer's rule."""
        diagonal = self.matrix[range(3), range(3)]
        scale = 1 / (diagonal[0] + diagonal[1] + diagonal[2] + TINY)
        a, b, c = diagonal * scale + STEP_RIDGE
        d, e, f = self.matrix[[0, 0, 1], [1, 2, 2]] * scale
        p, q, r = self.force * scale
        first = np.array([b * c - f * f, e * f - d * c, d * f - e * b])
        second = np.array([first[1], a * c - e * e, d * e - a * f])
        third = np.array([first[2], second[2], a * b - d * d])
        inverse = 1 / (a * first[0] + d * first[1] + e * first[2])
        return (first * p + second * q + third * r) * inverse

    def pixels(self, steps: Array) -> Array:
        """The steps' RMS lengths in pixels, per axis."""
        x, y, z = steps * self.force
        return np.sqrt(np.maximum((x + y + z) / (self.weight + TINY), 0))


def slopes_of(camera_map: Array, particles: Array, spots: Array) -> tuple[Array, Array]:
    """The (3, n) derivatives of the spots' u and v."""
    per_depth = 1 / _depths(camera_map, particles["position"])
    rows = camera_map[:12].reshape(3, 4, 1)[:, :3]
    along_u = (rows[0] - (spots["u"] - MARGIN) * rows[2]) * per_depth
    along_v = (rows[1] - (spots["v"] - MARGIN) * rows[2]) * per_depth
    return along_u, along_v


def _add_view(
    equations: NormalEquations, camera_map: Array, particles: Array, views: Array, moments: Array
) -> Array:
    """Add one camera, and return its weighted squared wish to move. Unseen spots add zeros."""
    spots = views["spot"]
    per_brightness = 1 / (particles["brightness"] + 1)
    share = spots["peak"] * per_brightness
    du, dv = floats(moments[:, 1:3].T) / 4 * per_brightness
    push_u = views["area"] * (spots["uu"] * du + spots["uv"] * dv)
    push_v = views["area"] * (spots["uv"] * du + spots["vv"] * dv)
    stiffness = views["area"] / 2 * share * share
    along_u, along_v = slopes_of(camera_map, particles, spots)
    ridge_u, ridge_v, squares = ridge_of(spots)
    squares[~has_ridge(spots)] = 1
    slack = (1 - 1 / (1 + RIDGE_AREA * np.sqrt(squares))) / squares
    uu = spots["uu"] - slack * ridge_u * ridge_u
    uv = spots["uv"] - slack * ridge_u * ridge_v
    vv = spots["vv"] - slack * ridge_v * ridge_v
    equations.add(along_u, along_v, stiffness * uu, stiffness * uv, push_u * share)
    equations.add(along_v, along_u, stiffness * vv, stiffness * uv, push_v * share)
    return 2 * (push_u * du + push_v * dv)


def _asked_intensities(shake: ShakeSettings, views: Array, moments: Array) -> Array:
    return (
        views["intensity"] + shake.intensity_damping * floats(moments[..., 0]) / 4 / views["gain"]
    )


def _are_hidden(
    imaging: Imaging, shake: ShakeSettings, particles: Array, views: Array, moments: Array
) -> Array:
    """Whether each view is dark, and beyond its horizon."""
    horizons = imaging.projection.horizons
    if not horizons:
        return np.zeros(views.shape, bool)
    dimmest = shake.dimmest * particles["brightness"][:, None]
    is_dark = _asked_intensities(shake, views, moments) <= dimmest
    return is_dark & horizons.may_hide(particles["position"], pixels_of_spots(views["spot"]))


def _are_lit(
    shake: ShakeSettings, particles: Array, lit: Array, seen: Array, cameras: int
) -> Array:
    """Whether enough of the cameras that see each particle show it."""
    is_established = particles["iteration"] == ESTABLISHED
    most_dark = shake.most_dark + is_established * shake.hidden_views_allowed
    goes_on = is_established & (lit == seen) & (lit >= 2)
    return goes_on | ((lit >= shake.fewest_views) & ((seen - lit) * cameras <= most_dark * seen))


def _next_intensities(
    shake: ShakeSettings, particles: Array, views: Array, moments: Array
) -> Array:
    """What the images ask for, drawn towards the particle's others, and less a penalty."""
    brightness = particles["brightness"][:, None]
    penalty = np.float32(shake.penalty) / (brightness + 1)
    prior = shake.coupling * (brightness - views["intensity"]) - penalty
    return (_asked_intensities(shake, views, moments) + prior).clip(0, HIGHEST)


def shake_particles(
    imaging: Imaging, shake: ShakeSettings, particles: Array, views: Array, moments: Array
) -> None:
    """One damped Gauss-Newton step. The views of a particle that comes to rest stay as they are."""
    # 1. Ask each image for a step, and for an intensity.
    is_in_image = views["spot"]["strips"] > 0
    is_seen = is_in_image & ~_are_hidden(imaging, shake, particles, views, moments)
    seen = is_seen.sum(axis=1)
    seen_views = views.copy()
    seen_views["spot"]["peak"] *= is_seen
    seen_moments = moments * is_seen[..., None]
    equations = NormalEquations(len(particles))
    misfit = np.zeros(len(particles), np.float32)
    for camera, camera_map in enumerate(imaging.projection.maps):
        misfit += _add_view(
            equations, camera_map, particles, seen_views[:, camera], seen_moments[:, camera]
        )

    intensities = _next_intensities(shake, particles, views, moments) * is_seen
    total = intensities.cumsum(axis=1)[:, -1]
    without_highest = (total - intensities.max(axis=1)) / floats(np.maximum(seen - 1, 1))
    particles["misfit"] = 2 * misfit / (equations.weight + STEP_RIDGE)
    particles["brightness"] = np.where(seen > 2, without_highest, total / 2)

    # 2. Judge the particle by those intensities.
    brightness = particles["brightness"]
    intensities = np.minimum(intensities, shake.highest_ratio * brightness[:, None])
    lit = (intensities > shake.dimmest * brightness[:, None]).sum(axis=1)
    change = (np.abs(intensities - views["intensity"]) * is_in_image).cumsum(axis=1)[:, -1]
    steps = equations.solve()
    lengths = equations.pixels(steps)
    is_inside = (np.abs(particles["position"]) <= floats(imaging.projection.half)).all(axis=1)
    is_lit = _are_lit(shake, particles, lit, seen, views.shape[1])
    is_sound = is_inside & is_lit & (brightness >= np.float32(shake.faintest))
    is_still = (shake.damping * lengths < shake.rest) & (change < shake.rest * total)
    states = np.select([shake.prune & ~is_sound, is_still & is_sound], [DROPPED, RESTING], MOVING)
    particles["state"] = states

    # 3. Move it, or take its spots away.
    is_long = shake.damping * lengths > shake.longest_step
    shares = np.full_like(lengths, shake.damping)
    shares[is_long] = shake.longest_step / lengths[is_long]
    particles["position"][states == MOVING] += (shares * steps).T[states == MOVING]
    changed = states != RESTING
    moved = views[changed]
    moved["intensity"] = np.where(is_in_image, intensities, views["intensity"])[changed]
    imaging.project(particles[changed], moved)
    views[changed] = moved
    views["spot"]["strips"][states == DROPPED] = 0
