"""Drives OpenLPT's matcher, its reconstruction and its tracker.

Install it with ``pip install --no-deps openlpt==2.2.4``.
"""

import ctypes
import os
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy.spatial.transform import Rotation

from gpumatch import Matches
from gpumatch.checks import Array
from gpumatch.io.labs.recognition import open_experiment
from gpumatch.synthetic import CAMERA_DISTANCE, ImagedScene, Scene
from gpumatch.synthetic.imaged import DARK, Pose
from gpumatch.synthetic.moving import MovingScene
from gpumatch.tracks import Tracks

MILLIMETRES = 40.0
# It ends any track that is 0.05 units off a straight line. A cube this wide turns that test off.
TRACKING_SIDE = 10.0
TRACER = "9 4 5 0.5 11 11 11 40 3 4 0.35 0.6 0.8 1 1 30 2"  # the best of about 45 that were tried
PROJECT_VOXEL = 0.04  # mm
SENSOR = 1280
FOCAL = 3600.0  # the cube's side; pixels; pixels
K = np.array([[FOCAL, 0, SENSOR / 2], [0, FOCAL, SENSOR / 2], [0, 0, 1]])


def _camera_file(path: Path, centre: Array, R: Array, K: Array) -> None:
    rows = [*K, np.zeros(5), Rotation.from_matrix(R).as_rotvec(), *R, *R.T, -R @ centre, centre]
    numbers = [",".join(map(repr, row.tolist())) for row in rows]
    path.write_text("\n".join(["PINHOLE", "None", "None", f"{SENSOR},{SENSOR}", *numbers]) + "\n")


def _facing_the_origin(centre: Array) -> Array:
    forward = -centre / np.linalg.norm(centre)
    right = np.cross([0, 1, 0], forward)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(forward, right), forward])


def match(scene: Scene, threads: int) -> tuple[float, Matches]:
    """The seconds that its match call takes with all cameras required, and the result
    in our terms.
    """
    import pyopenlpt as lpt

    ctypes.CDLL(lpt.__file__).omp_set_num_threads(threads)
    rays = scene.rays
    cameras = []
    tracers = []
    row_at: list[dict[tuple[float, float], int]] = []
    with tempfile.TemporaryDirectory() as folder:
        for camera in rays.rig:
            rows = np.flatnonzero(rays.cameras == camera)
            path = Path(folder, f"{camera}.txt")
            R = _facing_the_origin(centre := rays.origins[rows[0]] * MILLIMETRES)
            _camera_file(path, centre, R, K)
            image = rays.directions[rows] @ (K @ R).T
            pixels = [(u, v) for u, v in (image[:, :2] / image[:, 2:]).tolist()]
            cameras.append(lpt.Camera(str(path)))
            tracers.append([lpt.Tracer2D(lpt.Pt2D(*pixel)) for pixel in pixels])
            row_at.append(dict(zip(pixels, rows.tolist())))
        settings = lpt.BasicSetting()
        config = lpt.TracerConfig()
        settings._n_cam = len(cameras)
        settings._voxel_to_mm = 1
        settings._axis_limit = lpt.AxisLimit(*(scene.volume.ravel() * MILLIMETRES))
        # Unless this is read, the volume is empty.
        Path(folder, "config.txt").write_text("4\n" * 15)
        config.readCommonConfig(str(Path(folder, "config.txt")), settings)

    # The fastest settings found that keep its accuracy.
    options: Any = config._sm_param
    options.match_cam_count = len(cameras)
    options.idmap_cell_px = 16
    options.tol_2d_px = 2.1 * scene.disturbance * FOCAL / CAMERA_DISTANCE
    options.tol_3d_mm = 0.9 * scene.disturbance * MILLIMETRES
    began = time.perf_counter()
    found = lpt.StereoMatch(cameras, tracers, config).match()
    seconds = time.perf_counter() - began

    chosen = [
        [at[o._pt_center[0], o._pt_center[1]] for at, o in zip(row_at, each._obj2d_list)]
        for each in found
    ]
    table = np.array(chosen, int).reshape(-1, len(cameras))
    points = (
        np.array([[each._pt_center[axis] for axis in range(3)] for each in found]) / MILLIMETRES
    )
    return seconds, Matches(points, np.full(len(table), np.nan), table, rays.rig, rays.ids[table])


