"""Per camera, a crop of the image with the particles marked, beside the residual image."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..checks import Array
from ..vectors import sample_step
from .fragments import whole_particles
from .ipr import Ipr
from .preprocessing import Preprocessed
from .residuals import ImageLayout
from .units import IGNORED, PHASES, SATURATED

CROP_SPOTS = 120  # that a crop should hold, so that each can be seen
CROP_SIDES = (48, 400)  # px, the least and the greatest
TRIED_CENTRES = 500
WHITE = 1.2  # times the typical peak
CAMERA_INCHES = (6.6, 3.2)  # for both of its panels
TITLE_INCHES = 0.4
MARKS: dict[str, Any] = {
    "color": "tab:orange",
    "markersize": 4,
    "markeredgewidth": 0.8,
    "scalex": False,
    "scaley": False,
}
COLOUR_BAR: dict[str, Any] = {"shrink": 0.75}


def draw_preview(ipr: Ipr, frame: int) -> Figure:
    """Two cameras to a row."""
    layout = ImageLayout(ipr.images)
    residual = ipr.residuals.residual()
    _, spots = whole_particles(ipr)
    across = min(layout.cameras, 2)
    rows = math.ceil(layout.cameras / across)
    inches = (CAMERA_INCHES[0] * across, TITLE_INCHES + CAMERA_INCHES[1] * rows)
    figure = Figure(figsize=inches, layout="constrained")
    figure.suptitle(f"Frame {frame}: {len(spots):,} particles")
    for camera, image in enumerate(ipr.images):
        places = spots[spots[:, camera, 2] > 0, camera, :2] / PHASES - layout.margin
        crop = _crop(places, image.grey.shape)
        left = figure.add_subplot(rows, 2 * across, 2 * camera + 1)
        right = figure.add_subplot(rows, 2 * across, 2 * camera + 2)
        _draw_image(left, image, crop, places)
        left.set_title(f"camera {camera}, and its particles", fontsize=10)
        _draw_residual(right, image, crop, layout.image_in(residual, camera)[crop])
    return figure


def _crop(places: Array, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns around the spot that has most others near it.

    The middle may be empty.
    """
    from scipy.spatial import KDTree

    size = np.array(shape[::-1])
    middle = size / 2
    if len(places):
        some = places[:: sample_step(len(places), TRIED_CENTRES)]
        distances, _ = KDTree(places).query(some, [min(CROP_SPOTS, len(places))])
        middle = some[distances.argmin()]
    gaps = np.sort(np.abs(places - middle).max(axis=1, initial=0))
    side = int(np.clip(2 * gaps[CROP_SPOTS] if len(gaps) > CROP_SPOTS else np.inf, *CROP_SIDES))
    left, top = np.clip(middle - side / 2, 0, np.maximum(size - side, 0)).astype(int)
    return slice(top, min(top + side, shape[0])), slice(left, min(left + side, shape[1]))


def _extent(crop: tuple[slice, slice]) -> tuple[float, float, float, float]:
    """The edges of a crop's pixels, as ``imshow`` takes them."""
    rows, columns = crop
    return columns.start - 1 / 2, columns.stop - 1 / 2, rows.stop - 1 / 2, rows.start - 1 / 2


def _draw_image(axes: Axes, image: Preprocessed, crop: tuple[slice, slice], places: Array) -> None:
    dark = float(np.median(image.levels))
    axes.imshow(
        image.grey[crop],
        cmap="gray",
        vmin=dark,
        vmax=dark + WHITE * image.typical,
        extent=_extent(crop),
    )
    axes.plot(*places.T, "+", **MARKS)


def _draw_residual(
    axes: Axes, image: Preprocessed, crop: tuple[slice, slice], pixels: Array
) -> None:
    grey = np.where(pixels & IGNORED, np.nan, (pixels >> 2) / image.scale)
    grey[(pixels & SATURATED > 0) & (grey < 0)] = 0  # such a pixel is only a lower bound
    drawn = axes.imshow(
        grey, cmap="RdBu_r", vmin=-image.typical, vmax=image.typical, extent=_extent(crop)
    )
    axes.set(yticks=[])
    axes.set_title("residual, in grey levels", fontsize=10)
    axes.figure.colorbar(drawn, ax=axes, **COLOUR_BAR)
