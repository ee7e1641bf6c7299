"""The verbs for images: ``detect``, ``reconstruct`` and ``Reconstructor``."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from . import checks
from .cameras.camera import Camera
from .correction import Correction, far_moved_warning
from .errors import GpumatchWarning
from .matches import Matches
from .matching.engine import Engine
from .rays import Rays, as_cameras
from .reconstruction.detection import detect_peaks, rays_of
from .reconstruction.images.options import OPTICS, PerCamera, options_per_camera
from .reconstruction.images.preprocessing import inversion_warning, preprocess_frame
from .reconstruction.job import ImageFrame, ReconstructionJob, settings_for
from .volumes import Cylinder


def detect(
    images: Sequence[ArrayLike],
    cameras: Sequence[Camera],
    *,
    frame: int | None = None,
    background: PerCamera = None,
    noise: PerCamera = None,
    spot: PerCamera = None,
    gain: PerCamera = None,
    threshold: PerCamera = None,
    saturation: PerCamera = None,
    mask: PerCamera = None,
    invert: bool | Sequence[bool] = False,
) -> Rays:
    """The rays of the peaks in one image a camera. Their brightness goes into ``sizes``.

    The other options are those of ``Reconstructor``.
    """
    cameras = as_cameras(cameras)
    options = options_per_camera(len(cameras), locals())
    preprocessed = preprocess_frame(images, cameras, options)
    if message := inversion_warning(preprocessed):
        warnings.warn(message, GpumatchWarning, stacklevel=2)
    places, heights = detect_peaks(preprocessed)
    return rays_of(cameras, places, heights, frame)


def job_from(arguments: Mapping[str, Any]) -> ReconstructionJob:
    """From a verb's arguments, which are those of ``Reconstructor``."""
    cameras = as_cameras(arguments["cameras"])
    correction = arguments["correction"]
    if not isinstance(correction, Correction | None):
        raise TypeError(
            "correction must come from calibrate or read_correction, not be a "
            f"{type(correction).__name__}"
        )
    speed = {name: arguments[name] for name in ("backend", "device", "threads")}
    settings = settings_for(len(cameras), arguments["volume"], arguments["min_cameras"], **speed)
    given = options_per_camera(len(cameras), arguments)
    if correction and (message := far_moved_warning(correction, cameras)):
        warnings.warn(message, GpumatchWarning, stacklevel=3)
    return ReconstructionJob(settings, cameras, correction, given)


class Reconstructor:
    """Finds the particles in frame after frame of images, keeping its kernels and buffers.

    It can be pickled.

    Args:
        cameras: as from ``read_cameras``.
        volume: as for ``Matcher``.
        correction: from ``calibrate``, on the rays of ``detect``.
        min_cameras: the fewest that must see a particle. By default 3, or 2 for a rig of two.
        backend, device, threads: as for ``Matcher``.
        background: a grey level, or an image.
        noise: the standard deviation of a pixel's grey level.
        spot: the standard deviation of a particle's image, in pixels.
        gain: a typical particle's peak above the background.
        threshold: the least peak above the background.
        saturation: the grey level at which pixels clip.
        mask: an image that is false where pixels are to be ignored.
        invert: the particles are dark, on a bright ground.

    The last eight are each one value, or a list with one for each camera. What is not given is
    learnt from each image.
    """

    def __init__(
        self,
        cameras: Sequence[Camera],
        volume: ArrayLike | Cylinder,
        correction: Correction | None = None,
        *,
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
        invert: bool | Sequence[bool] = False,
    ) -> None:
        self.__setstate__(job_from(locals()))

    def reconstruct(self, images: Sequence[ArrayLike], *, frame: int = 0) -> Matches:
        """The particles in one image a camera, with their ``brightness``."""
        return self._reconstruct(images, frame)

    def _reconstruct(self, images: Sequence[ArrayLike], frame: int) -> Matches:
        """Shared by both entry points, so that a warning names the user's line."""
        number = checks.whole("frame", frame, -checks.LARGEST_ID)
        matches, diagnostics = self._job.run(self._engine, ImageFrame(number, images))
        for _, message in diagnostics.warnings:
            warnings.warn(message, GpumatchWarning, stacklevel=3)
        return matches

    def __getstate__(self) -> ReconstructionJob:
        return self._job

    def __setstate__(self, job: ReconstructionJob) -> None:
        self._job = job
        self._engine = Engine(job.settings)


def reconstruct(
    images: Sequence[ArrayLike],
    cameras: Sequence[Camera],
    volume: ArrayLike | Cylinder,
    correction: Correction | None = None,
    *,
    frame: int = 0,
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
    invert: bool | Sequence[bool] = False,
) -> Matches:
    """The particles in one frame's images. The options are those of ``Reconstructor``."""
    optics = {name: value for name, value in locals().items() if name in OPTICS}
    reconstructor = Reconstructor(
        cameras,
        volume,
        correction,
        min_cameras=min_cameras,
        backend=backend,
        device=device,
        threads=threads,
        **optics,
    )
    return reconstructor._reconstruct(images, frame)