@dataclass(frozen=True)
class Ipr:
    """The settings of its iterative reconstruction. Tolerances are in pixels."""

    iterations: int = 4
    shakes: int = 4
    ghost_threshold: float = 0.1
    tolerance_2d: float = 0.6
    tolerance_3d: float = 0.5
    reduced_iterations: int = 1  # with a camera left out
    peak_threshold: int = 30
    spot: float | None = None  # None lets it estimate the spots' width


def _set_spot(model: Any, path: Path, spot: float, cameras: int) -> None:
    """Its spots are a exp(-b x² - c y²).

    The coefficients can only be set through their file, a line a camera.
    """
    model.saveParam(str(path))
    lines = path.read_text().splitlines()
    for first in [at + 1 for at, line in enumerate(lines) if line.startswith(("# b:", "# c:"))]:
        lines[first : first + cameras] = [
            ",".join([str(0.5 / spot**2)] * model._param.n_grid)
        ] * cameras
    path.write_text("\n".join(lines) + "\n")
    model.loadParam(str(path))


def _silenced(threads: int) -> Any:
    """OpenLPT, in a process of its own, without the log that it keeps on the standard output."""
    import pyopenlpt as lpt

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    ctypes.CDLL(lpt.__file__).omp_set_num_threads(threads)
    return lpt


def _read_settings(
    lpt: Any,
    folder: Path,
    images: list[Array],
    camera_files: list[Path],
    volume: Array,
    pixel: float,
    threads: int,
    frames: int,
) -> Any:
    """Through its files. It learns its spots from the images that they list."""
    lists = [folder / f"{camera}.txt" for camera in range(len(images))]
    for path, image in zip(lists, images):
        tifffile.imwrite(path.with_suffix(".tif"), image.astype(np.uint16))
        path.write_text(f"{path.with_suffix('.tif')}\n" * frames)
    cameras = [f"{path},65535" for path in camera_files]
    space = [",".join(map(str, volume.ravel())), pixel]
    output = [f"{folder}/", "Tracer", folder / "tracer", "0,-1", ".", "."]
    _write_lines(
        folder / "settings",
        [f"0,{frames - 1}", 1, threads, len(images), *cameras, *lists, *space, *output],
    )
    settings = lpt.BasicSetting()
    settings.readConfig(str(folder / "settings"))
    return settings


def _write_lines(path: Path, values: Iterable[object]) -> None:
    path.write_text("".join(f"{each}\n" for each in values))


def _quicken(config: Any, cameras: int) -> None:
    config._sm_param.match_cam_count = cameras
    config._sm_param.idmap_cell_px = 16
    config._ipr_param.n_obj2d_process_max = 0


def reconstruct_images(
    images: list[Array],
    camera_files: list[Path],
    volume: Array,
    pixel: float,
    ipr: Ipr,
    threads: int,
) -> tuple[float, Array]:
    """The seconds that its reconstruction takes, and the points. The images have no dark level."""
    lpt = _silenced(threads)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        search = [
            ipr.iterations,
            ipr.shakes,
            ipr.ghost_threshold,
            ipr.tolerance_2d,
            ipr.tolerance_3d,
        ]
        peaks = [1, ipr.reduced_iterations, ipr.peak_threshold, 2]
        _write_lines(folder / "tracer", [10, 4, 30, 0.25, 51, 51, 51, 25, *search, *peaks])
        settings = _read_settings(lpt, folder, images, camera_files, volume, pixel, threads, 5)
        config = lpt.TracerConfig()
        config.readConfig(str(folder / "tracer"), settings)
        if ipr.spot:
            _set_spot(config._otf, folder / "spots", ipr.spot, len(images))
    _quicken(config, len(images))
    given = [lpt.Image.from_numpy(image.astype(float)) for image in images]
    began = time.perf_counter()
    found = lpt.IPR(settings._cam_list).runIPR(config, given)
    seconds = time.perf_counter() - began
    points = [[each._pt_center[axis] for axis in range(3)] for each in found]
    return seconds, np.array(points).reshape(-1, 3)


