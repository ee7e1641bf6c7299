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
    dv: Array  # (m, 1) from the centre


def _left_columns(spots: Array, strip: int) -> Array:
    return spots["u"].astype(int) + 1 - spots["strips"] * STRIP // 2 + strip * STRIP


def _du(spots: Array, strip: int) -> Array:
    """(n, STRIP): a strip's columns, from the spots' centres."""
    return floats(np.arange(STRIP)) + (floats(_left_columns(spots, strip)) - spots["u"])[:, None]


def _rows_of(spots: Array, strip: int, sensor: np.void) -> Iterator[WindowRow]:
    """Down one strip of the windows of (n,) ``SPOT`` records."""
    du = _du(spots, strip)
    level = 1 - PER_SQUARE * spots["uu"][:, None] * du * du
    tilt = 2 * PER_SQUARE * spots["uv"][:, None] * du
    bend = PER_SQUARE * spots["vv"][:, None]
    top = spots["v"].astype(int) + 1 - spots["half_rows"]
    corners = sensor["first"] + top * sensor["pitch"] + _left_columns(spots, strip)
    rows = np.where(strip < spots["strips"], 2 * spots["half_rows"], 0)
    dv = (floats(top) - spots["v"])[:, None]
    for y in range(rows.max()):
        reaching = np.flatnonzero(y < rows)
        heights = np.maximum(
            level[reaching] - (tilt[reaching] + bend[reaching] * dv[reaching]) * dv[reaching],
            LEAST_BASE,
        )
        for _ in range(SQUARINGS):
            heights *= heights
        places = corners[reaching, None] + y * int(sensor["pitch"]) + np.arange(STRIP)
        yield WindowRow(reaching, places, heights, dv[reaching])
        dv = dv + 1


def add_spots(images: Array, sensors: Array, spots: Array, sign: int) -> None:
    """Add (n, cameras) ``SPOT`` records to the buffer of images, or subtract them."""
    for sensor, camera_spots in zip(sensors, spots.T):
        for strip in range(camera_spots["strips"].max(initial=0)):
            for row in _rows_of(camera_spots, strip, sensor):
                amounts = (camera_spots["peak"][row.spots, None] * row.heights).astype(np.int32)
                np.add.at(images, row.places, 4 * sign * amounts)


def _telling_light(pixels: Array) -> Array:
    """A saturated pixel tells nothing where too much has been subtracted."""
    is_silent = (pixels & IGNORED > 0) | ((pixels & SATURATED > 0) & (pixels < 0))
    return floats(np.where(is_silent, 0, pixels & ~3))


def moments_of(images: Array, sensors: Array, views: Array) -> Array:
    """(n, cameras, 6) int32 moments of the residual under (n, cameras) ``VIEW`` records."""
    moments = np.zeros((*views.shape, 6), np.int32)
    for camera, sensor in enumerate(sensors):
        spots = views["spot"][:, camera]
        sums = np.zeros((6, len(spots), STRIP), np.float32)
        for strip in range(spots["strips"].max(initial=0)):
            plain, by_dv, by_dv_squared = np.zeros_like(sums[:3])
            for row in _rows_of(spots, strip, sensor):
                weighted = _telling_light(images[row.places]) * row.heights
                plain[row.spots] += weighted
                by_dv[row.spots] += weighted * row.dv
                by_dv_squared[row.spots] += weighted * row.dv * row.dv
            du = _du(spots, strip)
            sums += [plain, plain * du, by_dv, plain * du * du, by_dv * du, by_dv_squared]
        columns = (sums * (1 / views["area"][:, camera, None])).clip(
            -LARGEST_MOMENT, LARGEST_MOMENT
        )
        moments[:, camera] = columns.astype(np.int32).sum(axis=2).T
    return moments
