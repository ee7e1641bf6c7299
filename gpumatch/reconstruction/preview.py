"""Per camera: a crop of the image with the particles marked, the residual, and the learnt spots.

Under those are cuts through the volume, which show how many cameras see each place.
"""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..checks import Array
from ..vectors import sample_step, unit
from .images.options import NARROWEST_SPOT
from .images.preprocessing import Preprocessed
from .ipr.fragments import whole_spots
from .ipr.iterations import Ipr
from .ipr.visibility import cameras_seeing
from .optics.otf import principal_widths
from .units import IGNORED, SATURATED

CROP_SPOTS = 120  # that a crop should hold, so that each can be seen
CROP_SIDES = (48, 400)  # px, the least and the greatest
TRIED_CENTRES = 500
WHITE = 1.2  # times the typical peak
PANELS = 3
CAMERA_INCHES = (9.3, 3.2)  # for all of its panels
OTF_PLACES = 5  # along the depth, and across the view
OTF_REACH = 0.85  # of the volume, as a polynomial is least sure at the faces
OTF_WIDTHS = 3.5  # of the widest spot, to either side of each
CUT_PLACES = 80  # along each side of a cut
BLANK_SPACINGS = 2.5  # from the nearest particle, which one place in 50,000 is by chance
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
    layout = ipr.residuals.layout
    residual = ipr.residuals.residual()
    spots = whole_spots(ipr)
    across = min(layout.cameras, 2)
    rows = math.ceil(layout.cameras / across) + 1
    inches = (CAMERA_INCHES[0] * across, TITLE_INCHES + CAMERA_INCHES[1] * rows)
    figure = Figure(figsize=inches, layout="constrained")
    figure.suptitle(f"Frame {frame}: {len(spots):,} particles")
    for camera, image in enumerate(ipr.images):
        places = spots[spots[:, camera, 2] > 0, camera, :2]
        crop = _crop(places, image.grey.shape)
        left, middle, right = (
            figure.add_subplot(rows, PANELS * across, PANELS * camera + 1 + panel)
            for panel in range(PANELS)
        )
        _draw_image(left, image, crop, places)
        left.set_title(f"camera {camera}, and its particles", fontsize=10)
        _draw_residual(middle, image, crop, layout.image_in(residual, camera)[crop])
        _draw_otf(right, ipr, camera)
    for normal in range(3):
        place = PANELS * across * (rows - 1) + 1 + normal
        _draw_visibility(figure.add_subplot(rows, PANELS * across, place), ipr, normal)
    return figure


def _draw_visibility(axes: Axes, ipr: Ipr, normal: int) -> None:
    """The cameras that see each place, in the middle cut across an axis.

    Places far from all particles stay blank, since they may lie within a body.
    """
    from scipy.spatial import KDTree

    rig = ipr.rig
    sides = [axis for axis in range(3) if axis != normal]
    half = rig.projection.half[sides]
    steps = np.linspace(-1, 1, CUT_PLACES)
    positions = np.zeros((CUT_PLACES**2, 3))
    positions[:, sides] = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * half
    counts = cameras_seeing(rig, ipr.images, positions).astype(float)
    particles = ipr.residuals.particles()[0]["position"]
    if len(particles) > 1:
        around = KDTree(particles)
        spacing = np.median(
            around.query(particles[:: sample_step(len(particles), TRIED_CENTRES)], [2])[0]
        )
        counts[around.query(positions)[0] > BLANK_SPACINGS * spacing] = np.nan
    counts = counts.reshape(CUT_PLACES, CUT_PLACES)
    (left, right), (bottom, top) = rig.centre[sides, None] + rig.unit * half[:, None] * [-1, 1]
    cameras = len(ipr.images)
    colours = colormaps["viridis"].resampled(cameras + 1)
    drawn = axes.imshow(
        counts, colours, vmin=-1 / 2, vmax=cameras + 1 / 2, origin="lower", aspect="auto"
    )
    drawn.set_extent((left, right, bottom, top))
    axes.set(xlabel="xyz"[sides[0]], ylabel="xyz"[sides[1]])
    axes.set_title(
        f"cameras that surely see {'xyz'[normal]} = {rig.centre[normal]:.3g}", fontsize=10
    )
    axes.figure.colorbar(drawn, ax=axes, ticks=MaxNLocator(integer=True), **COLOUR_BAR)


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


def _draw_otf(axes: Axes, ipr: Ipr, camera: int) -> None:
    """The spot of one and the same particle, at places across the view and along the depth."""
    projection = ipr.rig.projection
    along_u, along_v = ipr.rig.slopes[camera]
    directions = unit(np.array([along_u, np.cross(along_u, along_v)]))
    steps = np.linspace(-OTF_REACH, OTF_REACH, OTF_PLACES)
    lengths = 1 / np.abs(directions / projection.half).max(axis=1, keepdims=True)
    sideways, deep = directions * lengths
    places = (steps[:, None, None] * sideways + steps[:, None] * deep).reshape(-1, 3)
    values = ipr.otf.at(places.clip(-projection.half, projection.half))[camera]
    widths = principal_widths(values[:, :3])
    reach = math.ceil(OTF_WIDTHS * widths.max())
    dv, du = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    uu, uv, vv, light = values.T[:, :, None, None]
    determinant = np.square(widths.prod(axis=1))[:, None, None].clip(NARROWEST_SPOT**4)
    squares = (vv * du * du - 2 * uv * du * dv + uu * dv * dv) / determinant
    spots = light / np.sqrt(determinant) * np.exp(-squares.clip(0) / 2)
    mosaic = np.block([list(row) for row in spots.reshape(OTF_PLACES, OTF_PLACES, *du.shape)])
    axes.imshow(mosaic, cmap="magma", vmin=0)
    axes.set(xticks=[], yticks=[], xlabel="through the depth", ylabel="across the view")
    axes.set_title(f"learnt spots, {widths.min():.2f} to {widths.max():.2f} px", fontsize=10)
