"""The verbs for images: ``detect``, ``reconstruct`` and ``Reconstructor``."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from . import checks
from .cameras.camera import Camera
from .correction import Correction, check_correction, far_moved_warning
from .errors import warn
from .matches import Matches
from .matching.engine import Engine
from .rays import Rays, as_cameras
from .reconstruction.detection import detect_peaks, rays_of
from .reconstruction.images.options import GivenOptics, PerCamera, options_per_camera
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
    optics = GivenOptics(background, noise, spot, gain, threshold, saturation, mask, invert)
    options = options_per_camera(len(cameras), optics)
    preprocessed = preprocess_frame(images, cameras, options)
    warn(inversion_warning(preprocessed))
    places, heights = detect_peaks(preprocessed)
    return rays_of(cameras, places, heights, frame)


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
        cameras = as_cameras(cameras)
        check_correction(correction)
        speed = {"backend": backend, "device": device, "threads": threads}
        settings = settings_for(len(cameras), volume, min_cameras, **speed)
        optics = GivenOptics(background, noise, spot, gain, threshold, saturation, mask, invert)
        options = options_per_camera(len(cameras), optics)
        if correction:
            warn(far_moved_warning(correction, cameras))
        self.__setstate__(ReconstructionJob(settings, cameras, correction, options))

    def reconstruct(self, images: Sequence[ArrayLike], *, frame: int = 0) -> Matches:
        """The particles in one image a camera, with their ``brightness``."""
        number = checks.whole("frame", frame, -checks.LARGEST_ID)
        matches, diagnostics = self._job.run(self._engine, ImageFrame(number, images))
        for _, message, _ in diagnostics.warnings:
            warn(message)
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
    optics = GivenOptics(background, noise, spot, gain, threshold, saturation, mask, invert)
    reconstructor = Reconstructor(
        cameras,
        volume,
        correction,
        min_cameras=min_cameras,
        backend=backend,
        device=device,
        threads=threads,
        **optics._asdict(),
    )
    return reconstructor.reconstruct(images, frame=frame)
