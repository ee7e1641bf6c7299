"""A frame of images on its way to particles: preprocessing, IPR, and the result."""

import pickle
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..cameras.camera import Camera
from ..devices.cuda import CudaDevice
from ..devices.stopwatch import HostClock, Stopwatch
from ..errors import Resumable
from ..matching.engine import Engine, Outcome
from ..matching.pipeline import Pipeline
from ..matching.rules import Tolerance
from ..matching.settings import Settings
from ..volumes import as_volume
from .backends.card_check import check_card
from .backends.device_residuals import DeviceResiduals
from .backends.numpy_residuals import NumpyResiduals
from .backends.residuals import Residuals
from .images.options import OpticsOptions
from .images.preprocessing import Preprocessed, preprocess_frame
from .ipr.ghosts import diagnose_reconstruction
from .ipr.iterations import THOROUGH, Effort, Ipr
from .ipr.otf_fit import OTF, fit_otf, joined
from .ipr.result import matches_of
from .ipr.visibility import better_horizons, cameras_seeing, shadow_of, sightings_of
from .optics.horizons import HORIZON, Horizons, Sightings
from .optics.otf import Otf
from .optics.rig import RayCorrection, Rig

LEAST_ANGLE = 1  # degrees between a match's rays, below which its depth means nothing


@dataclass(frozen=True, eq=False)
class ImageFrame:
    """One image a camera."""

    frame: int
    images: Sequence[ArrayLike]
    skipped: int = 0


@dataclass(frozen=True, eq=False)
class ReconstructionJob:
    """All that decides a reconstruction but the images. Workers get it with each frame."""

    settings: Settings
    cameras: list[Camera]
    correction: RayCorrection | None
    overrides: list[OpticsOptions]
    # A tolerance for the last iterations, if the particles are known to need more.
    widest: float | None = None
    otf: Otf | None = None  # of the whole recording; without it, each frame learns its own
    optics: list[Preprocessed] | None = None  # the same for all else, without the images
    horizons: Horizons | None = None
    knows_horizons: bool = False  # or else each frame looks for more
    seen_by: tuple[float, ...] = ()  # the shares of the particles that 0, 1, ... cameras see

    def run(self, engine: Engine, frame: ImageFrame) -> Outcome:
        """One frame's particles, and its warnings."""
        with engine.lock, on_device(engine):
            began = time.perf_counter()
            ipr = self.reconstruct(engine, frame.images)
            diagnostics = diagnose_reconstruction(ipr)
            return matches_of(ipr, frame.frame, began), diagnostics

    def reconstruct(self, engine: Engine, given: Sequence[ArrayLike]) -> Ipr:
        """Call this, and use its result, within ``on_device``."""
        watch = _stopwatch(engine)
        with watch.timing("preprocess"):
            images = self.preprocess(given, engine.threads, self.optics)
        return self._explain(engine, images, watch, THOROUGH, ())

    def _explain(
        self,
        engine: Engine,
        images: list[Preprocessed],
        watch: Stopwatch,
        effort: Effort,
        earlier: Sequence[Sightings],
    ) -> Ipr:
        """The sightings of ``earlier`` frames help to find the horizons."""

        def run(horizons: Horizons | None) -> Ipr:
            ipr = replace(self, horizons=horizons).begin(engine, images, self.otf, watch)
            ipr.run(effort)
            return ipr

        horizons = self.horizons
        ipr = run(horizons)
        for _ in range(0 if self.knows_horizons else HORIZON.most_rounds):
            sightings = sightings_of(*ipr.residuals.particles())
            if not (better := better_horizons(ipr.rig, sightings, earlier)):
                break
            peaks_left = len(ipr.last)
            ipr = run(better)
            if len(ipr.last) >= peaks_left:  # they explain the images no better
                return run(horizons)
            horizons = better
        return ipr

    def preprocess(
        self, given: Sequence[ArrayLike], threads: int, earlier: list[Preprocessed] | None = None
    ) -> list[Preprocessed]:
        return preprocess_frame(given, self.cameras, self.overrides, threads, earlier)

    def begin(
        self,
        engine: Engine,
        images: list[Preprocessed],
        otf: Otf | None,
        watch: Stopwatch | None = None,
    ) -> Ipr:
        """A reconstruction that has found nothing yet."""
        watch = watch or _stopwatch(engine)
        with watch.timing("load"):
            rig = _rig_of(self, tuple(image.grey.shape for image in images), engine)
            rig = rig.with_horizons(self.horizons or rig.projection.horizons)
            residuals = _residuals(engine, images)
        return Ipr(engine, self.settings, rig, images, residuals, self.widest, otf, watch)

    def with_optics_of(self, learnt: Sequence[Preprocessed]) -> "ReconstructionJob":
        """A job in which the images that look like these need not be learnt from again."""
        nothing = np.empty((0, 0), np.float32)
        optics = [replace(image, grey=nothing, glow=None, blobs=None) for image in learnt]
        return replace(self, optics=optics)

    def learnt_from(
        self, engine: Engine, frames: Iterable[list[Preprocessed]], effort: Effort = THOROUGH
    ) -> "ReconstructionJob":
        """The job with one OTF and one set of horizons for a recording, from some of its frames.

        It takes frames until it has enough particles, and one has shown no new horizons. It has no
        OTF if they show too few spots.
        """
        job = replace(self, knows_horizons=False)
        samples = []
        sightings: list[Sightings] = []
        with engine.lock, on_device(engine):
            for images in frames:
                ipr = job._explain(engine, images, _stopwatch(engine), effort, sightings)
                has_news = ipr.rig.projection.horizons is not job.horizons
                sightings.append(sightings_of(*ipr.residuals.particles()))
                counts = cameras_seeing(ipr.rig, ipr.images, sightings[-1].positions)
                shares = tuple(np.bincount(counts) / max(len(counts), 1))
                job = replace(job, horizons=ipr.rig.projection.horizons, seen_by=shares)
                if not ipr.has_blobs:
                    samples.append(ipr.ask_spots())
                if not has_news and sum(len(each.positions) for each in sightings) >= OTF.sample:
                    break
        if samples:
            otf = fit_otf(joined(samples), ipr.otf, [image.has_fixed_spot for image in ipr.images])
            job = replace(job, otf=None if otf is ipr.otf else otf)
        return replace(job, knows_horizons=True)


