"""The NumPy reference of kernels/reconstruction/images.cu and spots.cu.

Both do the same float32 operations in the same order, so they give the same bits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ..images.preprocessing import Preprocessed
from ..units import IGNORED, LARGEST_PEAK, SATURATED, STRIP, TILE

# The kernels' constants, which are explained there.
SQUARINGS = 5
PER_SQUARE = 1 / (2 << SQUARINGS)
LEAST_BASE = 0.25
LARGEST_MOMENT = 2e8


def floats(values: Array) -> Array:
    """Convert whole numbers as the kernels do."""
    return values.astype(np.float32)


def loaded(image: Preprocessed) -> Array:
    """An image's int32 pixels: four times the light above the background, and the flags."""
    (rows, down), (columns, across) = (
        np.divmod(np.arange(side) + TILE // 2, TILE) for side in image.grey.shape
    )
    above = image.levels[rows]
    along_rows = above + (image.levels[rows + 1] - above) * floats((down[:, None] + 1 / 2) / TILE)
    left = along_rows[:, columns]
    levels = left + (along_rows[:, columns + 1] - left) * floats((across + 1 / 2) / TILE)
    with np.errstate(over="ignore"):
        light = np.nan_to_num((image.grey - levels) * np.float32(image.scale))
    pixels = 4 * light.clip(-LARGEST_PEAK, LARGEST_PEAK).astype(np.int32)
    return np.where(np.isnan(image.grey), IGNORED, pixels + (image.grey.view(np.int32) & SATURATED))


class WindowRow(NamedTuple):
    """One row of one strip, in each of the m spots whose windows have it."""

    spots: Array  # (m,) indices
    places: Array  # (m, STRIP), in the buffer of images
    heights: Array  # (m, STRIP), for a peak of 1
    du: Array  # (m, STRIP), from the centre or the ridge
    dv: Array
    nearest: Array | int  # point of the ridge, from -1 at one end to 1 at the other


def has_ridge(spots: Array) -> Array:
    """Whether each ``SPOT`` record is a long streak."""
    return (spots["ridge_u"] != 0) | (spots["ridge_v"] != 0)


def ridge_of(spots: Array) -> tuple[Array, Array, Array]:
    """The ridges times the inverse covariances, and the squares of their half lengths in widths."""
    along_u = spots["uu"] * spots["ridge_u"] + spots["uv"] * spots["ridge_v"]
    along_v = spots["uv"] * spots["ridge_u"] + spots["vv"] * spots["ridge_v"]
    return along_u, along_v, along_u * spots["ridge_u"] + along_v * spots["ridge_v"]


def _left_columns(spots: Array, strip: int) -> Array:
    return spots["u"].astype(int) + 1 - spots["strips"] * STRIP // 2 + strip * STRIP


def _du(spots: Array, strip: int) -> Array:
    """(n, STRIP): a strip's columns, from the spots' centres."""
    return floats(np.arange(STRIP)) + (floats(_left_columns(spots, strip)) - spots["u"])[:, None]


def _off_ridge(spots: Array, du: Array, dv: Array) -> tuple[Array, Array, Array]:
    """Offsets from the centres of (n, 1) spots, as those from the nearest points of any ridges."""
    along_u, along_v, square = ridge_of(spots)
    per_square = 1 / np.where(has_ridge(spots), square, np.float32(1))
    nearest = ((along_u * du + along_v * dv) * per_square).clip(-1, 1)
    return du - nearest * spots["ridge_u"], dv - nearest * spots["ridge_v"], nearest


def _heights(spots: Array, du: Array, dv: Array) -> Array:
    level = 1 - PER_SQUARE * spots["uu"] * du * du
    tilt = 2 * PER_SQUARE * spots["uv"] * du
    heights = np.maximum(level - (tilt + PER_SQUARE * spots["vv"] * dv) * dv, LEAST_BASE)
    for _ in range(SQUARINGS):
        heights *= heights
    return heights


def rows_of(spots: Array, strip: int, sensor: np.void) -> Iterator[WindowRow]:
    """Down one strip of the windows of (n,) ``SPOT`` records."""
    columns = _du(spots, strip)
    top = spots["v"].astype(int) + 1 - spots["half_rows"]
    corners = sensor["first"] + top * sensor["pitch"] + _left_columns(spots, strip)
    rows = np.where(strip < spots["strips"], 2 * spots["half_rows"], 0)
    below = (floats(top) - spots["v"])[:, None]
    has_ridges = has_ridge(spots).any()
    for y in range(rows.max()):
        reaching = np.flatnonzero(y < rows)
        drawn = spots[reaching, None]
        du, dv = columns[reaching], below[reaching]
        nearest: Array | int = 0
        if has_ridges:
            du, dv, nearest = _off_ridge(drawn, du, dv)
        places = corners[reaching, None] + y * int(sensor["pitch"]) + np.arange(STRIP)
        yield WindowRow(reaching, places, _heights(drawn, du, dv), du, dv, nearest)
        below = below + 1


def add_spots(images: Array, sensors: Array, spots: Array, sign: int) -> None:
    """Add (n, cameras) ``SPOT`` records to the buffer of images, or subtract them."""
    for sensor, camera_spots in zip(sensors, spots.T):
        for strip in range(camera_spots["strips"].max(initial=0)):
            for row in rows_of(camera_spots, strip, sensor):
                amounts = (camera_spots["peak"][row.spots, None] * row.heights).astype(np.int32)
                np.add.at(images, row.places, 4 * sign * amounts)


def telling_light(pixels: Array) -> Array:
    """A saturated pixel tells nothing where too much has been subtracted."""
    is_silent = (pixels & IGNORED > 0) | ((pixels & SATURATED > 0) & (pixels < 0))
    return floats(np.where(is_silent, 0, pixels & ~3))


def _sums_under_spots(images: Array, sensor: np.void, spots: Array) -> Array:
    """(6, n, STRIP): each column's moments, under spots whose columns keep their offsets."""
    sums = np.zeros((6, len(spots), STRIP), np.float32)
    for strip in range(spots["strips"].max(initial=0)):
        plain, by_dv, by_dv_squared = np.zeros_like(sums[:3])
        for row in rows_of(spots, strip, sensor):
            weighted = telling_light(images[row.places]) * row.heights
            plain[row.spots] += weighted
            by_dv[row.spots] += weighted * row.dv
            by_dv_squared[row.spots] += weighted * row.dv * row.dv
        du = _du(spots, strip)
        sums += [plain, plain * du, by_dv, plain * du * du, by_dv * du, by_dv_squared]
    return sums


def _sums_under_ridges(images: Array, sensor: np.void, spots: Array) -> Array:
    """(6, n, STRIP): each column's moments, under long streaks."""
    sums = np.zeros((6, len(spots), STRIP), np.float32)
    for strip in range(spots["strips"].max(initial=0)):
        for row in rows_of(spots, strip, sensor):
            plain = telling_light(images[row.places]) * row.heights
            by_du = plain * row.du
            by_dv = plain * row.dv
            terms = plain, by_du, by_dv, by_du * row.du, by_dv * row.du, by_dv * row.dv
            sums[:, row.spots] += terms
    return sums


def per_area(sums: Array, areas: Array) -> Array:
    """The (k, n) whole totals of (k, n, STRIP) sums, over the spots' areas."""
    columns = (sums * (1 / areas[:, None])).clip(-LARGEST_MOMENT, LARGEST_MOMENT)
    return columns.astype(np.int32).sum(axis=2)


def moments_of(images: Array, sensors: Array, views: Array) -> Array:
    """(n, cameras, 6) int32 moments of the residual under (n, cameras) ``VIEW`` records."""
    moments = np.zeros((*views.shape, 6), np.int32)
    for camera, sensor in enumerate(sensors):
        spots = views["spot"][:, camera]
        sums = np.zeros((6, len(spots), STRIP), np.float32)
        is_long = has_ridge(spots)
        sums[:, ~is_long] = _sums_under_spots(images, sensor, spots[~is_long])
        sums[:, is_long] = _sums_under_ridges(images, sensor, spots[is_long])
        moments[:, camera] = per_area(sums, views["area"][:, camera]).T
    return moments
