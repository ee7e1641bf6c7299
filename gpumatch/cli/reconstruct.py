"""``gpumatch reconstruct``."""

import argparse
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..batch import checksums
from ..batch.output import FORMATS, Output, file_writer
from ..calibration.sampling import sample_recording
from ..correction import fingerprint, to_json
from ..errors import GpumatchError
from ..io import atomic
from ..io.recording import Wanted
from ..io.results.columns import OutputLayout
from ..io.watch import checksum
from ..matching.engine import Engine
from ..matching.settings import Settings
from ..reconstruction.job import ImageFrame, ReconstructionJob, on_device, settings_for
from . import batch_run, choices, image_inputs, inputs, shell
from .match_options import STAND_INS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_inputs.add_arguments(parser)
    batch_run.add_arguments(parser, [name for name in FORMATS if name != "openptv"])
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
    shell.add_backend(parser)
    parser.add_argument("--device", type=int, metavar="N", help="the GPU's number")


def main(options: argparse.Namespace) -> None:
    if options.preview:
        shell.check_picture(options.preview)
    with batch_run.open_executor(options) as executor:
        if executor or not options.mpi:
            inputs.protect(options.output, options)
            output = Output(
                options.output, options.format, resume=options.resume, overwrite=options.overwrite
            )
            batch_run.run(Reconstruction(options, output.format), output, options, executor)


class Reconstruction:
    def __init__(self, options: argparse.Namespace, format_name: str) -> None:
        self._options = options
        self._format = format_name
        self._correction = inputs.correction(options)
        self.source, self._recording = image_inputs.source(options)
        for path in filter(None, (options.output, options.preview)):
            inputs.protect(path, options, self.source)
        if options.preview and not options.resume:
            if options.preview.resolve() == options.output.resolve():
                raise GpumatchError(f"{options.preview} cannot be both the output and its preview")
            atomic.protect(options.preview, options.overwrite)

    def _settings(self, chosen: dict[str, Any]) -> Settings:
        options = self._options
        speed = {name: getattr(options, name) for name in ("backend", "device", "threads")}
        return settings_for(
            len(self._recording.rig),
            inputs.volume(options) or chosen["volume"],
            options.min_cameras,
            **speed,
        )

    def _described(self, settings: Settings) -> dict[str, Any]:
        return {name: settings.describe()[name] for name in ("volume", "min_cameras")} | {
            "optics": image_inputs.described(self._options)
        }

    def asked(self) -> dict[str, Any]:
        asked = self._described(self._settings(STAND_INS)) | (
            {} if inputs.volume(self._options) else {"volume": "auto"}
        )
        if self._correction or self._options.calibrate:
            asked["correction"] = fingerprint(self._correction) if self._correction else "learnt"
        return asked

    def choose(self, numbers: Sequence[int]) -> dict[str, Any]:
        options = self._options
        chosen = {}
        given = inputs.volume(self._options)
        if given and not options.calibrate:
            return {}
        frames = sample_recording(self.source.frames, numbers)
        if options.calibrate:
            chosen = choices.choose_correction(frames, options, self._recording.cameras)
        seen = choices.look_at(frames, choices.correction_in(chosen, self._correction), options)
        return (
            chosen
            | {"widest": max(seen.tolerances.values())}
            | ({} if given else {"volume": seen.volume.tolist()})
        )

    def plan(self, chosen: dict[str, Any]) -> batch_run.Plan:
        if flags := choices.as_flags(chosen):
            inputs.tell(self._options, f"found from the data: {' '.join(flags)}")
        settings = self._settings(chosen)
        correction = choices.correction_in(chosen, self._correction)
        job = ReconstructionJob(
            settings,
            list(self._recording.cameras),
            correction,
            self._recording.overrides,
            chosen.get("widest"),
        )
        if (preview := self._options.preview) and (self._options.overwrite or not preview.exists()):
            self._draw(job, preview)
        recorded = self._described(settings) | (
            {"correction": to_json(correction)} if correction else {}
        )
        return batch_run.Plan(
            job,
            OutputLayout(list(self._recording.rig), "brightness", recorded),
            file_writer(self._format),
        )

    def _draw(self, job: ReconstructionJob, path: Path) -> None:
        """Before the run, so that the user can stop one that goes wrong."""
        from ..reconstruction.preview import draw_preview

        number = batch_run.selected_frames(self.source, self._options)[0]
        engine = Engine(
            replace(job.settings, backend=choices.own_backend(self._options)[0], device=None)
        )
        with on_device(engine), atomic.whole_file(path) as temporary:
            draw_preview(job.reconstruct(engine, self._recording.images(number)), number).savefig(
                temporary, dpi=100
            )
        checksums.mark(path)
        inputs.tell(self._options, f"wrote {path}")

    def frames(self, wanted: Wanted) -> Iterator[ImageFrame]:
        for number in filter(wanted, self._recording.numbers):
            try:
                frame = ImageFrame(number, self._recording.images(number))
            finally:
                self.source.watch.check(self._recording.files_of(number))
            yield frame

    def digest(self, frame: ImageFrame) -> int:
        return zlib.crc32(
            self._calibration
            + b"".join(
                zlib.crc32(np.ascontiguousarray(each).data).to_bytes(4) for each in frame.images
            )
        )

    @cached_property
    def _calibration(self) -> bytes:
        """Of the files other than the frames' images."""
        own = {
            path for number in self._recording.numbers for path in self._recording.files_of(number)
        }
        return " ".join(
            checksum(path) for path in self._recording.files if path not in own
        ).encode()
