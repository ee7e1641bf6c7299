"""Plain detection: the peaks of each image, with no attempt to part spots that overlap."""

from collections.abc import Sequence

import numpy as np

from ..cameras.camera import Camera, model_of, rays_or_nan
from ..checks import Array
from ..devices.cpu import CpuDevice
from ..devices.resident import on_host
from ..rays import Rays, annotated
from .backends.device_residuals import DeviceResiduals
from .images.preprocessing import Preprocessed


def detect_peaks(images: Sequence[Preprocessed]) -> tuple[list[Array], list[Array]]:
    """Each image's (n, 2) places, counted from the centre of its first pixel, and peaks in grey
    levels.
    """
    residuals = DeviceResiduals(CpuDevice(), images)
    thresholds = np.concatenate([image.least_peaks for image in images])
    peaks = residuals.peaks(thresholds)
    all_places, all_heights, columns = on_host(peaks.places, peaks.heights, peaks.columns)
    pixel_rows = np.floor(all_places[:, 1] + 1 / 2)
    in_order = np.lexsort((all_places[:, 0], pixel_rows, columns))
    rows = np.split(in_order, peaks.counts.cumsum()[:-1])
    places = [all_places[camera_rows] for camera_rows in rows]
    heights = [all_heights[camera_rows] / image.scale for camera_rows, image in zip(rows, images)]
    return places, heights


def rays_of(
    cameras: Sequence[Camera],
    places: Sequence[Array],
    sizes: Sequence[Array],
    frame: int | None = None,
) -> Rays:
    """The rays through each image's (n, 2) places.

    Those without a ray, as outside a calibration, are left out.
    """
    views = []
    kept_sizes = []
    for camera, own_places, own_sizes in zip(cameras, places, sizes):
        origins, directions = rays_or_nan(camera, own_places + model_of(camera).first_pixel)
        lacking = np.isnan(directions[:, 0])
        kept = ~lacking if lacking.any() else slice(None)
        views.append((origins[kept], directions[kept]))
        kept_sizes.append(own_sizes[kept])
    rays = Rays.from_cameras(views, sizes=kept_sizes, frame=frame)
    return annotated(rays, facing=all(model_of(camera).facing for camera in cameras))
