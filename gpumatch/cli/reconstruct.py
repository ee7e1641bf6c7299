"""``gpumatch reconstruct``."""

import argparse
import itertools
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..batch import checksums
from ..batch.output import FORMATS, Output, file_writer
from ..correction import from_json, to_json
from ..errors import GpumatchError
from ..io import atomic
from ..io.recording import Wanted
from ..io.results.columns import OutputLayout
from ..io.watch import checksum
from ..matching.engine import Engine
from ..matching.settings import Settings
from ..reconstruction.ipr.otf_fit import OTF
from ..reconstruction.job import ImageFrame, ReconstructionJob, on_device, settings_for
from ..reconstruction.optics.otf import Otf
from . import batch_run, choices, image_inputs, inputs, shell
from .match_options import STAND_INS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_inputs.add_arguments(parser)
    formats = [name for name in FORMATS if name != "openptv"]
    batch_run.add_arguments(parser, formats, "a .csv, .h5, .myptv or .pvd file")
    add_search(parser)


def add_search(parser: argparse.ArgumentParser) -> None:
    """The flags of the reconstruction itself."""
    inputs.add_correction(parser, can_learn=True)
    parser.add_argument(
        "--min-cameras", type=int, metavar="N", help="default: 3, or 2 for a two-camera rig"
    )
    parser.add_argument(
        "--preview",
        type=Path,
        metavar="FILE.png",
        help="draw the first frame's particles on its images",
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="T",
        help="the widest that matching needs, as a length; default: found with the volume, or "
        "else 1.2 px",
    )
    shell.add_backend(parser)
    parser.add_argument("--device", type=int, metavar="N", help="the GPU's number")


def check(options: argparse.Namespace) -> None:
    """Refuse bad options at once, and in every rank."""
    if options.preview:
        shell.check_picture(options.preview)
    if options.tolerance is not None:
        checks.number("--tolerance", options.tolerance)


def main(options: argparse.Namespace) -> None:
    check(options)
    with batch_run.open_executor(options) as executor:
        if executor or not options.mpi:
            inputs.protect(options.output, options)
            output = Output(
                options.output, options.format, resume=options.resume, overwrite=options.overwrite
            )
            batch_run.run(Reconstruction(options, output.format), output, options, executor)


class Reconstruction:
    """This command's ``batch_run.Work``."""

    def __init__(self, options: argparse.Namespace, format_name: str) -> None:
        self._options = options
        self._format = format_name
        self._correction = inputs.correction(options)
        self.source, self.recording = image_inputs.source(options)
        self._volume = inputs.volume(options)
        for path in filter(None, (options.output, options.preview)):
            inputs.protect(path, options, self.source)
        if options.preview and not options.resume:
            if options.preview.resolve() == options.output.resolve():
                raise GpumatchError(f"{options.preview} cannot be both the output and its preview")
            atomic.protect(options.preview, options.overwrite)

    def _settings(self, chosen: dict[str, Any]) -> Settings:
        """The matcher's, with the volume that was given or chosen."""
        options = self._options
        speed = {name: getattr(options, name) for name in ("backend", "device", "threads")}
        return settings_for(
            len(self.recording.rig), self._volume or chosen["volume"], options.min_cameras, **speed
        )

    def _described(self, settings: Settings) -> dict[str, Any]:
        """The options that decide the result. Those that are not given are left out."""
        described = {name: settings.describe()[name] for name in ("volume", "min_cameras")}
        described["optics"] = image_inputs.described(self._options)
        if self._options.tolerance:
            described["tolerance"] = self._options.tolerance
        return described

    def asked(self) -> dict[str, Any]:
        asked = self._described(self._settings(STAND_INS))
        if not self._volume:
            asked["volume"] = "auto"
        return asked | choices.asked_correction(self._options, self._correction)

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        options = self._options
        wanted = []
        if not self._volume:
            wanted.append("volume")
        elif options.calibrate and not options.tolerance:
            wanted.append("tolerance")
        chosen, seen = choices.find_out(self.source, numbers, options, self._correction, wanted)
        if seen and not options.tolerance:
            chosen["widest"] = max(seen.tolerances.values())
        job = self._job(chosen)
        if otf := job.learn_otf(self._own_engine(job), self.recording.sample(OTF.frames)):
            chosen["otf"] = otf.to_json()
        return chosen

    def _job(self, chosen: dict[str, Any]) -> ReconstructionJob:
        return ReconstructionJob(
            self._settings(chosen),
            list(self.recording.cameras),
            from_json(chosen["correction"]) if "correction" in chosen else self._correction,
            self.recording.options,
            self._options.tolerance or chosen.get("widest"),
            Otf.from_json(chosen["otf"]) if "otf" in chosen else None,
        )

    def _own_engine(self, job: ReconstructionJob) -> Engine:
        """For what this process does before the run."""
        return Engine(replace(job.settings, **choices.own_speed(self._options)._asdict()))

    def plan(self, chosen: dict[str, Any]) -> batch_run.Plan:
        options = self._options
        recording = self.recording
        if flags := choices.as_flags(chosen | {"tolerance": chosen.get("widest")}):
            inputs.tell(options, f"found from the data: {' '.join(flags)}")
        job = self._job(chosen)
        if frames := recording.sample(OTF.frames):
            job = job.with_optics_of(frames[len(frames) // 2])
        settings = job.settings
        correction = choices.correction_in(chosen, self._correction, recording.cameras)
        if job.otf:
            least, greatest = job.otf.width_range(
                settings.box.half / np.linalg.norm(settings.box.half)
            )
            inputs.tell(options, f"spots: standard deviations of {least:.2f} to {greatest:.2f} px")
        if options.preview and (options.overwrite or not options.preview.exists()):
            self._draw(job, options.preview)
        recorded = self._described(settings)
        if correction:
            recorded["correction"] = to_json(correction)
        layout = OutputLayout(list(recording.rig), "brightness", recorded)
        return batch_run.Plan(job, layout, file_writer(self._format))

    def _draw(self, job: ReconstructionJob, path: Path) -> None:
        """Before the run, so that the user can stop one that goes wrong."""
        from ..reconstruction.preview import draw_preview

        number = batch_run.selected_frames(self.source, self._options)[0]
        engine = self._own_engine(job)
        with on_device(engine), atomic.whole_file(path) as temporary:
            ipr = job.reconstruct(engine, self.recording.images(number))
            draw_preview(ipr, number).savefig(temporary, dpi=100)
        checksums.mark(path)
        inputs.tell(self._options, f"wrote {path}")

    def frames(self, wanted: Wanted) -> Iterator[ImageFrame]:
        """Each is read while the one before it is worked on."""
        with ThreadPoolExecutor(1) as reader:
            reading = (
                reader.submit(self._read, number)
                for number in filter(wanted, self.recording.numbers)
            )
            for now, _ in itertools.pairwise(itertools.chain(reading, [None])):
                assert now
                yield now.result()

    def _read(self, number: int) -> ImageFrame:
        try:
            return ImageFrame(number, self.recording.images(number))
        finally:
            self.source.watch.check(self.recording.files_of(number))

    def digest(self, frame: ImageFrame) -> int:
        own = [zlib.crc32(np.ascontiguousarray(image).data).to_bytes(4) for image in frame.images]
        return zlib.crc32(b"".join([self._calibration, *own]))

    @cached_property
    def _calibration(self) -> bytes:
        """The checksums of the files other than the frames' images."""
        recording = self.recording
        images = {path for number in recording.numbers for path in recording.files_of(number)}
        others = [path for path in recording.files if path not in images]
        return " ".join(map(checksum, others)).encode()
