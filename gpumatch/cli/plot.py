"""``gpumatch plot``."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..io.atomic import protect, whole_file
from ..io.results.reading import read_matches

if TYPE_CHECKING:  # Matplotlib is imported on use, so that the help comes at once
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SAMPLE = 20_000  # matches in the cloud and the histogram
POOLED_FRAMES = 100  # of tiny ones, between two thinnings of the sample
USUAL_ERRORS = 0.99  # the quantile that sets the scales, so that a few outliers do not
PAGE_INCHES = (11, 6.2)
INK = 12_000  # square points, that all dots of the cloud share
DOT_SIZES = (0.6, 14)  # square points
CLOUD_ZOOM = 0.92  # leaves room for the labels
COLOUR_BAR: dict[str, Any] = {"location": "bottom", "shrink": 0.5, "aspect": 35, "pad": 0.01}
HEADROOM = 1.15  # above the highest count
JOINED_FRAMES = 200  # up to which the counts are joined by a line


@dataclass
class Overview:
    """What the report shows of a file."""

    frames: list[int]
    counts: list[int]
    cameras: Array
    uses: Array  # matches per camera
    sample: Array  # x, y, z and error of a random sample


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "matches", type=Path, metavar="MATCHES", help="a CSV or HDF5 file from match or reconstruct"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help="a .png, .pdf or .svg file"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def summarise(path: Path) -> Overview:
    """Read a file once, with flat memory. Each match draws a lot, and the lowest are the sample."""
    random = np.random.default_rng(0)
    pool = [np.empty((0, 5))]
    overview = Overview([], [], np.empty(0, int), np.zeros(1, int), np.empty((0, 4)))

    def thin() -> Array:
        rows = np.vstack(pool)
        return rows[rows[:, 4].argsort()[:SAMPLE]]

    for matches in read_matches(path):
        overview.frames.append(matches.frame)
        overview.counts.append(len(matches))
        overview.cameras = matches.cameras
        overview.uses = overview.uses + (matches.ids >= 0).sum(axis=0)
        pool.append(np.column_stack([matches.points, matches.errors, random.random(len(matches))]))
        if len(pool) > POOLED_FRAMES or len(matches) > SAMPLE // 10:
            pool = [thin()]
    overview.sample = thin()[:, :4]
    return overview


def main(options: argparse.Namespace) -> None:
    protect(options.output, options.overwrite)
    overview = summarise(options.matches)
    if not sum(overview.counts):
        raise GpumatchError(f"{options.matches} holds no matches, so there is nothing to plot")
    figure = _draw_report(overview, options.matches.name.encode(errors="replace").decode())
    with whole_file(options.output) as temporary:
        figure.savefig(temporary, dpi=100, format=options.output.suffix[1:] or "png")
    print(f"wrote {options.output}")


def _draw_report(overview: Overview, name: str) -> "Figure":
    """The cloud, beside the errors, the matches per frame and each camera's use."""
    from matplotlib.figure import Figure

    total = sum(overview.counts)
    points = overview.sample[:, :3]
    errors = overview.sample[:, 3]
    errors = np.minimum(errors, 2 * np.quantile(errors, USUAL_ERRORS) or np.inf)
    sampled = f" (a sample of {len(errors):,})" if len(errors) < total else ""
    figure = Figure(figsize=PAGE_INCHES, layout="constrained")
    figure.suptitle(
        f"{name}: {total:,} matches in {len(overview.frames):,} frames", parse_math=False
    )
    cells = figure.add_gridspec(3, 2, width_ratios=(3, 2))

    cloud = figure.add_subplot(cells[:, 0], projection="3d")
    size = np.clip(INK / len(points), *DOT_SIZES)
    dots = cloud.scatter(*points.T, c=errors, s=size, linewidths=0, depthshade=False)
    frame_cloud(cloud, points, f"Positions{sampled}")
    figure.colorbar(dots, ax=cloud, label="RMS error", **COLOUR_BAR)

    histogram, history, use = (figure.add_subplot(cells[row, 1]) for row in range(3))
    histogram.hist(errors, bins=50, range=(0, errors.max() or 1))
    histogram.set(xlabel=f"RMS error{sampled}", ylabel="matches")
    draw_counts(history, overview.frames, overview.counts, "matches")
    use.bar(list(map(str, overview.cameras)), 100 * overview.uses / total)
    use.set(xlabel="camera", ylabel="in % of matches", ylim=(0, 100))
    for axes in histogram, history, use:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def frame_cloud(axes: Any, points: Array, title: str) -> None:
    """Give 3D axes the proportions of (n, 3) points, but never those of a sheet."""
    sides = np.ptp(points, axis=0)
    axes.set_box_aspect(
        np.maximum(sides, sides.max() / 4) if sides.any() else None, zoom=CLOUD_ZOOM
    )
    axes.set(xlabel="x", ylabel="y", zlabel="z", title=title)
    axes.locator_params(nbins=5)


def draw_counts(axes: "Axes", frames: Sequence[int], counts: Sequence[int], what: str) -> None:
    """So many of something in each frame."""
    axes.plot(frames, counts, "." if len(frames) > JOINED_FRAMES else ".-")
    axes.set(xlabel="frame", ylabel=what, ylim=(0, HEADROOM * max(counts)))
    axes.locator_params(axis="x", integer=True, nbins=6)
    axes.ticklabel_format(axis="x", useOffset=False)
