"""The work of reconstructing a recording of images."""

import zlib
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..batch import checksums
from ..batch.output import Output
from ..correction import to_json
from ..errors import GpumatchError
from ..io import atomic
from ..io.paths import PathLike, check_picture
from ..io.read_ahead import ReadAhead
from ..io.recording import Wanted
from ..io.results.columns import OutputLayout
from ..io.results.output_formats import OutputFormat
from ..io.watch import checksum
from ..matching.engine import Engine
from ..matching.settings import Settings, Speed
from ..progress import tell
from ..reconstruction.ipr.iterations import THOROUGH
from ..reconstruction.ipr.otf_fit import OTF
from ..reconstruction.job import ImageFrame, ReconstructionJob, on_device, settings_for
from ..reconstruction.optics.horizons import Horizons
from ..reconstruction.optics.otf import Otf
from ..volumes import as_volume
from .image_report import seen_by_line
from .preparation import STAND_INS, Geometry, Learnt, find_out, own_speed
from .runner import protect_input
from .sources import ImageInput
from .work import FramePlan, holds_matches_of


class Reconstruction:
    """Finds the job for each frame of images."""

    effort = THOROUGH  # with which the frames are reconstructed that the job is learnt from

    def __init__(
        self, images: ImageInput, geometry: Geometry, tolerance: float | None, speed: Speed
    ) -> None:
        self.source = images.source
        self.numbers = images.numbers
        self.recording = images.recording
        self._optics = images.optics
        self._tolerance = None if tolerance is None else checks.number("tolerance", tolerance)
        self.speed = speed
        self._preview: Path | None = None
        experiment = self.source.experiment
        if experiment and experiment.volume and not geometry.volume:
            geometry = replace(geometry, volume=as_volume(experiment.volume))
            tell("volume: " + " ".join(f"{bound:g}" for bound in experiment.volume))
        self.geometry = geometry
        self._settings(STAND_INS)  # refuses bad options at once

    def ask_for_preview(self, given: PathLike | None, output: Output | None) -> None:
        """Have the first frame's particles drawn. A resumed run keeps the picture that is there."""
        if given is None:
            return
        path = check_picture(Path(given))
        protect_input(path, self.recording.files, self.source)
        if output and path.resolve() == output.path.resolve():
            raise GpumatchError(f"{path} cannot be both the output and its preview")
        if output and not output.resume:
            atomic.protect(path, output.overwrite)
        if not output or output.overwrite or not path.exists():
            self._preview = path

    def _settings(self, learnt: Learnt) -> Settings:
        """The matcher's settings, with the volume that was given or learnt."""
        geometry = self.geometry
        volume = geometry.volume or learnt["volume"]
        cameras = len(self.recording.rig)
        return settings_for(cameras, volume, geometry.min_cameras, **self.speed._asdict())

    def _described(self, settings: Settings) -> dict[str, Any]:
        """The options that decide the result. Those that are not given are left out."""
        described = {name: settings.describe()[name] for name in ("volume", "min_cameras")}
        described["optics"] = self._optics
        if self._tolerance:
            described["tolerance"] = self._tolerance
        return described

    def asked(self) -> dict[str, Any]:
        asked = self._described(self._settings(STAND_INS))
        if not self.geometry.volume:
            asked["volume"] = "auto"
        return asked | self.geometry.asked()

    def learn(self, executor: Executor | None) -> Learnt:
        geometry = self.geometry
        wanted = []
        if not geometry.volume:
            wanted.append("volume")
        elif geometry.calibrate and not self._tolerance:
            wanted.append("tolerance")
        speed = own_speed(self.speed, executor)
        learnt, seen = find_out(self.source, self.numbers, geometry, speed, wanted)
        if seen and not self._tolerance:
            learnt["widest"] = max(seen.tolerances.values())
        job = self.job(learnt)
        frames = map(self.recording.preprocessed, self._middle_first())
        job = job.learnt_from(self._engine(job, executor), frames, self.effort)
        if job.otf:
            learnt["otf"] = job.otf.to_json()
        learnt["seen_by"] = list(map(float, job.seen_by))
        if job.horizons:
            learnt["horizons"] = job.horizons.to_json()
        return learnt

    def _middle_first(self) -> list[int]:
        """The frames that the optics are learnt from, the most typical one first."""
        numbers = list(self.recording.sample(OTF.frames))
        return numbers[len(numbers) // 2 :] + numbers[: len(numbers) // 2]

    def job(self, learnt: Learnt) -> ReconstructionJob:
        """The job for each frame, as far as it has been learnt."""
        return ReconstructionJob(
            self._settings(learnt),
            list(self.recording.cameras),
            self.geometry.correction_in(learnt),
            self.recording.options,
            self._tolerance or learnt.get("widest"),
            Otf.from_json(learnt["otf"]) if "otf" in learnt else None,
            horizons=Horizons.from_json(learnt["horizons"]) if "horizons" in learnt else None,
            knows_horizons=True,
            seen_by=tuple(learnt.get("seen_by", ())),
        )

    def _engine(self, job: ReconstructionJob, executor: Executor | None) -> Engine:
        """An engine for what this process does before the run."""
        return Engine(replace(job.settings, **own_speed(self.speed, executor)._asdict()))

    def prepared(
        self, learnt: Learnt, executor: Executor | None
    ) -> tuple[ReconstructionJob, dict[str, Any]]:
        """The job for each frame, and the settings that the output records.

        The job is the one frozen value with all that is learnt once: the backgrounds, the
        correction, the volume, the tolerance, the OTF and the horizons.
        """
        self.geometry.announce(learnt, self.recording.cameras)
        job = self.job(learnt)
        if numbers := self._middle_first():
            job = job.with_optics_of(self.recording.preprocessed(numbers[0]))
        if job.otf:
            half = job.settings.box.half
            least, greatest = job.otf.width_range(half / np.linalg.norm(half))
            tell(f"spots: standard deviations of {least:.2f} to {greatest:.2f} px")
        if self._preview and self.numbers:
            self._draw(job, self._engine(job, executor), self._preview)
        recorded = self._described(job.settings)
        if correction := self.geometry.correction_in(learnt):
            recorded["correction"] = to_json(correction)
        return job, recorded

    def _draw(self, job: ReconstructionJob, engine: Engine, path: Path) -> None:
        """Draw the preview before the run, so that the user can stop one that goes wrong."""
        from ..reconstruction.preview import draw_preview

        with on_device(engine), atomic.whole_file(path) as temporary:
            ipr = job.reconstruct(engine, self.recording.read(self.numbers[0]))
            draw_preview(ipr, self.numbers[0]).savefig(temporary, dpi=100)
        checksums.mark(path)
        tell(f"wrote {path}")


@dataclass
class ReconstructWork:
    """The ``Work`` that writes each frame's particles."""

    reconstruction: Reconstruction
    output_format: OutputFormat

    def __post_init__(self) -> None:
        self.source = self.reconstruction.source
        self.numbers = self.reconstruction.numbers
        self._recording = self.reconstruction.recording
        self._write = self.output_format.write

    def asked(self) -> dict[str, Any]:
        return self.reconstruction.asked()

    def learn(self, executor: Executor | None) -> Learnt:
        return self.reconstruction.learn(executor)

    def plan(self, learnt: Learnt, executor: Executor | None) -> FramePlan:
        job, recorded = self.reconstruction.prepared(learnt, executor)
        layout = OutputLayout(list(self._recording.rig), "brightness", recorded)
        return FramePlan(
            self, job, layout, self.output_format, self._write, seen_by_line(job.seen_by)
        )

    def frames(self, wanted: Wanted) -> Iterator[ImageFrame]:
        numbers = list(filter(wanted, self._recording.numbers))
        in_thread = self._recording.footage.bears_threads
        with ReadAhead(lambda index: self._read(numbers[index]), len(numbers), in_thread) as read:
            yield from map(read, range(len(numbers)))

    def _read(self, number: int) -> ImageFrame:
        try:
            return ImageFrame(number, self._recording.read(number))
        finally:
            self.source.watch.check(self._recording.files_of(number))

    def digest(self, frame: ImageFrame) -> int:
        crcs = [zlib.crc32(np.ascontiguousarray(image).data).to_bytes(4) for image in frame.images]
        return zlib.crc32(b"".join([self._calibration, *crcs]))

    @cached_property
    def _calibration(self) -> bytes:
        """The checksums of the files other than the frames' images, and of given cameras."""
        recording = self._recording
        images = {path for number in recording.numbers for path in recording.files_of(number)}
        others = [path for path in recording.files if path not in images]
        return " ".join([*map(checksum, others), *self.source.given_cameras]).encode()

    def is_copy(self, run: checksums.Run, path: Path) -> bool:
        return holds_matches_of(self, run, path)
