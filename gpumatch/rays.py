"""The input: one frame's rays."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .cameras import poses
from .cameras.camera import Camera, model_of
from .checks import LARGEST_ID, LARGEST_LENGTH, Array
from .errors import BadRay

MOST_CAMERAS = 32
MOST_RAYS = 2**26  # a ray's number and its camera share a 32-bit sort key


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Rays:
    """The rays of one frame, from all cameras, in any order. The arrays are read-only copies.

    Args:
        origins: (n, 3), any point on each ray.
        directions: (n, 3), of any length.
        cameras: (n,) integer labels.
        ids: (n,) non-negative integers, unique within a camera. By default each camera counts from
            0.
        sizes: (n,) of the particles' images. ``max_size_ratio`` needs them positive.
        frame: the frame's number, which its matches keep. By default 0, or its position in
            ``match_frames``.
        rig: the labels of all cameras, if some have no ray in this frame.

    In frames that ``read_rays`` gives, ``skipped`` counts the missing detections that were left
    out.
    """

    origins: Array
    directions: Array
    cameras: Array
    ids: Array
    sizes: Array | None
    frame: int | None
    rig: Array
    _columns: Array  # each ray's place in `rig`
    skipped: int = 0
    # Whether each ray is known to start at its camera, and to point into the scene.
    _facing: bool = False

    def __init__(
        self,
        origins: ArrayLike,
        directions: ArrayLike,
        cameras: ArrayLike,
        ids: ArrayLike | None = None,
        sizes: ArrayLike | None = None,
        *,
        frame: int | None = None,
        rig: ArrayLike | None = None,
    ) -> None:
        starts = _vectors("origins", origins)
        count = len(starts)
        headings = _vectors("directions", directions)
        if len(headings) != count:
            raise ValueError(f"directions has {len(headings)} rows, but origins has {count}")
        _check_geometry(starts, headings)
        labels = _integers("cameras", cameras, count)
        all_labels, columns = _rig(labels, rig)
        if ids is None:
            ids = count_per_camera(columns, range(len(all_labels)))
        else:
            ids = _ids(ids, labels, columns)
        fields = {
            "origins": starts,
            "directions": headings,
            "cameras": labels,
            "ids": ids,
            "sizes": None if sizes is None else _column("sizes", sizes, count).astype(np.float64),
            "frame": None if frame is None else checks.whole("frame", frame, -LARGEST_ID),
            "rig": all_labels,
            "_columns": columns,
        }
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    @classmethod
    def from_cameras(
        cls,
        cameras: Iterable[tuple[ArrayLike, ArrayLike]] | Mapping[int, tuple[ArrayLike, ArrayLike]],
        *,
        sizes: Sequence[ArrayLike] | None = None,
        frame: int | None = None,
    ) -> "Rays":
        """Join one ``(origins, directions)`` pair per camera. One origin may serve a whole camera.

        A list labels the cameras from 0; a dict gives the labels. ``sizes`` holds one array per
        camera.
        """
        pairs = dict(cameras) if isinstance(cameras, Mapping) else dict(enumerate(cameras))
        origins = [np.empty((0, 3))]
        directions = [np.empty((0, 3))]
        for label, pair in pairs.items():
            if len(pair) != 2:
                raise ValueError(
                    f"camera {label} must be a pair (origins, directions), not {len(pair)} items"
                )
            directions.append(_vectors(f"directions of camera {label}", pair[1]))
            starts = checks.host_array(f"origins of camera {label}", pair[0])
            if starts.shape in ((3,), (1, 3)):
                starts = np.broadcast_to(starts, directions[-1].shape)
            origins.append(_vectors(f"origins of camera {label}", starts))
            if len(origins[-1]) != len(directions[-1]):
                raise ValueError(
                    f"camera {label} has {len(starts)} origins but {len(directions[-1])} directions"
                )
        counts = [len(each) for each in directions[1:]]
        joined_sizes = None
        if sizes is not None:
            parts = [checks.host_array("sizes", each).ravel() for each in sizes]
            if [len(each) for each in parts] != counts:
                raise ValueError(f"sizes must hold one array per camera, of lengths {counts}")
            joined_sizes = np.concatenate([np.empty(0), *parts])
        rig = checks.host_array("camera labels", list(pairs))
        labels = np.repeat(rig, counts)
        return cls(
            np.vstack(origins),
            np.vstack(directions),
            labels,
            sizes=joined_sizes,
            frame=frame,
            rig=rig,
        )

    @classmethod
    def from_pinhole(
        cls,
        pixels: Sequence[ArrayLike],
        K: ArrayLike | Sequence[ArrayLike],
        R: Sequence[ArrayLike],
        t: Sequence[ArrayLike],
        *,
        sizes: Sequence[ArrayLike] | None = None,
        frame: int | None = None,
    ) -> "Rays":
        """Make rays from undistorted pixels, with OpenCV's model: ``pixel ~ K (R point + t)``.

        Each argument has one entry per camera: ``pixels`` (n, 2) as column and row, ``K`` (3, 3),
        ``R`` (3, 3) or a rotation vector, and ``t`` (3,). One ``K`` may serve all cameras.
        """
        views = poses.back_project(pixels, K, R, t)
        return annotated(cls.from_cameras(views, sizes=sizes, frame=frame), facing=True)

    @classmethod
    def from_pixels(
        cls,
        cameras: Sequence[Camera],
        pixels: Sequence[ArrayLike],
        sizes: Sequence[ArrayLike] | None = None,
        frame: int | None = None,
    ) -> "Rays":
        """Make rays from one (n, 2) array of pixels a camera, as column and row.

        Cameras get labels from 0.
        """
        cameras = as_cameras(cameras)
        views = []
        if len(pixels) != len(cameras):
            raise ValueError(
                f"pixels has {len(pixels)} entries, but there are {len(cameras)} cameras"
            )
        for label, (camera, seen) in enumerate(zip(cameras, pixels)):
            try:
                views.append(camera.rays(checks.rows_of(f"pixels[{label}]", seen, 2)))
            except BadRay as error:
                raise ValueError(f"pixels[{label}], {error}") from None
        rays = cls.from_cameras(views, sizes=sizes, frame=frame)
        return annotated(rays, facing=all(model_of(camera).facing for camera in cameras))

    def __len__(self) -> int:
        return len(self.cameras)

    def __repr__(self) -> str:
        return f"<Rays: {len(self)} from cameras {self.rig.tolist()}>"


def columns_of(rays: Rays) -> Array:
    """(n,) uint8: each ray's camera, as its place in ``rays.rig``."""
    return rays._columns


