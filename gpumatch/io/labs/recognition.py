"""Other programs' calibrations and experiments, recognised by their content."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...cameras.camera import Camera, model_of, rays_or_nan
from ...errors import BadFile
from ...rays import MOST_CAMERAS
from ...volumes import Box, Volume, as_volume, bounding_box
from .. import camera_file
from ..folders import BACKUP, Folder
from ..paths import Paths, as_paths
from ..tables.dialect import blocks_of_lines, decode
from . import davis, myptv, opencv, openlpt, proptv, ptv4d
from .experiment import Experiment
from .openlpt_project import is_config, open_openlpt
from .openptv import open_openptv, read_camera
from .openptv_parameters import choose_parameters, parameter_sets

OPENCV = ("yaml", "xml", "npz")

MOST_LOOKED_AT = 1000  # files of a folder; one with more holds images, and few cameras
MOST_VIEWS = 10 * MOST_CAMERAS  # a file of OpenCV's may hold one for each picture of a target
PULL_TO_ORIGIN = 1e-4  # beside a ray's weight of 1, so it only decides for parallel rays


def read_cameras(source: Paths, volume: ArrayLike | Volume | None = None) -> list[Camera]:
    """The cameras of an experiment's folder or parameter file, or of a list of files, in its order.

    Only proPTV's cameras need ``volume``, since their lines of sight are curved.
    """
    return open_cameras(as_paths(source), volume).cameras


def open_cameras(paths: list[Path], volume: ArrayLike | Volume | None) -> Experiment:
    """An experiment, or the cameras of a list of files as one."""
    box = None if volume is None else bounding_box(as_volume(volume))
    if len(paths) == 1 and is_experiment(paths[0]):
        return open_experiment(paths[0], volume)
    # A pattern such as soloff_* names both of a camera's files.
    paths = [path for path in paths if not (_kind(path) == "soloff y" and len(paths) > 1)]
    parts = [_open_camera_file(path, box) for path in paths]
    if not parts:
        raise BadFile("give each camera's soloff_c<k>x.txt")
    cameras = [each for part in parts for each in part.cameras]
    files = [each for part in parts for each in part.files]
    return _oriented(Experiment(parts[0].program, paths[0].parent, cameras, files, []), box)


def is_experiment(path: Path) -> bool:
    """A folder or a parameter file."""
    if path.is_dir() or is_config(path):
        return True
    return path.suffix.lower() == ".par" or (
        path.suffix.lower() in (".yaml", ".yml") and _kind(path) in ("pyptv", "params")
    )


def open_experiment(path: Path, volume: ArrayLike | Volume | None) -> Experiment:
    """Open an experiment by its folder or its parameter file."""
    box = None if volume is None else bounding_box(as_volume(volume))
    return _oriented(
        _open_folder(Folder(path), box) if path.is_dir() else _open_parameters(path), box
    )


def _above(folder: Path) -> Path:
    """A folder's parent, also for ``.`` and ``..``."""
    return folder.parent if folder.name not in ("", "..") else folder / os.pardir


def _open_parameters(path: Path) -> Experiment:
    """The experiment that a parameter file belongs to."""
    if path.suffix.lower() == ".par":
        return open_openptv(
            Folder(_above(path.parent)), [Folder(path.parent).require("ptv.par", path)]
        )
    if is_config(path):
        return open_openlpt(path)
    if _kind(path) == "pyptv":
        return open_openptv(Folder(path.parent), [path])
    return myptv.open_myptv(Folder(path.parent), [path], [])


def _open_folder(folder: Folder, box: Box | None) -> Experiment:
    """The experiment in a folder, of whichever program."""
    if in_root := folder.entry(folder.root, "ptv.par"):
        return _open_parameters(in_root)
    sets = parameter_sets(folder) or [
        path for path in folder.current(r".*\.ya?ml") if _kind(path) == "pyptv"
    ]
    sets = [path for path in sets if path.suffix.lower() == ".par" or _kind(path) != "params"]
    parameters = myptv.parameter_files(folder)
    soloffs = proptv.calibration_files(folder)
    rivals = [each[0] for each in (sets, parameters, soloffs) if each]
    if not rivals and (project := _open_project(folder, box)):
        return project
    if len(rivals) > 1:
        raise BadFile(
            f"{folder.root} holds the files of several programs; give one in its place: "
            f"{', '.join(map(str, rivals))}"
        )
    if sets:
        return open_openptv(folder, sets)
    if soloffs:
        return proptv.open_proptv(folder, soloffs, box)
    kinds = {
        path: _kind(path)
        for path in folder.current(".*")[:MOST_LOOKED_AT]
        if path.is_file() and not BACKUP.search(path.name)
    }
    if (found := [path for path, kind in kinds.items() if kind == "myptv"]) or parameters:
        return myptv.open_myptv(folder, parameters, found)
    return _loose_cameras(folder, kinds, box)


def _open_project(folder: Folder, box: Box | None) -> Experiment | None:
    """OpenLPT's or DaVis's, if the folder is one."""
    configs = [path for path in folder.current(r".*config.*\.txt") if is_config(path)]
    configs = [path for path in configs if path.name.lower() == "config.txt"] or configs
    if len(configs) > 1:
        raise BadFile(
            "there are several configurations; give one in the folder's place: "
            f"{', '.join(map(str, configs))}"
        )
    if configs:
        return open_openlpt(configs[0])
    calibration = davis.calibration_in(folder)
    return _open_camera_file(calibration, box) if calibration else None


