"""``gpumatch plot``."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..fields.files import read_field
from ..io.atomic import protect, whole_file
from ..io.results.reading import found_in, read_matches, result_in, track_blocks
from .page import COLOUR_BAR, draw_counts, frame_cloud, new_page
from .plot_field import draw_field
from .plot_tracks import draw_tracks, overview_of

if TYPE_CHECKING:  # Matplotlib is imported on use, so that the help comes at once
    from matplotlib.figure import Figure

SAMPLE = 20_000  # matches in the cloud and the histogram
POOLED_FRAMES = 100  # of tiny ones, between two thinnings of the sample
USUAL_ERRORS = 0.99  # the quantile that sets the scales, so that a few outliers do not
INK = 12_000  # square points, that all dots of the cloud share
DOT_SIZES = (0.6, 14)  # square points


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
        "matches",
        type=Path,
        metavar="RESULT",
        help="a CSV or HDF5 file from track, match or reconstruct, or the HDF5 file of a field",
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
    name = options.matches.name.encode(errors="replace").decode()
    if field := read_field(options.matches):
        figure = draw_field(field, name)
    elif result_in(options.matches) == "tracks":
        tracks = overview_of(track_blocks(options.matches))
        if not len(tracks.lengths):
            raise GpumatchError(f"{options.matches} holds no tracks, so there is nothing to plot")
        figure = draw_tracks(tracks, name, found_in(options.matches))
    else:
        overview = summarise(options.matches)
        if not sum(overview.counts):
            raise GpumatchError(f"{options.matches} holds no matches, so there is nothing to plot")
        figure = _draw_report(overview, name)
    with whole_file(options.output) as temporary:
        figure.savefig(temporary, dpi=100, format=options.output.suffix[1:] or "png")
    print(f"wrote {options.output}")


def _draw_report(overview: Overview, name: str) -> "Figure":
    """The cloud, beside the errors, the matches per frame and each camera's use."""

    total = sum(overview.counts)
    points = overview.sample[:, :3]
    errors = overview.sample[:, 3]
    errors = np.minimum(errors, 2 * np.quantile(errors, USUAL_ERRORS) or np.inf)
    sampled = f" (a sample of {len(errors):,})" if len(errors) < total else ""
    title = f"{name}: {total:,} matches in {len(overview.frames):,} frames"
    figure, cloud, (histogram, history, use) = new_page(title)
    size = np.clip(INK / len(points), *DOT_SIZES)
    dots = cloud.scatter(*points.T, c=errors, s=size, linewidths=0, depthshade=False)
    frame_cloud(cloud, points, f"Positions{sampled}")
    figure.colorbar(dots, ax=cloud, label="RMS error", **COLOUR_BAR)

    histogram.hist(errors, bins=50, range=(0, errors.max() or 1))
    histogram.set(xlabel=f"RMS error{sampled}", ylabel="matches")
    draw_counts(history, overview.frames, overview.counts, "matches")
    use.bar(list(map(str, overview.cameras)), 100 * overview.uses / total)
    use.set(xlabel="camera", ylabel="in % of matches", ylim=(0, 100))

    return figure
