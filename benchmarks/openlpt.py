"""Drives OpenLPT's matcher and its reconstruction.

Install it with ``pip install --no-deps openlpt==2.2.4``.
"""

import ctypes
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy.spatial.transform import Rotation

from gpumatch import Matches
from gpumatch.checks import Array
from gpumatch.synthetic import CAMERA_DISTANCE, ImagedScene, Scene
from gpumatch.synthetic.imaged import DARK

MILLIMETRES = 40.0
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


def reconstruct_images(
    images: list[Array],
    camera_files: list[Path],
    volume: Array,
    pixel: float,
    ipr: Ipr,
    threads: int,
) -> tuple[float, Array]:
    """The seconds that its reconstruction takes, and the points. The images have no dark level.

    Call this in a process of its own: it silences the standard output, where OpenLPT keeps a log.
    """
    import pyopenlpt as lpt

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    ctypes.CDLL(lpt.__file__).omp_set_num_threads(threads)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lists = [folder / f"{camera}.txt" for camera in range(len(images))]
        for path, image in zip(lists, images):
            tifffile.imwrite(path.with_suffix(".tif"), image.astype(np.uint16))
            path.write_text(f"{path.with_suffix('.tif')}\n" * 5)
        search = (
            ipr.iterations,
            ipr.shakes,
            ipr.ghost_threshold,
            ipr.tolerance_2d,
            ipr.tolerance_3d,
        )
        tracer = [
            10,
            4,
            30,
            0.25,
            51,
            51,
            51,
            25,
            *search,
            1,
            ipr.reduced_iterations,
            ipr.peak_threshold,
            2,
        ]
        lines = [
            "0,4",
            1,
            threads,
            len(images),
            *(f"{path},65535" for path in camera_files),
            *lists,
        ]
        lines += [
            ",".join(map(str, volume.ravel())),
            pixel,
            f"{folder}/",
            "Tracer",
            folder / "tracer",
            "0,-1",
            ".",
            ".",
        ]
        for file, values in ("tracer", tracer), ("settings", lines):
            (folder / file).write_text("".join(f"{each}\n" for each in values))
        settings = lpt.BasicSetting()
        config = lpt.TracerConfig()
        settings.readConfig(str(folder / "settings"))
        config.readConfig(str(folder / "tracer"), settings)
        if ipr.spot:
            _set_spot(config._otf, folder / "spots", ipr.spot, len(images))
    config._sm_param.match_cam_count = len(images)
    config._sm_param.idmap_cell_px = 16
    config._ipr_param.n_obj2d_process_max = 0
    given = [lpt.Image.from_numpy(image.astype(float)) for image in images]
    began = time.perf_counter()
    found = lpt.IPR(settings._cam_list).runIPR(config, given)
    seconds = time.perf_counter() - began
    return seconds, np.array(
        [[each._pt_center[axis] for axis in range(3)] for each in found]
    ).reshape(-1, 3)


def reconstruct(scene: ImagedScene, ipr: Ipr, threads: int) -> tuple[float, Array]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{camera}.txt") for camera in range(len(scene.poses))]
        for path, (K, R, t) in zip(files, scene.poses):
            _camera_file(path, -MILLIMETRES * R.T @ t, R, K)
        images = [(image.astype(int) - DARK).clip(0) for image in scene.images]
        lengths = (MILLIMETRES * scene.volume, MILLIMETRES * scene.pixel)
        seconds, points = reconstruct_images(images, files, *lengths, ipr, threads)
    return seconds, points / MILLIMETRES
