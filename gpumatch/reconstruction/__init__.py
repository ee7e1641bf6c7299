"""Particles from images. ``rounds`` has the method, and ``optics`` learns what it needs from the images."""

import time
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from .. import checks
from ..calibration.correction import Correction
from ..cameras.camera import Camera
from ..engine.engine import Engine, Outcome
from ..engine.pipeline import Pipeline
from ..errors import GpumatchWarning
from ..matches import Matches
from ..rays import Rays, as_cameras
from ..rules import Tolerance
from ..settings import Settings
from ..volumes import Cylinder, as_volume
from .canvas import DeviceCanvas
from .detection import find_spots, layout_of, optics_of
from .layout import Canvas
from .optics import Overrides, per_camera
from .result import outcome
from .rig import Rig, rays_of
from .rounds import Rounds
from .twin import NumpyCanvas

PerCamera = ArrayLike | Sequence[ArrayLike | None] | None  # one value for all cameras, or a list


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
) -> Rays:
    """The rays of the peaks in one image a camera. Their brightness goes into ``sizes``.

    The other options are those of ``Reconstructor``.
    """
    cameras = as_cameras(cameras)
    given = per_camera(
        len(cameras),
        background=background,
        noise=noise,
        spot=spot,
        gain=gain,
        threshold=threshold,
        saturation=saturation,
        mask=mask,
    )
    return rays_of(cameras, *find_spots(optics_of(images, cameras, given)), frame)


@dataclass(frozen=True, eq=False)
class Job:
    """All that decides a reconstruction but the images. Workers get it with each frame."""

    settings: Settings
    cameras: list[Camera]
    correction: Correction | None
    overrides: list[Overrides]
    widest: float | None = None  # a tolerance for the last rounds, if the particles are known to need more

    def rounds(self, engine: Engine, images: Sequence[ArrayLike]) -> Rounds:
        """Call this, and use its result, within ``on_device``."""
        optics = optics_of(images, self.cameras, self.overrides, engine.threads)
        plan = layout_of(optics)
        prepared = [each.image for each in optics]
        rig = Rig(self.cameras, [each.grey.shape for each in prepared], self.settings.box, self.correction)
        backend = engine.backend
        canvas: Canvas = (
            DeviceCanvas(backend.device, plan, prepared)
            if isinstance(backend, Pipeline)
            else NumpyCanvas(plan, prepared)
        )
        rounds = Rounds(engine, self.settings, rig, optics, canvas, self.widest)
        rounds.run()
        return rounds

    def run(self, engine: Engine, frame: "Frame") -> Outcome:
        with engine.lock, on_device(engine):
            began = time.perf_counter()
            rounds = self.rounds(engine, frame.images)
            return outcome(rounds, frame.frame, time.perf_counter() - began)


@dataclass(frozen=True, eq=False)
class Frame:
    frame: int
    images: Sequence[ArrayLike]
    skipped: int = 0


def on_device(engine: Engine) -> AbstractContextManager[Any]:
    return engine.backend.device.active() if isinstance(engine.backend, Pipeline) else nullcontext()


def settings_for(cameras: int, volume: Any, min_cameras: int | None, **speed: Any) -> Settings:
    settings = Settings(as_volume(volume), Tolerance(1, None), min_cameras, min_angle=1, **speed)
    if not 2 <= settings.cameras_needed(cameras) <= cameras:
        raise ValueError(f"reconstruction needs {min_cameras or 2} cameras, but there are {cameras}")
    return replace(settings, min_cameras=settings.cameras_needed(cameras))


class Reconstructor:
    """Finds the particles in frame after frame of images, keeping its kernels and buffers. It can be pickled.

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

    The last seven are each one value, or a list with one for each camera. What is not given is learnt from each image.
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
    ) -> None:
        cameras = as_cameras(cameras)
        if not isinstance(correction, Correction | None):
            raise TypeError(
                f"correction must come from calibrate or read_correction, not be a {type(correction).__name__}"
            )
        settings = settings_for(len(cameras), volume, min_cameras, backend=backend, device=device, threads=threads)
        given = per_camera(
            len(cameras),
            background=background,
            noise=noise,
            spot=spot,
            gain=gain,
            threshold=threshold,
            saturation=saturation,
            mask=mask,
        )
        self.__setstate__(Job(settings, cameras, correction, given))

    def reconstruct(self, images: Sequence[ArrayLike], *, frame: int = 0) -> Matches:
        """The particles in one image a camera, with their ``brightness``."""
        return self._reconstruct(images, frame)

    def _reconstruct(self, images: Sequence[ArrayLike], frame: int) -> Matches:
        matches, signs = self._job.run(self._engine, Frame(checks.whole("frame", frame, -checks.LARGEST_ID), images))
        for _, message in signs.notes:
            warnings.warn(message, GpumatchWarning, stacklevel=3)
        return matches

    def __getstate__(self) -> Job:
        return self._job

    def __setstate__(self, job: Job) -> None:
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
) -> Matches:
    """The particles in one frame's images. The options are those of ``Reconstructor``."""
    reconstructor = Reconstructor(
        cameras,
        volume,
        correction,
        min_cameras=min_cameras,
        backend=backend,
        device=device,
        threads=threads,
        background=background,
        noise=noise,
        spot=spot,
        gain=gain,
        threshold=threshold,
        saturation=saturation,
        mask=mask,
    )
    return reconstructor._reconstruct(images, frame)
