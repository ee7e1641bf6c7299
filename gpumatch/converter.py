"""Writes results in another format: ``convert``, and what ``Tracks.save`` calls."""

import itertools
import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from .batch.output import Output
from .errors import BadFile
from .io.content import kind_of, unpacked
from .io.paths import PathLike
from .io.results.columns import OutputLayout, TrackLayout
from .io.results.reading import found_in, read_matches, result_in, track_blocks
from .io.watch import Watch
from .matches import EXTRAS
from .runs.runner import open_output
from .tracking.finishing import TrackPart, smoothed_again
from .tracking.track_options import checked_smoothing
from .tracks import Tracks, block_of, by_track, checked_unit


def convert(
    source: PathLike,
    output: PathLike,
    *,
    format: str | None = None,
    overwrite: bool = False,
    smoothing: float | None = None,
    unit: str | None = None,
) -> None:
    """Write an HDF5 or CSV file of tracks or of matches in any output format, in bounded memory.

    By default the output's extension decides the ``format``. Tracks are smoothed again from their
    measured points if ``smoothing`` is given, and get the name of a ``unit``, as in ``track``.
    """
    path = Path(source)
    path.stat()
    result = result_in(path)
    if result not in ("tracks", "matches"):
        raise BadFile(
            f"{path} is no HDF5 or CSV file of gpumatch's tracks or matches. Only those formats "
            "hold all columns, so only they can be converted"
        )
    if result == "matches" and (smoothing is not None or unit):
        raise ValueError(f"smoothing and unit apply to tracks, but {path} holds matches")
    changes: dict[str, Any] = {"unit": checked_unit(unit)} if unit else {}
    strength = {} if smoothing is None else {"smoothing": checked_smoothing(smoothing)}
    file = open_output(result, output, format, False, overwrite, path)
    writer = file.format.write
    watch = Watch([path])

    def write(temporary: Path) -> None:
        if result == "tracks":
            blocks = track_blocks(path)
            if strength:
                blocks = map(TrackPart.by_frame, smoothed_again(blocks, strength["smoothing"]))
            named = (each._replace(tracks=replace(each.tracks, **changes)) for each in blocks)
            settings = _settings_in(path) | changes | strength
            writer(temporary, named, TrackLayout(settings, found=lambda: found_in(path)))
        else:
            _write_matches(writer, temporary, path)
        watch.check()

    _publish(file, write)


def save_tracks(tracks: Tracks, path: PathLike, format_name: str | None) -> None:
    """Write tracks that are in memory, in place of any earlier output."""
    file = open_output("tracks", path, format_name, False, True)
    _publish(
        file, lambda temporary: file.format.write(temporary, [block_of(tracks)], TrackLayout({}))
    )


def smooth_tracks(tracks: Tracks, smoothing: float) -> Tracks:
    """Smooth tracks that are in memory again."""
    parts = smoothed_again([block_of(tracks)], checked_smoothing(smoothing))
    return replace(by_track(part.tracks for part in parts), unit=tracks.unit)


def _publish(file: Output, write: Callable[[Path], None]) -> None:
    """Write an output at one go. It appears whole, or not at all."""
    with closing(file):
        file.is_complete({}, lambda run, path: False)
        file.open()
        file.publish(write)


def _settings_in(path: Path) -> dict[str, Any]:
    """The settings that a file records. CSV has none."""
    from .io.hdf5_files import open_to_read

    if kind_of(path) != "hdf5":
        return {}
    with open_to_read(unpacked(path)) as file:
        return json.loads(file.attrs.get("settings", "{}"))


def _write_matches(writer: Callable[..., None], temporary: Path, path: Path) -> None:
    """Write a file's matches. The first frame tells their columns."""
    frames = read_matches(path)
    first = list(itertools.islice(frames, 1))
    cameras = first[0].cameras.tolist() if first else []
    extras = (name for each in first for name in EXTRAS if getattr(each, name) is not None)
    layout = OutputLayout(cameras, next(extras, None), _settings_in(path))
    writer(temporary, itertools.chain(first, frames), layout)
