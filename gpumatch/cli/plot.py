"""``gpumatch plot``."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..checks import Array
from ..errors import GpumatchError
from ..io import read_matches
from ..io.drafts import protect, whole_file

SAMPLE = 20_000  # matches in the cloud and the histogram


@dataclass
class Overview:
    frames: list[int]
    counts: list[int]
    cameras: Array
    uses: Array  # matches per camera
    sample: Array  # x, y, z and error of a random sample


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matches", type=Path, metavar="MATCHES", help="a CSV or HDF5 file from match or reconstruct")
    parser.add_argument("-o", "--output", type=Path, required=True, help="a .png, .pdf or .svg file")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def survey(path: Path) -> Overview:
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
        if len(pool) > 100 or len(matches) > SAMPLE // 10:
            pool = [thin()]
    overview.sample = thin()[:, :4]
    return overview


def main(options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    protect(options.output, options.overwrite)
    figure = Figure(figsize=(11, 6.2), layout="constrained")
    overview = survey(options.matches)
    total = sum(overview.counts)
    x, y, z, errors = overview.sample.T
    if not total:
        raise GpumatchError(f"{options.matches} holds no matches, so there is nothing to plot")
    name = options.matches.name.encode(errors="replace").decode()
    figure.suptitle(f"{name}: {total:,} matches in {len(overview.frames):,} frames", parse_math=False)
    cells = figure.add_gridspec(3, 2, width_ratios=(3, 2))
    sampled = f" (a sample of {len(errors):,})" if len(errors) < total else ""

    cloud = figure.add_subplot(cells[:, 0], projection="3d")
    errors = errors.clip(max=2 * np.quantile(errors, 0.99) or None)  # so that a few outliers do not set the scales
    dots = cloud.scatter(x, y, z, c=errors, s=np.clip(12_000 / len(x), 0.6, 14), linewidths=0, depthshade=False)
    sides = np.ptp(overview.sample[:, :3], axis=0)
    cloud.set_box_aspect(np.maximum(sides, sides.max() / 4) if sides.any() else None, zoom=0.92)
    cloud.set(xlabel="x", ylabel="y", zlabel="z", title=f"Positions{sampled}")
    cloud.locator_params(nbins=5)
    figure.colorbar(dots, ax=cloud, location="bottom", shrink=0.5, aspect=35, pad=0.01, label="RMS error")

    histogram, history, use = (figure.add_subplot(cells[row, 1]) for row in range(3))
    histogram.hist(errors, bins=50, range=(0, errors.max() or 1))
    histogram.set(xlabel=f"RMS error{sampled}", ylabel="matches")
    history.plot(overview.frames, overview.counts, "." if len(overview.frames) > 200 else ".-")
    history.set(xlabel="frame", ylabel="matches", ylim=(0, 1.15 * max(overview.counts)))
    history.locator_params(axis="x", integer=True, nbins=6)
    history.ticklabel_format(axis="x", useOffset=False)
    use.bar(list(map(str, overview.cameras)), 100 * overview.uses / total)
    use.set(xlabel="camera", ylabel="in % of matches", ylim=(0, 100))
    for axes in histogram, history, use:
        axes.spines[["top", "right"]].set_visible(False)
    with whole_file(options.output) as draft:
        figure.savefig(draft, dpi=100, format=options.output.suffix[1:] or "png")
    print(f"wrote {options.output}")
