"""Plain detection: the peaks of each image, with no attempt to part spots that overlap."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from ..cameras.camera import Camera
from ..checks import Array
from ..engine.devices.cpu import CpuDevice
from .canvas import DeviceCanvas
from .layout import Layout
from .optics import Optics, Overrides, as_grey, learn_optics
from .rig import place_peaks

MOST_IN_ALL = 2**30  # pixels of one frame


def check_size(name: object, shape: tuple[int, ...], camera: Camera) -> None:
    if camera.size and shape[1::-1] != camera.size:
        columns, rows = camera.size
        raise ValueError(
            f"{name} is {shape[1]} by {shape[0]} pixels, "
            f"but {camera.name or 'its camera'} was calibrated for {columns} by {rows}"
        )


def optics_of(
    images: Sequence[ArrayLike], cameras: Sequence[Camera], overrides: Sequence[Overrides], threads: int = 1
) -> list[Optics]:
    if not hasattr(images, "__len__") or isinstance(images, str) or len(images) != len(cameras):
        raise ValueError(f"images must hold one array for each of the {len(cameras)} cameras")
    names = [f"images[{label}]" for label in range(len(cameras))]
    greys = list(map(as_grey, names, images))
    for name, grey, camera in zip(names, greys, cameras):
        check_size(name, grey.shape, camera)
    if sum(grey.size for grey in greys) > MOST_IN_ALL:
        raise ValueError(f"a frame's images may have {MOST_IN_ALL} pixels in all")
    with ThreadPoolExecutor(min(threads, len(greys))) as pool:
        return list(pool.map(learn_optics, names, greys, overrides))


def layout_of(optics: Sequence[Optics]) -> Layout:
    return Layout([each.image.grey.shape for each in optics], np.array([each.widths for each in optics]))


def find_spots(optics: Sequence[Optics]) -> tuple[list[Array], list[Array]]:
    """Each image's places, counted from the centre of its first pixel, and peaks in grey levels."""
    canvas = DeviceCanvas(CpuDevice(), layout_of(optics), [each.image for each in optics])
    found = list(map(place_peaks, canvas.peaks([each.least_peak for each in optics])))
    return [places for places, _ in found], [peaks / each.image.gain for (_, peaks), each in zip(found, optics)]