def rows_of_camera(rays: Rays, column: int) -> Array:
    """The rows of the camera at this place in ``rays.rig``."""
    return np.flatnonzero(rays._columns == column)


def rays_per_camera(rays: Rays) -> Array:
    """(cameras,): how many rays each has."""
    return np.bincount(rays._columns, minlength=len(rays.rig))


def start_at_cameras(rays: Rays) -> bool:
    """Whether each ray is known to start at its camera, and to point into the scene."""
    return rays._facing


def annotated(
    rays: Rays, *, frame: int | None = None, facing: bool | None = None, skipped: int | None = None
) -> Rays:
    """A copy that shares the arrays, and has these of its attributes replaced."""
    changed = copy.copy(rays)
    attributes = {"frame": frame, "_facing": facing, "skipped": skipped}
    vars(changed).update({name: value for name, value in attributes.items() if value is not None})
    return changed


def moved(rays: Rays, origins: Array, directions: Array) -> Rays:
    """Put a frame's rays on other lines, which must be sound."""
    changed = copy.copy(rays)
    origins.flags.writeable = directions.flags.writeable = False
    vars(changed).update(origins=origins, directions=directions)
    return changed


def subset(rays: Rays, rows: Array) -> Rays:
    """Some of the rows, with the whole rig."""
    part = copy.copy(rays)
    for name in "origins", "directions", "cameras", "ids", "sizes", "_columns":
        if (values := getattr(rays, name)) is not None:
            vars(part)[name] = values.take(rows, axis=0)
    return part


def as_cameras(given: Any) -> list[Camera]:
    """A checked list of cameras."""
    cameras = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [None]
    if not all(isinstance(each, Camera) for each in cameras):
        raise TypeError("cameras must be a list of gpumatch.Camera, such as read_cameras returns")
    if not 1 <= len(cameras) <= MOST_CAMERAS:
        raise ValueError(f"cameras must hold 1 to {MOST_CAMERAS} cameras, not {len(cameras)}")
    return cameras  # type: ignore[return-value]


