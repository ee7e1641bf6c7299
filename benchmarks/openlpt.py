"""Drives OpenLPT's matcher on our synthetic scenes. Install it with ``pip install --no-deps openlpt==2.2.4``."""

import ctypes
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from gpumatch import Matches
from gpumatch.checks import Array
from gpumatch.synthetic import CAMERA_DISTANCE, Scene

MILLIMETRES, SENSOR, FOCAL = 40.0, 1280, 3600.0  # the cube's side; pixels; pixels
K = np.array([[FOCAL, 0, SENSOR / 2], [0, FOCAL, SENSOR / 2], [0, 0, 1]])


def _camera_file(path: Path, centre: Array) -> Array:
    """Write a camera that looks at the origin, and return its rotation."""
    forward = -centre / np.linalg.norm(centre)
    right = np.cross([0, 1, 0], forward)
    right /= np.linalg.norm(right)
    R = np.array([right, np.cross(forward, right), forward])
    rows = [*K, np.zeros(5), Rotation.from_matrix(R).as_rotvec(), *R, *R.T, -R @ centre, centre]
    numbers = [",".join(map(repr, row.tolist())) for row in rows]
    path.write_text("\n".join(["PINHOLE", "None", "None", f"{SENSOR},{SENSOR}", *numbers]) + "\n")
    return R


def match(scene: Scene, threads: int) -> tuple[float, Matches]:
    """The seconds that its match call takes with all cameras required, and the result in our terms."""
    import pyopenlpt as lpt

    ctypes.CDLL(lpt.__file__).omp_set_num_threads(threads)
    rays, cameras, tracers = scene.rays, [], []
    row_at: list[dict[tuple[float, float], int]] = []
    with tempfile.TemporaryDirectory() as folder:
        for camera in rays.rig:
            rows, path = np.flatnonzero(rays.cameras == camera), Path(folder, f"{camera}.txt")
            image = rays.directions[rows] @ (K @ _camera_file(path, rays.origins[rows[0]] * MILLIMETRES)).T
            pixels = [(u, v) for u, v in (image[:, :2] / image[:, 2:]).tolist()]
            cameras.append(lpt.Camera(str(path)))
            tracers.append([lpt.Tracer2D(lpt.Pt2D(*pixel)) for pixel in pixels])
            row_at.append(dict(zip(pixels, rows.tolist())))
        settings, config = lpt.BasicSetting(), lpt.TracerConfig()
        settings._n_cam, settings._voxel_to_mm = len(cameras), 1
        settings._axis_limit = lpt.AxisLimit(*(scene.volume.ravel() * MILLIMETRES))
        Path(folder, "config.txt").write_text("4\n" * 15)  # unless this is read, the volume is empty
        config.readCommonConfig(str(Path(folder, "config.txt")), settings)

    # The fastest settings found that keep its accuracy.
    options: Any = config._sm_param
    options.match_cam_count, options.idmap_cell_px = len(cameras), 16
    options.tol_2d_px = 2.1 * scene.disturbance * FOCAL / CAMERA_DISTANCE
    options.tol_3d_mm = 0.9 * scene.disturbance * MILLIMETRES
    began = time.perf_counter()
    found = lpt.StereoMatch(cameras, tracers, config).match()
    seconds = time.perf_counter() - began

    chosen = [[at[o._pt_center[0], o._pt_center[1]] for at, o in zip(row_at, each._obj2d_list)] for each in found]
    table = np.array(chosen, int).reshape(-1, len(cameras))
    points = np.array([[each._pt_center[axis] for axis in range(3)] for each in found]) / MILLIMETRES
    return seconds, Matches(points, np.full(len(table), np.nan), table, rays.rig, rays.ids[table])
