"""The verbs that take a whole recording into a file of matches."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

from numpy.typing import ArrayLike

from .correction import Correction
from .io.paths import PathLike, Paths
from .matching.rules import SharedVoxel
from .matching.settings import MAX_CANDIDATES, Settings, Speed
from .progress import showing
from .reconstruction.images.options import GivenOptics, PerCamera
from .runs.match_work import GivenRule, MatchWork
from .runs.preparation import STAND_INS, Geometry
from .runs.reconstruct_work import Reconstruction, ReconstructWork
from .runs.runner import open_output, open_workers, run_to_file
from .runs.sources import Cameras, Selection, open_image_input, open_rays
from .runs.tally import Summary
from .volumes import Cylinder, as_volume


def match_recording(
    source: Paths,
    cameras: Cameras | None = None,
    volume: ArrayLike | Cylinder | None = None,
    correction: Correction | None = None,
    *,
    output: PathLike,
    calibrate: bool = False,
    whole_view: bool = False,
    tolerance: float | Mapping[int, float] | None = None,
    rule: SharedVoxel | None = None,
    min_cameras: int | None = None,
    max_matches_per_ray: int = 1,
    min_separation: float = 0,
    max_size_ratio: float | None = None,
    min_angle: float = 0,
    select: str = "best_first",
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    divisions: ArrayLike | None = None,
    memory_limit: int | None = None,
    max_candidates: int = MAX_CANDIDATES,
    skip_missing: bool = False,
    start: int | None = None,
    stop: int | None = None,
    format: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | Executor | None = None,
    progress: bool = False,
) -> Summary:
    """Match a recording into a file, as ``gpumatch match`` does, and return the run's summary.

    ``source``, ``cameras`` and ``skip_missing`` are those of ``read_rays``. The volume and the
    tolerance are found from the data, unless they are given. The other options are those of
    ``Matcher`` and of ``reconstruct_recording``.
    """
    if callable(select):
        raise TypeError("a file records how it was made, so select must be a name, not a function")
    box = None if volume is None else as_volume(volume)
    geometry = Geometry(box, correction, calibrate, whole_view, min_cameras)
    given_rule = GivenRule(tolerance, rule, divisions)
    settings = Settings(
        as_volume(STAND_INS["volume"]),
        given_rule.settled(STAND_INS),
        min_cameras=min_cameras,
        max_matches_per_ray=max_matches_per_ray,
        min_separation=min_separation,
        max_size_ratio=max_size_ratio,
        min_angle=min_angle,
        select=select,
        backend=backend,
        device=device,
        threads=threads,
        memory_limit=memory_limit,
        max_candidates=max_candidates,
    )
    with showing(progress), open_workers(workers) as executor:
        file = open_output("matches", output, format, resume, overwrite, source, cameras)
        rays = open_rays(source, cameras, box, skip_missing, needs_sizes=bool(max_size_ratio))
        numbers = Selection(start, stop).among(rays.recording.numbers, rays.name)
        work = MatchWork(rays, numbers, geometry, given_rule, settings, file.format)
        return run_to_file(work, file, executor)


def reconstruct_recording(
    frames: Paths | Sequence[Sequence[ArrayLike]],
    cameras: Cameras | None = None,
    volume: ArrayLike | Cylinder | None = None,
    correction: Correction | None = None,
    *,
    output: PathLike,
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
    frame_masks: Paths | Sequence[Sequence[ArrayLike]] | None = None,
    invert: bool | Sequence[bool] = False,
    crop_origin: ArrayLike | None = None,
    preview: PathLike | None = None,
    start: int | None = None,
    stop: int | None = None,
    format: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | Executor | None = None,
    progress: bool = False,
) -> Summary:
    """Find each frame's particles, as ``gpumatch reconstruct`` does, and return the run's summary.

    Args:
        frames, cameras, crop_origin, start, stop: as for ``open_images``. ``frames`` may also be
            its result, or a sequence with a list of images for each frame.
        volume: by default the experiment's, or else it is found from the data.
        output: the file, which appears only when it is whole.
        calibrate: first run self-calibration on the particles.
        whole_view: let that use all that the cameras share, as it does without ``volume``.
        tolerance: the widest that matching needs, as a length.
        frame_masks: a mask for each image, in any form that ``frames`` may have with cameras.
        preview: a picture, into which the first frame's particles are drawn on its images.
        format: by default the output's extension decides.
        resume: continue an unfinished run, or start one.
        overwrite: replace an existing output.
        workers: a number of processes, or any ``concurrent.futures.Executor``.
        progress: print what the command prints while it runs.

    The others are those of ``Reconstructor``. A background or a mask may be an image's path.
    """
    box = None if volume is None else as_volume(volume)
    geometry = Geometry(box, correction, calibrate, whole_view, min_cameras)
    optics = GivenOptics(background, noise, spot, gain, threshold, saturation, mask, invert)
    selection = Selection(start, stop)
    with showing(progress), open_workers(workers) as executor:
        file = open_output("matches", output, format, resume, overwrite, frames, cameras)
        images = open_image_input(
            frames, cameras, box, selection, crop_origin, optics, threads, frame_masks
        )
        reconstruction = Reconstruction(
            images, geometry, tolerance, Speed(backend, threads, device)
        )
        reconstruction.ask_for_preview(preview, file)
        return run_to_file(ReconstructWork(reconstruction, file.format), file, executor)