def _vectors(name: str, value: Any) -> Array:
    """A float64 copy, (n, 3)."""
    array = checks.host_array(name, value)
    if array.shape == (0,):
        array = array.reshape(0, 3)
    if array.ndim != 2 or array.shape[1] != 3:
        raise ValueError(f"{name} must have shape (n, 3), not {array.shape}")
    if len(array) > MOST_RAYS:
        raise ValueError(f"{name} has {len(array)} rows; a frame holds at most {MOST_RAYS} rays")
    return np.array(array, dtype=np.float64, order="C")


def _require(good: Any, cause: str, values: Array) -> None:
    """Raise for the first row that is not ``good``. Its value fills the braces in ``cause``."""
    if not good.all():
        row = int(np.argmin(good))
        raise BadRay(row, cause.format(values[row].tolist()))


def _check_geometry(origins: Array, directions: Array) -> None:
    """Origins must be finite, and directions finite and not zero."""
    # The quick tests pass for nearly every frame. NaN fails them.
    if not (origins.min(initial=0) >= -LARGEST_LENGTH and origins.max(initial=0) <= LARGEST_LENGTH):
        good = (np.abs(origins) <= LARGEST_LENGTH).all(axis=1)
        _require(good, f"origins must be finite and below {LARGEST_LENGTH:g}, not {{}}", origins)
    squares = np.einsum("ij,ij->i", directions, directions)
    if not (squares.min(initial=1) > 0 and squares.max(initial=1) < np.inf):
        _require(
            np.isfinite(directions).all(axis=1), "directions must be finite, not {}", directions
        )
        _require(directions.any(axis=1), "direction is zero", directions)


def _column(name: str, value: Any, count: int) -> Array:
    """One value per ray."""
    array = checks.host_array(name, value)
    if array.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), one per ray, not {array.shape}")
    return array


def _integers(name: str, value: Any, count: int) -> Array:
    """One int64 per ray."""
    array = _column(name, value, count)
    if array.dtype.kind == "f":
        good = (np.rint(array) == array) & (np.abs(array.astype(np.float64)) <= LARGEST_ID)
        _require(good, f"{name} must be whole numbers, not {{}}", array)
    elif array.dtype == np.uint64:
        _require(array < 2**63, f"{name} must be below 2^63, not {{}}", array)
    return array.astype(np.int64)


def _rig(labels: Array, rig: Any) -> tuple[Array, Array]:
    """The sorted labels of all cameras, and each ray's place among them."""
    if rig is not None:
        given = checks.host_array("rig", rig)
        all_labels = np.unique(_integers("rig", given, given.size))
    elif len(labels) and labels.min() >= 0 and labels.max() < 1024:
        all_labels = np.flatnonzero(np.bincount(labels))
    else:
        all_labels = np.unique(labels)
    if len(all_labels) > MOST_CAMERAS:
        raise ValueError(
            f"cameras has {len(all_labels)} different labels; at most {MOST_CAMERAS} are supported"
        )
    # Each ray starts as unknown, and its camera's term brings it down to that column.
    unknown = 255
    columns = np.full(len(labels), unknown, np.uint8)
    for column, label in enumerate(all_labels):
        columns -= (labels == label).view(np.uint8) * np.uint8(unknown - column)
    _require(columns != unknown, f"camera {{}} is not in rig={all_labels.tolist()}", labels)
    return all_labels, columns


def count_per_camera(cameras: Array, labels: Iterable[int] | None = None) -> Array:
    """The default ids."""
    ids = np.empty(len(cameras), np.int64)
    for label in np.unique(cameras) if labels is None else labels:
        rows = np.flatnonzero(cameras == label)
        ids[rows] = np.arange(len(rows))
    return ids


def _ids(value: Any, labels: Array, columns: Array) -> Array:
    """The given ids as int64, if no camera has one twice."""
    ids = _integers("ids", value, len(labels))
    _require((ids >= 0) & (ids <= LARGEST_ID), "ray ids must be from 0 to 2^53 - 1, not {}", ids)
    keys = ids * MOST_CAMERAS + columns
    in_order = np.sort(keys)
    if (in_order[1:] == in_order[:-1]).any():
        first = np.zeros(len(ids), bool)
        first[np.unique(keys, return_index=True)[1]] = True
        row = int(np.argmin(first))
        raise BadRay(row, f"ids are repeated: camera {labels[row]} already has a ray {ids[row]}")
    return ids


def check_sizes(sizes: Array) -> None:
    """Sizes are only checked where a rule uses them."""
    good = (sizes > 0) & (sizes <= LARGEST_LENGTH)
    _require(good, "sizes must be positive and finite for max_size_ratio, not {}", sizes)
