"""The NumPy twin of kernels/reconstruction/images.cu and kernels/reconstruction/particles.cu: the
same float32 operations, in the same order.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..checks import Array
from .preprocessing import Preprocessed
from .residuals import DROPPED, MOVING, PARTICLE, RESTING, ImageLayout, Projection, ShakeSettings
from .units import IGNORED, PHASES, SATURATED, TILE

F = np.float32


class NumpyResiduals:
    def __init__(self, images: Sequence[Preprocessed]) -> None:
        plan = ImageLayout(images)
        self._plan = plan
        self._images = np.full(plan.pixels, IGNORED, np.int32)
        self._particles = np.empty(0, PARTICLE)
        self._spots = np.empty((0, plan.cameras, 6), np.int32)
        for camera, image in enumerate(images):
            plan.image_in(self._images, camera)[:] = _loaded(image)

    def peaks(self, thresholds: Sequence[int]) -> list[Array]:
        found = []
        for camera, threshold in enumerate(thresholds):
            pixels = self._plan.image_in(self._images, camera)
            image = np.pad(np.where(pixels & IGNORED, 0, pixels >> 2), 1)
            cross = peak, left, right, above, under = (
                image[1:-1, 1:-1],
                image[1:-1, :-2],
                image[1:-1, 2:],
                image[:-2, 1:-1],
                image[2:, 1:-1],
            )
            y, x = np.nonzero(
                (peak >= threshold)
                & (peak >= left)
                & (peak > right)
                & (peak >= above)
                & (peak > under)
            )
            found.append(np.column_stack([x, y, *(each[y, x] for each in cross)]).astype(np.int32))
        return found

    def add(self, found: Array, iteration: int, projection: Projection) -> None:
        particles = np.zeros(len(found), PARTICLE)
        spots = np.zeros((len(found), self._plan.cameras, 6), np.int32)
        particles["position"] = found[:, :3]
        particles["brightness"] = found[:, 3]
        particles["round"] = iteration
        particles["state"] = MOVING
        spots[..., 5] = found[:, 3:]
        spots[..., 3:] = self._project(found[:, :3], spots[..., 5], projection)
        self._particles = np.concatenate([self._particles, particles])
        self._spots = np.concatenate([self._spots, spots])
        self._draw()

    def _project(self, positions: Array, peaks: Array, projection: Projection) -> Array:
        """(n, cameras, 3): the spots as they should be."""
        x, y, z = positions.T[:, :, None]
        degree = projection.degree
        margin = self._plan.margin
        factors = iter(
            projection.maps[:, 12:]
            .reshape(len(projection.maps), -1, 2)
            .transpose(1, 2, 0)[:, :, None]
        )
        pixels = np.zeros((2, *peaks.shape), F)
        xs = np.ones_like(x)
        for a in range(degree + 1):
            ys = xs
            for b in range(degree + 1 - a):
                zs = ys
                for _ in range(degree + 1 - a - b):
                    pixels = pixels + next(factors) * zs
                    zs = zs * z
                ys = ys * y
            xs = xs * x
        depth = _depth(projection, positions)
        first, pitch, width, height = self._plan.sensors.T
        with np.errstate(all="ignore"):
            u, v = pixels / depth + F(0.5)
        seen = (depth > 0) & (u >= 0) & (v >= 0) & (u < width) & (v < height)
        u = np.where(seen, u, F(0))
        v = np.where(seen, v, F(0))
        seen &= (
            self._images[first + (v.astype(int) + margin) * pitch + u.astype(int) + margin]
            & IGNORED
            == 0
        )
        places = [
            (each * F(PHASES) + F(0.5)).astype(int) + margin * PHASES - PHASES // 2
            for each in (u, v)
        ]
        return np.stack([*places, peaks], axis=2) * seen[..., None]

    def _windows(self, camera: int, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """The (n, side, taps) places of some spots' pixels, and their profiles across and down."""
        plan = self._plan
        first, pitch = self._plan.sensors[camera, :2].tolist()
        corners = (
            first
            + (v // PHASES + 1 - plan.side // 2).astype(int) * pitch
            + u // PHASES
            + 1
            - plan.side // 2
        )
        places = (
            corners[:, None, None] + pitch * np.arange(plan.side)[:, None] + np.arange(plan.taps)
        )
        return places, plan.profiles[camera, 0, u % PHASES], plan.profiles[camera, 1, v % PHASES]

    def _draw(self) -> None:
        plan = self._plan
        changed = (self._spots[..., :3] != self._spots[..., 3:]).any(axis=2)
        for camera, (first, sign) in itertools.product(range(plan.cameras), ((0, 1), (3, -1))):
            spots = self._spots[changed[:, camera], camera, first : first + 3]
            u, v, peak = spots[spots[:, 2] != 0].T
            places, across, down = self._windows(camera, u, v)
            heights = (sign * peak).astype(F)[:, None] * down[:, : plan.side]
            np.add.at(
                self._images,
                places,
                4 * (heights[:, :, None] * across[:, None, : plan.taps]).astype(np.int32),
            )
        self._spots[..., :3] = self._spots[..., 3:]

    def _wishes(self, camera: int, u: Array, v: Array) -> tuple[Array, ...]:
        places, across, down = self._windows(camera, u, v)
        taps = self._plan.taps
        pixels = self._images[places]
        silent = (pixels & IGNORED != 0) | ((pixels & SATURATED != 0) & (pixels < 0))
        values = np.where(silent, 0, pixels >> 2).astype(F)
        sums, slopes = (
            (values * down[:, first : first + self._plan.side, None]).cumsum(axis=1)[:, -1]
            for first in (0, taps)
        )

        def total(products: Array) -> Array:
            four = products.reshape(len(u), taps // 4, 4).cumsum(axis=1)[:, -1]
            return (four[:, 0] + four[:, 1]) + (four[:, 2] + four[:, 3])

        (u_level, u_slope), (v_level, v_slope) = (
            each[:, 2 * taps : 2 * taps + 2].T for each in (across, down)
        )
        level, along_u = (total(sums * across[:, first : first + taps]) for first in (0, taps))
        return (
            level / (u_level * v_level),
            along_u,
            total(slopes * across[:, :taps]),
            u_slope * v_level,
            u_level * v_slope,
        )

    def shake(self, rules: ShakeSettings, projection: Projection) -> None:
        states = self._particles["state"]
        rows = np.flatnonzero((states == MOVING) | ((states == RESTING) & rules.wake))
        p = self._particles[rows]
        spots = self._spots[rows]
        margin = self._plan.margin
        per_brightness = 1 / (p["brightness"] + F(1))
        per_depth = 1 / _depth(projection, p["position"])
        equations = np.zeros((10, len(p)), F)
        miss, total, highest = np.zeros((3, len(p)), F)
        for camera, matrix in enumerate(projection.maps[:, :12].reshape(-1, 3, 4)):
            at = np.flatnonzero(spots[:, camera, 0])
            u, v, peak = spots[at, camera, :3].T
            scale = per_brightness[at]
            higher, *pulls, stiff_u, stiff_v = self._wishes(camera, u, v)
            share = peak.astype(F) * scale
            pull_u, pull_v = (pull * scale for pull in pulls)
            for row, place, stiffness, pull in (
                (matrix[0], u, stiff_u, pull_u),
                (matrix[1], v, stiff_v, pull_v),
            ):
                pixel = (place - margin * PHASES).astype(F) / F(PHASES)
                weight = stiffness * share * share
                a, b, c = slopes = (row[:3, None] - pixel * matrix[2, :3, None]) * per_depth[
                    at, camera
                ]
                wa, wb, wc = weight * slopes
                equations[:, at] += np.array(
                    [
                        wa * a,
                        wb * b,
                        wc * c,
                        wa * b,
                        wa * c,
                        wb * c,
                        *(pull * share * slopes),
                        weight,
                    ]
                )
            miss[at] += pull_u * pull_u / stiff_u + pull_v * pull_v / stiff_v
            prior = F(rules.pull) * (p["brightness"][at] - peak.astype(F)) - F(rules.tax) * scale
            wanted = (peak.astype(F) + F(rules.peak_stride) * higher + prior).clip(F(0), F(1e7))
            spots[at, camera, 5] = wanted
            total[at] = total[at] + wanted
            highest[at] = np.maximum(highest[at], wanted)
        views = np.count_nonzero(spots[..., 0], axis=1)
        p["miss"] = 2 * miss / (equations[9] + F(1e-3))
        p["brightness"] = brightness = np.where(
            views > 2, (total - highest) / (views - 1).clip(1).astype(F), total / 2
        )

        spots[..., 5] = np.minimum(spots[..., 5], (F(rules.cap) * brightness).astype(int)[:, None])
        lit = (spots[..., 5] > (F(rules.dimmest) * brightness).astype(int)[:, None]).sum(axis=1)
        change = np.abs(spots[..., 5] - spots[..., 2]).sum(axis=1)
        step, squared = _solve(equations)
        length = F(rules.stride) * np.sqrt(squared.clip(F(0)))
        inside = (np.abs(p["position"]) <= projection.half.astype(F)).all(axis=1)
        sound = (
            inside
            & (brightness >= F(rules.faintest))
            & (lit >= rules.fewest_views)
            & (views - lit <= rules.most_dark)
        )
        still = (length < F(0.012)) & (change.astype(F) < F(0.012) * total)
        p["state"] = np.where(
            rules.prune & ~sound, DROPPED, np.where(still & sound, RESTING, MOVING)
        )
        moving = p["state"] == MOVING
        longest = F(rules.longest_step)
        strides = np.where(
            length > longest,
            F(rules.stride) * longest / np.maximum(length, longest),
            F(rules.stride),
        )
        p["position"][moving] += (strides * step).T[moving]
        spots[moving, :, 3:] = self._project(p["position"][moving], spots[moving, :, 5], projection)
        spots[~moving, :, 5] = spots[~moving, :, 2] * (p["state"][~moving] == RESTING)[:, None]
        self._particles[rows] = p
        self._spots[rows] = spots
        self._draw()

    def tidy(self, cells: float, reach: float, nearest: int) -> int:
        from scipy.spatial import KDTree

        kept = np.flatnonzero(self._particles["state"] != DROPPED)
        places = ((self._particles["position"][kept] + F(1)) * F(cells)).clip(0, 1023).astype(int)
        codes = np.sum(
            [
                (places[:, axis] >> bit & 1) << (3 * bit + axis)
                for bit in range(10)
                for axis in range(3)
            ],
            axis=0,
        )
        kept = kept[codes.argsort(kind="stable")]
        p, spots = self._particles, self._spots = self._particles[kept], self._spots[kept]
        one, two = KDTree(p["position"]).query_pairs(1.001 * reach, np.inf, output_type="ndarray").T
        near = (np.abs(p["position"][one] - p["position"][two]) <= F(reach)).all(axis=1)
        together = (
            np.square(spots[one, :, :2].astype(int) - spots[two, :, :2]).sum(axis=2) <= nearest**2
        )
        near &= (together | (spots[one, :, 0] == 0) | (spots[two, :, 0] == 0)).all(axis=1)
        younger = np.where(p["round"][one] <= p["round"][two], two, one)[near]
        p["state"][younger] = DROPPED
        spots[younger, :, 5] = 0
        self._draw()
        return len(kept)

    def particles(self) -> tuple[Array, Array]:
        return self._particles.copy(), self._spots.copy()

    def residual(self) -> Array:
        return self._images.copy()


def _loaded(image: Preprocessed) -> Array:
    (rows, down), (columns, right) = (
        np.divmod(np.arange(side) + TILE // 2, TILE) for side in image.grey.shape
    )
    down, right = ((each.astype(F) + F(0.5)) / F(TILE) for each in (down, right))
    levels = image.levels[rows] + (image.levels[rows + 1] - image.levels[rows]) * down[:, None]
    scaled = (
        image.grey - (levels[:, columns] + (levels[:, columns + 1] - levels[:, columns]) * right)
    ) * F(image.scale)
    pixels = 4 * np.nan_to_num(scaled).clip(F(-1e7), F(1e7)).astype(np.int32) + (
        image.grey.view(np.int32) & SATURATED
    )
    return np.where(np.isnan(image.grey), IGNORED, pixels)


def _depth(projection: Projection, positions: Array) -> Array:
    x, y, z = positions.T[:, :, None]
    a, b, c, d = projection.maps[:, 8:12].T
    return a * x + b * y + c * z + d


def _solve(equations: Array) -> tuple[Array, Array]:
    xx, yy, zz, _, _, _, x, y, z, weight = equations
    scaled = equations[:9] * (1 / (xx + yy + zz + F(1e-30)))
    a, b, c = scaled[:3] + F(1e-4)
    d, e, f, p, q, r = scaled[3:]
    ca = b * c - f * f
    cb = a * c - e * e
    cc = a * b - d * d
    cd = e * f - d * c
    ce = d * f - e * b
    cf = d * e - a * f
    step = np.array(
        [ca * p + cd * q + ce * r, cd * p + cb * q + cf * r, ce * p + cf * q + cc * r]
    ) * (1 / (a * ca + d * cd + e * ce))
    return step, (step[0] * x + step[1] * y + step[2] * z) / (weight + F(1e-30))
