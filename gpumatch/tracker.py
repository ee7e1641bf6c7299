"""The verbs that make tracks: ``track`` and ``link``."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, overload

from numpy.typing import ArrayLike

from .batch.output import Output
from .correction import Correction
from .errors import BadFile, GpumatchError
from .io.paths import PathLike, Paths, as_paths, names_files
from .io.points import GivenPoints, PointRecording, open_points
from .io.results.reading import result_in
from .matching.settings import Settings, Speed
from .progress import showing, tell
from .reconstruction.images.options import GivenOptics, PerCamera
from .runs.match_work import GivenRule
from .runs.preparation import STAND_INS, Geometry
from .runs.runner import open_output, open_workers, run_in_memory, run_to_file
from .runs.sources import (
    Cameras,
    Selection,
    has_images,
    open_image_input,
    open_rays,
    source_of_points,
)
from .runs.tally import Summary
from .runs.track_work import FromImages, FromPoints, FromRays, TrackInput, TrackWork
from .tracking.track_options import TrackOptions
from .tracks import Tracks, by_track
from .volumes import Cylinder, as_volume

Frames = Paths | Sequence[Sequence[ArrayLike]]


@overload
def track(frames: Frames, *given: Any, output: None = None, **options: Any) -> Tracks: ...


@overload
def track(frames: Frames, *given: Any, output: PathLike, **options: Any) -> Summary: ...


def track(  # type: ignore[misc]
    frames: Frames,
    cameras: Cameras | None = None,
    volume: ArrayLike | Cylinder | None = None,
    correction: Correction | None = None,
    *,
    max_step: float | None = None,
    min_length: int = 4,
    fps: float | None = None,
    times: ArrayLike | PathLike | None = None,
    burst: int | None = None,
    bubbles: bool = False,
    unit: str | None = None,
    smoothing: float = 1,
    calibrate: bool = False,
    whole_view: bool = False,
    tolerance: float | None = None,
    min_cameras: int | None = None,
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    background: PerCamera = None,
    noise: PerCamera = None,
    spot: PerCamera = None,
    gain: PerCamera = None,
    threshold: PerCamera = None,
    saturation: PerCamera = None,
    mask: PerCamera = None,
    frame_masks: Frames | None = None,
    invert: bool | Sequence[bool] = False,
    crop_origin: ArrayLike | None = None,
    preview: PathLike | None = None,
    detections: bool = False,
    skip_missing: bool = False,
    start: int | None = None,
    stop: int | None = None,
    output: PathLike | None = None,
    format: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | Executor | None = None,
    progress: bool = False,
) -> Tracks | Summary:
    """Follow the particles through a recording, as ``gpumatch track`` does.

    Args:
        frames: whatever the command takes, as a path or a list of paths; ``open_images``' result;
            or a sequence with a list of images for each frame, which are numbered from 0.
        cameras: as from ``read_cameras``, or their files. An experiment has its own.
        volume: as for ``Matcher``. By default it is the experiment's, or is found from the data.
        max_step: the farthest that a particle may move in a frame. By default the data tell.
        min_length: the fewest frames in which a track's particle must be seen.
        fps: frames per second, for velocities and accelerations per second.
        times: one for each frame, or a file of them. Derivatives are then per unit of those. By
            default they come from ``fps``, or else from the images' files if those keep any.
        burst: so many frames in a row are a recording of their own, as 2 are a double pulse.
        bubbles: also track the round bubbles among the tracers. They have ``diameters``.
        unit: the name of the cameras' unit of length, which the tracks keep.
        smoothing: a factor on the noise that the smoother allows for; 0 is none.
        detections: use an experiment's own detections, and not its images.
        skip_missing: skip the rows of a table that hold NaN or empty fields.
        output: write the tracks there, in bounded memory, and return the run's summary.

    The others are those of ``reconstruct_recording``.
    """
    options = TrackOptions(max_step, min_length, fps, burst, bool(bubbles), unit, smoothing)
    box = None if volume is None else as_volume(volume)
    geometry = Geometry(box, correction, calibrate, whole_view, min_cameras)
    optics = GivenOptics(background, noise, spot, gain, threshold, saturation, mask, invert)
    speed = Speed(backend, threads, device)
    selection = Selection(start, stop)
    for_images = {**optics._asdict(), "crop_origin": crop_origin, "preview": preview}
    for_images |= {"frame_masks": frame_masks, "bubbles": bubbles}
    for_rays = {"cameras": cameras, **vars(geometry), "tolerance": tolerance}

    def open_input(file: Output | None) -> TrackInput:
        paths = as_paths(frames) if names_files(frames) else []
        if paths and _holds_points(paths, cameras):
            _refuse(for_images | for_rays, "a file of matches or points")
            return _from_points(open_points(paths[0], skip_missing), selection, speed)
        if paths and (detections or not has_images(paths[0], cameras, box, selection)):
            _refuse(for_images, "detections or rays")
            rule = GivenRule(tolerance)
            anywhere = as_volume(STAND_INS["volume"]), rule.settled(STAND_INS)
            settings = Settings(*anywhere, min_cameras, select="joint", **speed._asdict())
            source = open_rays(paths, cameras, box, skip_missing)
            numbers = selection.among(source.recording.numbers, source.name)
            return FromRays(source, numbers, geometry, rule, settings)
        images = open_image_input(
            frames, cameras, box, selection, crop_origin, optics, threads, frame_masks
        )
        tracked = FromImages(images, geometry, tolerance, speed)
        tracked.ask_for_preview(preview, file)
        return tracked

    with showing(progress), open_workers(workers) as executor:
        if output is None:
            _refuse({"format": format, "resume": resume}, "a run without an output")
            return _in_memory(TrackWork(open_input(None), options, times, None), executor)
        file = open_output("tracks", output, format, resume, overwrite, frames, cameras, times)
        return run_to_file(TrackWork(open_input(file), options, times, file.format), file, executor)


def link(
    matches: Any,
    *,
    max_step: float | None = None,
    min_length: int = 4,
    fps: float | None = None,
    times: ArrayLike | PathLike | None = None,
    burst: int | None = None,
    unit: str | None = None,
    smoothing: float = 1,
    skip_missing: bool = False,
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
) -> Tracks:
    """Link the particles of frame after frame into tracks. The options are those of ``track``.

    Args:
        matches: a ``Matches`` or an (n, 3) array for each frame; a DataFrame with the columns
            ``frame``, ``x``, ``y`` and ``z``; or the path of such a table, or of a file of matches.
            The frames' numbers must rise. Arrays, and ``Matches`` that all have the same number,
            count from 0.
    """
    options = TrackOptions(max_step, min_length, fps, burst, unit=unit, smoothing=smoothing)
    recording: PointRecording
    if isinstance(matches, str | os.PathLike):
        recording = open_points(Path(matches), skip_missing)
    else:
        recording = GivenPoints(matches, skip_missing)
    given = _from_points(recording, Selection(), Speed(backend, threads, device))
    return _in_memory(TrackWork(given, options, times, None), None)


def _in_memory(work: TrackWork, executor: Executor | None) -> Tracks:
    plan = work.plan(work.learn(executor), executor)
    tally = plan.tally()
    parts = plan.parts(run_in_memory(plan, executor, tally), tally)
    tracks = by_track(part.tracks for part in parts)
    tell(*(f"{name}: {value}" for name, value in tally.summary().items()))
    return tracks


def _holds_points(paths: list[Path], cameras: Cameras | None) -> bool:
    """Whether an input is a file of 3D points. A table of pixels may have such columns too."""
    result = result_in(paths[0])
    if result == "tracks":
        raise BadFile(f"{paths[0]} already holds tracks; gpumatch convert changes their format")
    if result is None or (result == "points" and cameras is not None):
        return False
    if paths[1:]:
        raise GpumatchError(f"{paths[0]} holds {result}, so it goes with no other input")
    return True


def _from_points(recording: PointRecording, selection: Selection, speed: Speed) -> FromPoints:
    source = source_of_points(recording)
    return FromPoints(source, selection.among(recording.numbers, source.name), recording, speed)


def _refuse(options: dict[str, Any], kind: str) -> None:
    """Refuse any of these options that was given."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise GpumatchError(f"--{name.replace('_', '-')} does not apply to {kind}")
