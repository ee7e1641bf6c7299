"""The one-page report of tracks."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array
from ..tracks import TrackBlock, TrackLengths, Tracks, by_track, rows_of_tracks
from ..vectors import lengths_of, sample_step
from .page import COLOUR_BAR, draw_counts, frame_cloud, new_page

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DRAWN_POINTS = 16_000  # of whole tracks; more would hide each other
SAMPLE = 1_000_000  # accelerations, which show a density of one in 100,000
USUAL_SPEEDS = (0.01, 0.99)  # the quantiles that set the colours
WIDTHS = 10  # RMS accelerations on either side
BINS = 80
PER_CELL = 30  # particles in a cell of the maps, on average
MOST_CELLS = 30  # along their sides
LINE_WIDTH = 0.8  # points
PRIME = 2**31 - 1  # ids are taken modulo this, so that their products stay within 64 bits
SCRAMBLE = 0x9E3779B1  # odd, so that ids times this are in an order of their own


@dataclass
class TrackOverview:
    """What the report shows."""

    frames: Array
    counts: Array
    lengths: Array  # of all tracks
    drawn: Tracks  # some whole ones
    accelerations: Array  # (n, 3), a sample
    unit: str


def overview_of(blocks: Iterable[TrackBlock]) -> TrackOverview:
    """Sum up tracks in one reading, in memory that grows by a number a track."""
    frames = [np.empty(0, np.int64)]
    counts = [np.empty(0, np.int64)]
    lengths = TrackLengths()
    drawn = by_track([])
    highest_lot = 2**32
    sample = np.empty((0, 3))
    step = 1
    unit = ""
    for block in blocks:
        tracks = block.tracks
        unit = tracks.unit or unit
        frames.append(block.numbers)
        counts.append(block.counts())
        lengths.add(tracks.ids)

        # Each track draws a lot, and the lowest are drawn.
        drawn = by_track(
            [drawn, rows_of_tracks(tracks, np.flatnonzero(_lots(tracks) <= highest_lot))]
        )
        if len(drawn) > DRAWN_POINTS:
            highest_lot = np.partition(_lots(drawn), DRAWN_POINTS)[DRAWN_POINTS]
            drawn = rows_of_tracks(drawn, np.flatnonzero(_lots(drawn) <= highest_lot))

        sample = np.vstack([sample, tracks.accelerations[::step]])
        thinning = sample_step(len(sample), SAMPLE)
        sample = sample[::thinning]
        step *= thinning
    is_known = np.isfinite(sample).all(axis=1)
    return TrackOverview(
        np.concatenate(frames),
        np.concatenate(counts),
        lengths.counts,
        drawn,
        sample[is_known],
        unit,
    )


def _lots(tracks: Tracks) -> Array:
    return tracks.ids % PRIME * SCRAMBLE % 2**32


def draw_tracks(overview: TrackOverview, name: str, found: Array | None = None) -> "Figure":
    """The tracks, beside their lengths, their number in each frame, and the acceleration.

    With a sample of the particles that were ``found``, it also maps the share in tracks.
    """
    title = f"{name}: {len(overview.lengths):,} tracks in {len(overview.frames):,} frames"
    figure, cloud, (lengths, history, tails, *maps) = new_page(title, 0 if found is None else 3)
    if found is not None:
        _draw_shares(figure, maps, found)
    _draw_lines(figure, cloud, overview)
    longest = int(overview.lengths.max())
    lengths.hist(
        overview.lengths,
        bins=np.arange(0.5, longest + 1 + longest // BINS, 1 + longest // BINS).tolist(),
        log=True,
    )
    lengths.set(xlabel="points in a track", ylabel="tracks")
    lengths.locator_params(axis="x", integer=True)
    draw_counts(history, overview.frames.tolist(), overview.counts.tolist(), "tracked particles")
    _draw_accelerations(tails, overview.accelerations)
    return figure


def _draw_lines(figure: "Figure", axes: Any, overview: TrackOverview) -> None:
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    drawn = overview.drawn
    firsts = np.flatnonzero((np.diff(drawn.ids) == 0) & (np.diff(drawn.frames) > 0))
    speeds = lengths_of(drawn.velocities)
    lines = Line3DCollection(
        np.stack([drawn.points[firsts], drawn.points[firsts + 1]], axis=1), linewidths=LINE_WIDTH
    )
    lines.set_array(speeds[firsts])
    lines.set_clim(*np.quantile(speeds, USUAL_SPEEDS))
    axes.add_collection(lines, autolim=False)
    axes.auto_scale_xyz(*drawn.points.T, had_data=False)
    shown = len(np.unique(drawn.ids))
    sampled = f" (a sample of {shown:,})" if shown < len(overview.lengths) else ""
    frame_cloud(axes, drawn.points, f"Tracks{sampled}")
    label = "speed"
    if overview.unit:
        axes.set(**{f"{axis}label": f"{axis} ({overview.unit})" for axis in "xyz"})
        per_frame = np.array_equal(drawn.times, drawn.frames)
        label += f" ({overview.unit} per {'frame' if per_frame else 'unit of time'})"
    figure.colorbar(lines, ax=axes, label=label, **COLOUR_BAR)


def _draw_shares(figure: "Figure", maps: list["Axes"], found: Array) -> None:
    """The share of the found particles that are in tracks, as seen along each axis."""
    bins = int(np.clip(np.sqrt(len(found) / PER_CELL), 1, MOST_CELLS))
    for axes, pair in zip(maps, itertools.combinations(range(3), 2)):
        across, up = found["point"][:, pair].T
        counts, *edges = np.histogram2d(across, up, bins)
        tracked = np.histogram2d(across, up, edges, weights=found["is_tracked"])[0]
        shares = np.ma.masked_where(counts == 0, 100 * tracked / counts.clip(1))
        mesh = axes.pcolormesh(*edges, shares.T, vmin=0, vmax=100, cmap="RdYlBu")
        axes.set(xlabel="xyz"[pair[0]], ylabel="xyz"[pair[1]])
    figure.colorbar(mesh, ax=maps, label="% of the particles in tracks", aspect=40)


def _draw_accelerations(axes: "Axes", accelerations: Array) -> None:
    """Each component's density on a logarithmic scale, which shows its tails."""
    edges = np.linspace(-WIDTHS, WIDTHS, BINS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    least = 1 / (max(len(accelerations), 1) * (edges[1] - edges[0]))
    for axis, values in zip("xyz", accelerations.T):
        if len(values) and (size := values.std()):
            counts, _ = np.histogram((values - values.mean()) / size, edges)
            axes.plot(
                middles,
                np.where(counts, counts * least, np.nan),
                ".",
                label=f"{axis}: {size:.3g}",
                markersize=4,
            )
    axes.plot(middles, np.exp(-(middles**2) / 2) / np.sqrt(2 * np.pi), "k:", label="Gaussian")
    axes.set(
        xlabel="acceleration over its RMS",
        ylabel="density",
        yscale="log",
        ylim=(min(least / 2, 0.01), 2),
    )
    axes.legend(fontsize="small", frameon=False, loc="upper right")
