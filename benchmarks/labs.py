"""Real recordings, by the commands that need no numbers, beside the labs' own programs.

This needs --data.
"""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import gpumatch
from gpumatch import Matches, cli
from gpumatch.checks import Array
from gpumatch.matching.engine import Engine
from gpumatch.matching.settings import Speed
from gpumatch.reconstruction.images.options import GivenOptics
from gpumatch.reconstruction.job import ImageFrame, ReconstructionJob
from gpumatch.runs.preparation import Geometry
from gpumatch.runs.reconstruct_work import Reconstruction
from gpumatch.runs.sources import Selection, open_image_input
from gpumatch.tracking.finishing import Finish
from gpumatch.tracking.frame_times import FrameTimes
from gpumatch.tracking.jobs import ImageSegment, TrackingJob
from gpumatch.tracking.losses import Losses
from gpumatch.tracking.segments import Joiner, cut
from gpumatch.tracking.track_options import TrackOptions

from .common import Row, parse_options, print_table, seconds_of
from .continuity import smooth_per_frame, smoothness

# The most that a particle moves in a frame, and that its motion changes, in mm.
RECORDINGS = {"openptv_cavity": (2, 0.3), "pyptv_splitter": (1, 0.3), "myptv_tsai": (2, 0.25)}
COMMANDS = ("match --select joint", "match --calibrate --select joint")
CONTROL_SHIFT = 10  # px, of each camera's images in a direction of its own
GOLDEN_ANGLE = 2.4  # radians, so that no two directions are alike
MIN_LENGTH = 3  # as the recordings have four to seven frames
MODELS = (
    "openptv_all_terms",
    "myptv_tsai",
    "myptv_zolof",
    "openlpt_models",
    "proptv",
    "opencv_rig",
)


def own_program(folder: Path) -> list[Array]:
    if (folder / "particles").exists():
        table = np.loadtxt(folder / "particles")
        return [table[table[:, -1] == frame, :3] for frame in np.unique(table[:, -1])]
    return [np.loadtxt(path, skiprows=1)[:, 1:4] for path in sorted(folder.glob("res/rt_is.*"))]


def run(folder: Path, command: str) -> tuple[list[Matches], float] | None:
    """None if the command refuses."""
    verb, *flags = command.split()
    with tempfile.TemporaryDirectory() as scratch:
        began = time.perf_counter()
        if cli.main([verb, str(folder), "-o", f"{scratch}/found.h5", "--quiet", *flags]):
            return None
        return list(gpumatch.read_matches(f"{scratch}/found.h5")), time.perf_counter() - began


def cell(clouds: list[Array], motion: tuple[float, float]) -> str:
    return f"{smooth_per_frame(clouds, *motion):.1f} of {np.mean(list(map(len, clouds))):.0f}"


def by_confidence(frames: list[Matches], motion: tuple[float, float]) -> list[str]:
    smooth = np.concatenate(smoothness([each.points for each in frames], *motion))
    confidence = np.concatenate([np.asarray(each.confidence) for each in frames[1:-1]])
    quarters = np.array_split(confidence.argsort(kind="stable"), 4)
    return [f"{smooth[each].mean():.0%} at {confidence[each].mean():.2f}" for each in quarters]


def from_images(folder: Path, motion: tuple[float, float]) -> Iterator[Row]:
    """What ``reconstruct --calibrate`` and ``track --calibrate`` find, and then their controls."""
    images = open_image_input(folder, None, None, Selection(), None, GivenOptics(), threads=1)
    geometry = Geometry(None, None, calibrate=True, whole_view=False, min_cameras=None)
    reconstruction = Reconstruction(images, geometry, None, Speed("auto", None))
    job, _ = reconstruction.prepared(reconstruction.learn(None), None)
    frames = list(map(images.recording.read, images.numbers))
    yield folder.name, cell(own_program(folder), motion), *found_in(frames, job, motion)

    overrides = [
        optics if optics.static is None else replace(optics, static=shifted(optics.static, label))
        for label, optics in enumerate(job.overrides)
    ]
    control = [[shifted(image, label) for label, image in enumerate(each)] for each in frames]
    yield "its control", "", *found_in(control, replace(job, overrides=overrides), motion)


def shifted(image: Array, label: int) -> Array:
    """So that no particle's spots meet any more."""
    turn = np.exp(1j * GOLDEN_ANGLE * label) * CONTROL_SHIFT
    return np.roll(image, (round(turn.real), round(turn.imag)), axis=(0, 1))


def found_in(frames: list[list[Array]], job: ReconstructionJob, motion: tuple[float, float]) -> Row:
    """The smooth points of single frames, their estimated ghosts, and the tracked points."""
    engine = Engine(job.settings)
    alone = [job.run(engine, ImageFrame(0, images)) for images in frames]
    ghosts = np.mean([diagnostics.ghosts or 0 for _, diagnostics in alone])
    times = FrameTimes.of(range(len(frames)), np.arange(float(len(frames))), None)
    (segment,) = cut(times)
    task = ImageSegment(segment, SimpleNamespace(read=frames.__getitem__), frozenset(segment.own))
    linked, _ = TrackingJob(job, TrackOptions(min_length=MIN_LENGTH)).run(engine, task)
    joined = Joiner().join(segment, linked.frames)
    parts = Finish(MIN_LENGTH, times).parts(joined, Losses(MIN_LENGTH))
    tracked = np.concatenate([part.by_frame().counts() for part in parts])[1:-1].mean()
    return cell([matches.points for matches, _ in alone], motion), f"{ghosts:.0%}", f"{tracked:.0f}"


def optics(labs: Path) -> Iterator[Row]:
    """The slowest camera of each folder, on pixels amid those of its table of expected rays."""
    for name in MODELS:
        times = []
        known = np.loadtxt(
            labs / name / "expected_rays.csv", delimiter=",", skiprows=1, usecols=(1, 2)
        )
        for camera in gpumatch.read_cameras(
            labs / name, [[0, 1]] * 3 if name == "proptv" else None
        ):
            pixels = np.median(known) + np.random.default_rng(0).uniform(-50, 50, (50_000, 2))
            times.append(4 * seconds_of(partial(camera.rays, pixels)))
        yield name, max(times)


def main() -> None:
    options = parse_options(__doc__)
    if not options.data:
        raise SystemExit("give the folder of real recordings as --data")
    counts = []
    confidences = []
    for name, motion in RECORDINGS.items():
        folder = options.data / "labs" / name
        results = [run(folder, command) for command in COMMANDS]
        ours = [
            f"{cell([m.points for m in each[0]], motion)}, {each[1]:.0f} s" if each else ""
            for each in results
        ]
        counts.append((name, cell(own_program(folder), motion), *ours))
        confidences.append((name, *(by_confidence(results[1][0], motion) if results[1] else ())))
    print_table(
        "Points a frame that move smoothly", ("Recording", "Its own program", *COMMANDS), counts
    )
    print_table(
        "The share that moves smoothly, by confidence",
        ("Recording", "Lowest", "", "", "Highest"),
        confidences,
    )
    print_table(
        "Points a frame, from the images",
        (
            "Recording",
            "Its own program",
            "Smooth, by reconstruct",
            "Ghosts, estimated",
            "In tracks",
        ),
        (
            row
            for name, motion in RECORDINGS.items()
            for row in from_images(options.data / "labs" / name, motion)
        ),
    )
    print_table("200,000 pixels into rays", ("Cameras", "s"), optics(options.data / "labs"))


if __name__ == "__main__":
    main()
