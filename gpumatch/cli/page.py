"""What the one-page reports share. Matplotlib is imported on use, so the help comes at once."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PAGE_INCHES = (11, 6.2)
MAP_WIDTH = 1.2  # beside 3 for the cloud and 2 for the charts
CLOUD_ZOOM = 0.92  # leaves room for the labels
COLOUR_BAR: dict[str, Any] = {"location": "bottom", "shrink": 0.5, "aspect": 35, "pad": 0.01}
HEADROOM = 1.15  # above the highest count
JOINED_FRAMES = 200  # up to which the counts are joined by a line


def new_page(title: str, maps: int = 0) -> tuple["Figure", Any, list["Axes"]]:
    """A figure with 3D axes on the left, three charts on the right, and any maps beside those."""
    from matplotlib.figure import Figure

    width, height = PAGE_INCHES
    ratios = (3, 2, MAP_WIDTH) if maps else (3, 2)
    figure = Figure(figsize=(width * sum(ratios) / 5, height), layout="constrained")
    figure.suptitle(title, parse_math=False)
    cells = figure.add_gridspec(3, len(ratios), width_ratios=ratios)
    cloud = figure.add_subplot(cells[:, 0], projection="3d")
    charts = [figure.add_subplot(cells[row, 1]) for row in range(3)]
    charts += [figure.add_subplot(cells[row, 2]) for row in range(maps)]
    for axes in charts:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, cloud, charts


def frame_cloud(axes: Any, points: Array, title: str) -> None:
    """Give 3D axes the proportions of (n, 3) points, but never those of a sheet."""
    sides = np.ptp(points, axis=0)
    axes.set_box_aspect(
        np.maximum(sides, sides.max() / 4) if sides.any() else None, zoom=CLOUD_ZOOM
    )
    axes.set(xlabel="x", ylabel="y", zlabel="z", title=title)
    axes.locator_params(nbins=5)


def draw_counts(axes: "Axes", frames: Sequence[int], counts: Sequence[int], what: str) -> None:
    """Chart how many of something each frame has."""
    axes.plot(frames, counts, "." if len(frames) > JOINED_FRAMES else ".-")
    axes.set(xlabel="frame", ylabel=what, ylim=(0, HEADROOM * max(counts)))
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.ticklabel_format(axis="x", style="plain", useOffset=False)