def _rig_of(job: ReconstructionJob, shapes: tuple[tuple[int, ...], ...], engine: Engine) -> Rig:
    """The engine keeps the last one, as all frames of a recording share it.

    A worker gets a new copy of the job with each frame, so it is the content that is compared.
    """
    key = pickle.dumps((job.cameras, shapes, job.settings.volume, job.correction))
    if engine.kept is None or engine.kept[0] != key:
        rig = Rig(job.cameras, shapes, job.settings.box, job.correction)
        engine.kept = key, rig.with_horizons(shadow_of(job.settings.volume, rig))
    return engine.kept[1]


def _stopwatch(engine: Engine) -> Stopwatch:
    backend = engine.backend
    return Stopwatch(backend.device if isinstance(backend, Pipeline) else HostClock())


def _residuals(engine: Engine, images: Sequence[Preprocessed]) -> Residuals:
    """The residual images, wherever the engine's back end works."""
    if not isinstance(engine.backend, Pipeline):
        return NumpyResiduals(images)
    if isinstance(engine.backend.device, CudaDevice):
        check_card(engine.backend.device)
    return DeviceResiduals(engine.backend.device, images)


@contextmanager
def on_device(engine: Engine) -> Iterator[None]:
    """The context in which the engine's device can be used."""
    if not isinstance(engine.backend, Pipeline):
        yield
        return
    device = engine.backend.device
    with device.active():
        try:
            yield
        except BaseException as error:
            device.release()
            if isinstance(error, MemoryError) and isinstance(device, CudaDevice):
                raise Resumable(
                    f"GPU {device.number} has too little free memory for these images. Give it "
                    f"fewer workers, or use the cpu back end: {error}"
                ) from error
            raise


def settings_for(cameras: int, volume: Any, min_cameras: int | None, **speed: Any) -> Settings:
    """The matcher's, for so many cameras. Each iteration puts in its own tolerance."""
    settings = Settings(
        as_volume(volume), Tolerance(1, None), min_cameras, min_angle=LEAST_ANGLE, **speed
    )
    needed = settings.cameras_needed(cameras)
    if not 2 <= needed <= cameras:
        raise ValueError(
            f"reconstruction needs {min_cameras or 2} cameras, but there are {cameras}"
        )
    return replace(settings, min_cameras=needed)
