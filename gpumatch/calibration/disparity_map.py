"""The disparity map: arrows over each camera's view, before and after the correction."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..cameras.camera import Camera, pixels_or_nan
from ..checks import Array
from .self_calibration import SelfCalibration

CELLS = 12  # across a view; an arrow is the median of the disparities in one
LEAST_SHARE = 1 / 500  # of the particles, for a cell to get an arrow
MOST_DOTS = 4000
PANEL_INCHES = 3.1
ARROWS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "width": 0.006}
KEY: dict[str, Any] = {
    "X": 0.8,
    "Y": 0.04,
    "labelpos": "N",
    "color": "black",
    "fontproperties": {"size": 8},
}


class DisparityField(NamedTuple):
    """One camera's particles, each (n, 2)."""

    places: Array
    before: Array
    after: Array


def draw_disparity_map(result: SelfCalibration, cameras: Sequence[Camera]) -> Figure:
    """Draw the disparities, in pixels if the cameras are known, or else on a facing plane."""
    columns = result.fit.columns
    units = "px" if cameras else "units"
    figure = Figure(
        figsize=(PANEL_INCHES * (len(columns) + 1 / 5), 2 * PANEL_INCHES + 2 / 5),
        layout="constrained",
    )
    figure.suptitle(
        "Disparities, from the particles to each camera's rays; all arrows have one scale"
    )
    panels = figure.subplots(2, len(columns), squeeze=False)
    views = [_field(result, column, cameras[column] if cameras else None) for column in columns]
    typical = float(np.median(np.concatenate([np.hypot(*view.before.T) for view in views]))) or 1
    for column, view, (upper, lower) in zip(columns, views, panels.T):
        for axes, when, colour in (upper, "before", "tab:red"), (lower, "after", "tab:blue"):
            vectors = getattr(view, when)
            _draw_arrows(axes, view.places, vectors, typical, colour, units)
            rms = np.sqrt(np.square(vectors).sum(axis=1).mean())
            axes.set_title(
                f"camera {result.fit.sample.rig[column]}, {when}: {rms:.2g} {units} RMS",
                fontsize=10,
            )
            if cameras:
                axes.invert_yaxis()
    return figure


def _draw_arrows(
    axes: Axes, places: Array, vectors: Array, typical: float, colour: str, units: str
) -> None:
    """One arrow a cell. A ``typical`` disparity is as long as a cell is wide."""
    side = float(np.ptp(places, axis=0).max() or 1) / CELLS
    _, cell_of, counts = np.unique(
        np.floor(places / side), axis=0, return_inverse=True, return_counts=True
    )
    filled = np.flatnonzero(counts >= LEAST_SHARE * len(places))
    rows = np.hstack([places, vectors])
    arrows = np.array([np.median(rows[cell_of.ravel() == cell], axis=0) for cell in filled])
    axes.plot(*places[:MOST_DOTS].T, ".", color="0.85", markersize=2, zorder=0)
    drawn = axes.quiver(*arrows.T, color=colour, scale=typical / side, **ARROWS)
    key = float(f"{typical:.1g}")
    axes.quiverkey(drawn, U=key, label=f"{key:g} {units}", **KEY)
    axes.set_aspect("equal", adjustable="datalim")


def _field(result: SelfCalibration, column: int, camera: Camera | None) -> DisparityField:
    """One camera's disparities, in its pixels if the camera is given."""
    rows = np.flatnonzero(result.fit.rays_of_particles[:, column])
    before = result.model.before.disparities[rows, column]
    after = result.model.after.disparities[rows, column]
    if camera is None:
        return DisparityField(result.fit.tuples.places[rows, column], before, after)
    points = result.model.after.points[rows]
    axes = result.fit.sample.views[column].axes[:2]
    pixels = pixels_or_nan(camera, points)
    before = pixels_or_nan(camera, points + before @ axes) - pixels
    after = pixels_or_nan(camera, points + after @ axes) - pixels
    seen = np.isfinite(before + after).all(axis=1)
    return DisparityField(pixels[seen], before[seen], after[seen])
