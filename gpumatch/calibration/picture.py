"""The residuals as arrows over each camera's view, before and after."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..cameras.camera import Camera
from ..checks import Array
from ..survey.growth import Survey
from ..survey.verdict import Verdict

CELLS = 12  # across a view; an arrow is the median of the residuals in one


def draw_residuals(survey: Survey, verdict: Verdict, cameras: Sequence[Camera]) -> Figure:
    """In pixels if the cameras are known, or else on a plane that faces each."""
    columns = survey.columns
    units = "px" if cameras else "units"
    figure = Figure(figsize=(0.6 + 3.1 * len(columns), 6.6), layout="constrained")
    panels = figure.subplots(2, len(columns), squeeze=False)
    fields = [_in_view(survey, verdict, column, cameras[column] if cameras else None) for column in columns]
    typical = float(np.median(np.concatenate([np.hypot(*before.T) for _, before, _ in fields]))) or 1
    key = float(f"{typical:.1g}")
    for column, (places, *residuals), pair in zip(columns, fields, panels.T):
        side = float(np.ptp(places, axis=0).max() or 1) / CELLS
        cells = np.unique(np.floor(places / side) @ [1, 1000], return_inverse=True)[1]
        groups = [
            rows for cell in range(cells.max() + 1) if len(rows := np.flatnonzero(cells == cell)) >= len(places) / 500
        ]
        for axes, when, vectors, colour in zip(pair, ("before", "after"), residuals, ("tab:red", "tab:blue")):
            arrows = np.array([np.median(np.hstack([places[rows], vectors[rows]]), axis=0) for rows in groups])
            axes.plot(*places[:4000].T, ".", color="0.85", markersize=2, zorder=0)
            drawn = axes.quiver(
                *arrows.T, color=colour, angles="xy", scale_units="xy", scale=typical / side, width=0.006
            )
            rms = np.sqrt(np.square(vectors).sum(axis=1).mean())
            axes.set_title(f"camera {survey.scene.rig[column]}, {when}: {rms:.2g} {units} RMS", fontsize=10)
            axes.set_aspect("equal", adjustable="datalim")
            if cameras:
                axes.invert_yaxis()
            axes.quiverkey(
                drawn, 0.8, 0.04, key, f"{key:g} {units}", labelpos="N", color="black", fontproperties={"size": 8}
            )
    figure.suptitle("From the particles to each camera's rays; all arrows have one scale")
    return figure


def _in_view(survey: Survey, verdict: Verdict, column: int, camera: Camera | None) -> tuple[Array, Array, Array]:
    """The places, and the residuals before and after."""
    rows = np.flatnonzero(verdict.trusted & survey.problem.present[:, column])
    before, after = (each.residuals[rows, column] for each in (verdict.before, verdict.after))
    if camera is None:
        return survey.tuples.places[rows, column], before, after
    points = verdict.after.points[rows]
    axes = survey.scene.views[column].axes[:2]
    pixels, before, after = (camera._pixels_or_nan(points + each @ axes) for each in (0 * before, before, after))
    seen = np.isfinite(pixels + before + after).all(axis=1)
    return pixels[seen], (before - pixels)[seen], (after - pixels)[seen]
