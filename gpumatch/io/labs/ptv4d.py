"""4D-PTV's ``calib.mat`` and its ``centers_cam<N>.mat``, as its source describes them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...cameras.camera import Camera
from ...cameras.models.planes import Plane, Planes
from ...errors import BadFile
from ..content import last_number
from ..folders import Folder
from ..joining import join_rows
from ..recording import Recording, Rows, Wanted
from ..text import blamed_on
from .experiment import Detections, Experiment


def read_cameras(path: Path) -> list[Camera]:
    """MATLAB's fitted transforms are objects that only it can read, so each plane is
    fitted again.
    """
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            planes = loadmat(path, variable_names=["calib"]).get("calib")
    except NotImplementedError:
        raise BadFile(f"{path} is in MATLAB's format 7.3; save calib again without -v7.3") from None
    except Exception as error:  # SciPy's reader raises whatever the damage leads to
        raise BadFile(f"{path} is damaged, or no MATLAB file: {error}") from error
    if not (
        isinstance(planes, np.ndarray)
        and planes.ndim == 2
        and {"posPlane", "pimg", "pos3D"} <= set(planes.dtype.names or ())
    ):
        raise BadFile(
            f"{path} has no struct array calib, of planes by cameras, with posPlane, pimg and pos3D"
        )
    cameras: list[Camera] = []
    for number, column in enumerate(planes.T, 1):
        with blamed_on(f"{path}, camera {number}"):
            model = Planes([_plane(each) for each in column if np.size(each["pimg"])])
            cameras.append(Camera(model, f"cam{number}"))
    return cameras


def _plane(stored: Any) -> Plane:
    """One element of ``calib``."""
    pixels = checks.rows_of("pimg", stored["pimg"], 2)
    places = checks.rows_of("pos3D", stored["pos3D"], 3)
    if len(pixels) != len(places):
        raise ValueError(f"a plane has {len(pixels)} rows of pimg, but {len(places)} of pos3D")
    return Plane(
        pixels,
        places[:, :2],
        float(checks.finite_array("posPlane", np.ravel(stored["posPlane"]), (1,))[0]),
    )


def is_centers(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


@contextmanager
def _open_centers(path: Path) -> Iterator[Any]:
    """The file, in which any fault becomes a ``BadFile``."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        IndexError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise BadFile(
            f"{path} is no centers file of 4D-PTV, in MATLAB's format 7.3 with CC.X and CC.Y: "
            f"{error}"
        ) from error


def _count_frames(file: Any) -> int:
    # MATLAB stores a lone struct in place.
    return int(file["CC/X"].size) if file["CC/X"].dtype.kind == "O" else 1


class Centers(Recording):
    """Frames and rays count from 1, and pixels outside the calibration are dropped first, all as in
    4D-PTV.
    """

    def __init__(self, paths: Sequence[Path], cameras: Sequence[Camera]) -> None:
        numbers = [last_number(path.stem) or 0 for path in paths]
        if len(set(numbers)) == len(paths) and all(
            1 <= number <= len(cameras) for number in numbers
        ):
            paths = [paths[numbers.index(n)] for n in sorted(numbers)]
            cameras = [cameras[n - 1] for n in sorted(numbers)]
        elif len(paths) != len(cameras):
            raise BadFile(
                f"{len(paths)} centers files cannot be paired with {len(cameras)} cameras"
            )
        self.files = paths
        self.cameras = cameras
        self.rig = range(len(paths))
        self._counts = []
        self._paths = paths
        self.taken = [
            f"{path} is seen through {camera.name}" for path, camera in zip(paths, cameras)
        ]
        for path in paths:
            with _open_centers(path) as file:
                self._counts.append(_count_frames(file))
        self.numbers = range(1, max(self._counts) + 1)
        if len(set(self._counts)) > 1:
            self.remarks = [
                f"the centers files have {self._counts} frames; those that end early are taken to "
                "see nothing"
            ]

    def frames(self, wanted: Wanted) -> Iterator[Rows]:
        for number in filter(wanted, self.numbers):
            yield join_rows(
                number,
                [self._rows(label, number) for label in self.rig if number <= self._counts[label]],
            )

    def _rows(self, label: int, number: int) -> Rows:
        """One camera's rays in one frame."""
        with _open_centers(path := self._paths[label]) as file:
            axes = [file[f"CC/{name}"] for name in "XY"]
            if axes[0].dtype.kind == "O":
                axes = [file[each[np.unravel_index(number - 1, each.shape)]] for each in axes]
            pixels = np.column_stack(
                [[] if each.attrs.get("MATLAB_empty") else each[()].ravel() for each in axes]
            ).astype(float)
        rows = Detections(pixels, None, lambda row: f"{path}, frame {number}").rows(
            number, label, self.cameras[label]
        )
        kept = np.flatnonzero(~np.isnan(rows.directions[:, 0]))
        return replace(
            rows,
            origins=rows.origins[kept],
            directions=rows.directions[kept],
            cameras=rows.cameras[kept],
            ids=np.arange(1, len(kept) + 1),
        )


@dataclass
class Ptv4d(Experiment):
    """A folder with ``calib.mat``."""

    def detections(self) -> Recording:
        paths = Folder(self.root).current(r"centers_cam\d+\.mat")
        return Centers(paths, self.cameras) if paths else super().detections()
