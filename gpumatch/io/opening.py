"""Opens whatever a user names as input."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from .. import checks
from ..cameras.camera import Camera
from ..errors import BadFile, warn
from ..rays import Rays, as_cameras
from ..volumes import Volume
from .content import kind_of, natural_key, unpacked
from .joining import Joined
from .labs import ptv4d
from .labs.experiment import Experiment
from .labs.pixel_tables import open_pixels
from .labs.recognition import is_experiment, open_experiment
from .paths import Paths, as_paths
from .recording import Recording, between
from .source import Source
from .watch import Watch


def read_rays(
    path: Paths,
    *,
    start: int | None = None,
    stop: int | None = None,
    skip_missing: bool = False,
    cameras: Sequence[Camera] | None = None,
    volume: ArrayLike | Volume | None = None,
) -> Iterator[Rays]:
    """Yield frames by rising number. Each frame's ``rig`` lists all cameras of the input.

    Args:
        path: an experiment's folder or parameter file; a text table, ``.npz``, ``rays.dat`` or HDF5
            file; or a list.
        start, stop: only the numbers from ``start`` up to but not including ``stop``.
        skip_missing: leave out the rows that hold NaN or empty fields.
        cameras: the input holds pixels, of these cameras.
        volume: for a proPTV experiment, as in ``read_cameras``.
    """
    for name, value in ("start", start), ("stop", stop):
        if value is not None:
            checks.whole(name, value, -checks.LARGEST_ID)
    calibration = None if cameras is None else Experiment("", Path(), as_cameras(cameras), [], [])
    return open_source(path, calibration, volume, skip_missing).frames(between(start, stop))


def open_source(
    given: Paths,
    calibration: Experiment | None = None,
    volume: ArrayLike | Volume | None = None,
    skip_missing: bool = False,
    needs_sizes: bool = False,
) -> Source:
    """The input as a ``Source``. With a ``calibration``, its files hold pixels."""
    paths = as_paths(given)
    _refuse_repeats(paths)
    watch = Watch(path for path in paths if not path.is_dir())
    experiment = None
    try:
        if folders := [path for path in paths if is_experiment(path)]:
            if paths[1:] or calibration:
                raise BadFile(
                    f"{folders[0]} is an experiment, so it goes with no other input and no other "
                    "cameras"
                )
            experiment = open_experiment(paths[0], volume)
            recording = _detections(experiment)
        elif calibration:
            if ptv4d.is_centers(paths[0]):
                recording = ptv4d.Centers(paths, calibration.cameras)
            else:
                recording = open_pixels(paths, calibration.cameras)
            recording.files = [*recording.files, *calibration.files]
        else:
            paths.sort(key=natural_key)
            recording = _open_files(paths)
    finally:
        watch.check()
    watch.add(recording.files)
    warn(*recording.remarks)
    name = str(paths[0]) + (f" and {len(paths) - 1} more" if paths[1:] else "")
    given_cameras = calibration.given_cameras if calibration else []
    return Source(name, recording, watch, skip_missing, needs_sizes, experiment, given_cameras)


def _detections(experiment: Experiment) -> Recording:
    """An experiment's, with all its files and what was taken from them."""
    recording = experiment.detections()
    recording.cameras = recording.cameras or experiment.cameras
    recording.camera_names = [camera.name for camera in recording.cameras]
    recording.files = [*recording.files, *experiment.files]
    recording.taken = [f"program: {experiment.program}", *experiment.taken, *recording.taken]
    return recording


def _open_files(paths: list[Path]) -> Recording:
    """Several files of rays as one recording."""
    parts = []
    for path in paths:
        parts.append(_open_file(path))
        if len(paths) > 1:
            parts[-1].forget()
    return Joined(parts)


def _refuse_repeats(paths: list[Path]) -> None:
    seen: set[Path] = set()
    for path in paths:
        if path.resolve() in seen:
            raise BadFile(f"{path} is given twice")
        seen.add(path.resolve())


def _open_file(path: Path) -> Recording:
    """One file of rays, of whichever format."""
    kind = kind_of(path)
    if kind in ("hdf5", "dat"):
        from .labs.ptv4d_rays import DatRecording, Hdf5Recording

        return (Hdf5Recording if kind == "hdf5" else DatRecording)(unpacked(path))
    from .tables.npz import NpzTable
    from .tables.ray_tables import SCHEMA, TableRecording
    from .tables.text_table import TextTable

    return TableRecording(
        NpzTable(unpacked(path), SCHEMA) if kind == "npz" else TextTable(path, SCHEMA)
    )