def _loose_cameras(folder: Folder, kinds: dict[Path, str], box: Box | None) -> Experiment:
    """A folder without parameters. Of a camera that is saved in several formats, one is taken."""
    if calib := folder.entry(folder.root, "calib.mat"):
        return ptv4d.Ptv4d(
            "4D-PTV",
            folder.root,
            ptv4d.read_cameras(calib),
            [calib],
            [f"calibration: {calib.name}"],
        )
    for wanted in "gpumatch", "openlpt", "soloff x", *OPENCV:
        if paths := [path for path, kind in kinds.items() if kind == wanted]:
            parts = [_open_camera_file(path, box) for path in paths]
            cameras = [camera for part in parts for camera in part.cameras]
            return Experiment(
                parts[0].program,
                folder.root,
                cameras,
                paths,
                [f"calibration: {', '.join(path.name for path in paths)}"],
            )
    raise BadFile(
        f"{folder.root} is a folder, but no experiment: it has no parameters/ptv.par or "
        "parameters_*.yaml (OpenPTV), params_file.yml (MyPTV), input/calibration/c0 (proPTV), "
        "config.txt (OpenLPT), Calibration.xml (DaVis), calib.mat (4D-PTV), nor camera files"
    )


def _kind(path: Path) -> str:
    """What a file seems to be, from its name or its first lines."""
    if soloff := re.fullmatch(r"soloff_.*([xy])\.txt", path.name.lower()):
        return f"soloff {soloff[1]}"
    if (suffix := path.suffix.lower()) in (".ori", ".mat", ".npz"):
        return suffix[1:]
    if not path.is_file():
        return ""
    try:
        head = b"".join(block for block, _ in zip(blocks_of_lines(path, 2**16), range(2)))
    except BadFile:
        return ""
    lines = list(map(decode, head.splitlines()))
    first = next((word for line in lines for word in line.partition("#")[0].split()), "")
    if first in openlpt.MODELS:
        return "openlpt"
    if first in ("Tsai", "extendedZolof") or myptv.is_legacy(lines):
        return "myptv"
    if first.startswith("{") and f'"{camera_file.FORMAT}"' in "".join(lines):
        return "gpumatch"
    if first.startswith("<"):
        return "davis" if davis.is_calibration("".join(lines[:20])) else "xml"
    if any(re.match(r"ptv\s*:", line) for line in lines):
        return "pyptv"
    if suffix in (".yml", ".yaml") and myptv.is_parameter_file(path):
        return "params"
    return (
        "yaml" if first.startswith(("%YAML", "{")) or suffix in (".yml", ".yaml", ".json") else ""
    )


def _open_camera_file(path: Path, box: Box | None) -> Experiment:
    """The one or more cameras in a file, of whichever program."""
    path.stat()
    if path.is_dir():
        return _open_folder(Folder(path), box)
    kind = _kind(path)
    files = [path]
    if kind == "ori":
        return _one_of_openptv(path)
    if kind in OPENCV:
        program = "OpenCV"
        cameras = opencv.read_cameras(path, kind)
    elif kind == "gpumatch":
        program = "gpumatch"
        cameras = camera_file.read_own_cameras(path)
    elif kind == "davis":
        program = "DaVis"
        cameras = davis.read_cameras(path)
    elif kind == "mat":
        program = "4D-PTV"
        cameras = ptv4d.read_cameras(path)
    elif kind == "soloff x":
        program = "proPTV"
        cameras = [proptv.read_camera(path, box)]
        files = [path, proptv.partner(path)]
    elif kind == "openlpt":
        program = "OpenLPT"
        cameras = [openlpt.read_camera(path)]
    elif kind == "myptv":
        program = "MyPTV"
        cameras = [myptv.read_camera(path)]
    else:
        raise BadFile(
            f"{path} is no camera file of OpenPTV, MyPTV, OpenLPT, proPTV, OpenCV, DaVis or "
            "4D-PTV, or is damaged"
        )
    return Experiment(program, path.parent, cameras, files, [])


def _one_of_openptv(path: Path) -> Experiment:
    """An .ori file lacks the sensor and the media, so those come from the experiment around it."""
    for root in path.absolute().parents[:3]:
        if sets := parameter_sets(folder := Folder(root)):
            parameters = choose_parameters(sets)
            distortion = folder.entry(path.parent, path.name[:-3] + "addpar")
            files = [parameters.path, path, *filter(None, [distortion])]
            return Experiment(
                "OpenPTV", root, [read_camera(path, distortion, parameters)], files, []
            )
    raise BadFile(
        f"{path} needs its experiment's parameters/ptv.par or parameters_*.yaml, in a folder "
        "above it"
    )


def _oriented(experiment: Experiment, box: Box | None) -> Experiment:
    """Turn each camera's rays towards the scene, where its file leaves that open."""
    if not 1 <= len(experiment.cameras) <= MOST_VIEWS:
        raise BadFile(f"{experiment.files[0]} holds {len(experiment.cameras)} cameras")
    with np.errstate(all="ignore"):
        scene = box.centre if box else _meeting_point(experiment.cameras)
        for camera in experiment.cameras:
            model_of(camera).look_at(scene)
    return experiment


def _meeting_point(cameras: Iterable[Camera]) -> np.ndarray:
    """The point where the cameras' central rays meet.

    Where those leave it open, the world's origin decides: a calibration target stood there.
    """
    matrix = PULL_TO_ORIGIN * np.eye(3)
    target = np.zeros(3)
    for camera in cameras:
        (origin,), (direction,) = rays_or_nan(camera, model_of(camera).middle()[None])
        if np.isfinite(direction).all():
            across = np.eye(3) - np.outer(direction, direction)
            matrix = matrix + across
            target = target + across @ origin
    return np.linalg.solve(matrix, target)
