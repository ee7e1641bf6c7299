"""Shows the work: a table of the cameras, and each photograph with its labels and residuals."""

from typing import TYPE_CHECKING

import numpy as np

from ..cameras.camera import pixels_or_nan
from ..checks import Array
from .judgement import FittedCamera
from .photograph import LabelledView

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL_INCHES = 5.0
MOST_INCHES = 40.0  # of the page's longer side
SHOWN_PIXELS = 1000  # along a photograph's longer side
ARROW = 1 / 40  # of the width, for a residual of the camera's RMS
WRITTEN_LABELS = 6  # along each axis of a photograph


def table_of(fitted: list[FittedCamera]) -> list[str]:
    """A line for each camera."""
    lines = ["camera   dots  outliers  residual  rays meet  depth left out  model (errors: RMS px)"]
    for each in fitted:
        used = np.concatenate(each.used)
        error, meeting, left_out = (
            "-" if np.isnan(value) else f"{value:.3f}"
            for value in (each.error, each.meeting, each.left_out)
        )
        lines.append(
            f"{each.camera.name:<6} {used.sum():6} {(~used).sum():9} {error:>9} {meeting:>10} "
            f"{left_out:>15}  {each.kind}"
        )
    return lines


def draw_photographs(fitted: list[FittedCamera]) -> "Figure":
    """A column for each camera, and a row for each depth."""
    from matplotlib.figure import Figure

    columns, rows = len(fitted), len(fitted[0].views)
    side = min(PANEL_INCHES, MOST_INCHES / max(columns, rows))
    figure = Figure(figsize=(side * columns, 0.85 * side * rows + 1), layout="constrained")
    figure.suptitle("\n".join(table_of(fitted)), family="monospace", size=8, ma="left")
    for each, column in zip(fitted, figure.subplots(rows, columns, squeeze=False).T):
        for axes, view, misses, used in zip(column, each.views, each.misses, each.used):
            [origin] = pixels_or_nan(each.camera, np.array([[0, 0, view.points[:, 2].max()]]))
            _draw_view(axes, view, misses, used, ARROW * view.size[0] / (each.error or 1), origin)
    return figure


def _draw_view(
    axes: "Axes", view: LabelledView, misses: Array, used: Array, gain: float, origin: Array
) -> None:
    """Rings at the dots, crosses at outliers, arrows for residuals, and a square at the origin."""
    step = -(-max(view.size) // SHOWN_PIXELS)
    image = view.photograph.read()[::step, ::step]
    height, width = step * (np.array(image.shape) - 1 / 2)
    darkest, brightest = np.quantile(image, [0.001, 0.9995])
    extent = (-step / 2, width, height, -step / 2)
    axes.imshow(image, "gray", vmin=darkest, vmax=brightest, extent=extent)
    axes.plot(*view.pixels[used].T, "o", color="lime", mfc="none", ms=5, mew=0.5)
    axes.plot(*view.pixels[~used].T, "x", color="red")
    arrows = gain * misses[used]
    axes.quiver(
        *view.pixels[used].T, *arrows.T, color="orange", angles="xy", scale_units="xy", scale=1
    )
    cells = view.pixels * WRITTEN_LABELS // view.size
    for dot in np.unique(cells, axis=0, return_index=True)[1]:
        text = ", ".join(f"{each:g}" for each in view.points[dot].round(3) + 0.0)
        axes.annotate(text, view.pixels[dot], (2, 3), textcoords="offset points", size=6, c="cyan")
    axes.plot(*origin, "s", color="magenta", mfc="none", ms=11, scalex=False, scaley=False)
    name = view.photograph.name.encode(errors="replace").decode()[-45:]
    axes.set_title(f"{name}; arrows x{gain:.0f}", size=8, parse_math=False)
    axes.tick_params(labelsize=6)