def _timed_tracking(lpt: Any, tracker: Any, frames: Iterable[list[Array]]) -> list[float]:
    seconds = []
    for index, images in enumerate(frames):
        given = [lpt.Image.from_numpy(image.astype(float)) for image in images]
        began = time.perf_counter()
        tracker.process_frame(index, given)
        seconds.append(time.perf_counter() - began)
    return seconds


def _tracks_in(folder: Path, unit: float) -> Tracks:
    """Those that it has written. It gives no velocities."""
    tables = [np.empty((0, 5))]
    for path in sorted(folder.rglob("ConvergeTrack/*.csv")):
        lines = path.read_text().splitlines()[1:]
        if path.name.startswith(("LongTrack", "ExitTrack")) and lines:
            table = np.loadtxt(lines, delimiter=",", usecols=range(5), ndmin=2)
            table[:, 0] += tables[-1][:, 0].max(initial=-1) + 1  # each file counts from 0
            tables.append(table)
    table = np.vstack(tables)
    ids, frames = table[:, :2].astype(int).T
    points = table[:, 2:] / unit
    return Tracks(ids, frames, points, 0 * points, 0 * points, points, np.zeros(len(ids), bool))


def track(scene: MovingScene, poses: list[Pose], threads: int) -> tuple[list[float], Tracks]:
    """The seconds that its Shake-The-Box takes for each frame, given the spots' width."""
    lpt = _silenced(threads)
    frames = [[(image.astype(int) - DARK).clip(0) for image in own] for own in scene.frames]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [folder / f"camera{label}.txt" for label in range(len(poses))]
        for path, (K, R, t) in zip(files, poses):
            _camera_file(path, -TRACKING_SIDE * R.T @ t, R, K)
        _write_lines(folder / "tracer", TRACER.split())
        lengths = TRACKING_SIDE * scene.volume, TRACKING_SIDE * scene.pixel
        settings = _read_settings(lpt, folder, frames[0], files, *lengths, threads, len(frames))
        tracker = lpt.STB(settings, "Tracer", str(folder / "tracer"))
        config = tracker._obj_config
        _set_spot(config._otf, folder / "spots", 0.6, len(poses))
        _quicken(config, len(poses))
        config._pf_param.nBin_x = config._pf_param.nBin_y = config._pf_param.nBin_z = 21
        return _timed_tracking(lpt, tracker, frames), _tracks_in(folder, TRACKING_SIDE)


def track_project(
    project: Path, frames: list[list[Array]], threads: int
) -> tuple[list[float], Tracks]:
    """The same for the first frames of one of its own projects, with that project's settings."""
    lpt = _silenced(threads)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = sorted(project.resolve().glob("camFile/*.txt"))
        volume = np.array(open_experiment(project, None).volume)
        settings = _read_settings(
            lpt, folder, frames[0], files, volume, PROJECT_VOXEL, threads, len(frames)
        )
        tracker = lpt.STB(settings, "Tracer", str(project.resolve() / "tracerConfig.txt"))
        return _timed_tracking(lpt, tracker, frames), _tracks_in(folder, 1)


def reconstruct(scene: ImagedScene, ipr: Ipr, threads: int) -> tuple[float, Array]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{camera}.txt") for camera in range(len(scene.poses))]
        for path, (K, R, t) in zip(files, scene.poses):
            _camera_file(path, -MILLIMETRES * R.T @ t, R, K)
        images = [(image.astype(int) - DARK).clip(0) for image in scene.images]
        lengths = (MILLIMETRES * scene.volume, MILLIMETRES * scene.pixel)
        seconds, points = reconstruct_images(images, files, *lengths, ipr, threads)
    return seconds, points / MILLIMETRES
