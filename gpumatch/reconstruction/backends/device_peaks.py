"""Runs the kernels that find the peaks and their rays, both of which stay on the device."""

from collections.abc import Sequence

import numpy as np

from ...checks import Array
from ...devices.arguments import Buffer
from ...devices.device import Device
from ...devices.resident import OnDevice, buffer_on
from ...matching.frame import RayArrays
from ..optics.ray_table import RayTable
from .residuals import ImageLayout, Peaks

PEAK_WORDS = 6
PIXELS_PER_PEAK = 32  # that the list of peaks has room for at first; a crowded image has 25 or more


class PeakFinder:
    """Finds the peaks in a frame's ``images``, which lie as ``layout`` and ``sensors`` say."""

    def __init__(
        self, device: Device, layout: ImageLayout, sensors: Buffer, images: Buffer
    ) -> None:
        self._device = device
        self._layout = layout
        self._sensors = sensors
        self._images = images
        self._room = layout.pixels // PIXELS_PER_PEAK
        self._uploads: dict[str, tuple[Array, Buffer]] = {}

    def _upload_once(self, name: str, values: Array) -> Buffer:
        """Upload an array, and keep it for as long as its name has the same one."""
        if name not in self._uploads or self._uploads[name][0] is not values:
            self._uploads[name] = values, self._device.upload(values)
        return self._uploads[name][1]

    def find(self, thresholds: Array, also: Sequence[Buffer]) -> tuple[Peaks, list[Array]]:
        """Find the peaks that reach their tile's threshold.

        Its one wait ``also`` fetches some other buffers.
        """
        device = self._device
        cameras = self._layout.cameras
        lengths = device.counters("peaks", cameras)[0]
        listed = device.buffer("peaks", "int32", PEAK_WORDS * self._room)
        for camera in range(cameras):
            device.launch(
                "list_peaks",
                self._layout.threads(camera),
                images=self._images,
                sensors=self._sensors,
                camera=camera,
                thresholds=self._upload_once("thresholds", thresholds),
                capacity=self._room,
                counts=lengths,
                peaks=listed,
            )
        counts, *others = device.collect_together(lengths, *also)
        count = int(counts.sum())
        if count > self._room:
            self._room = count
            return self.find(thresholds, also)

        places = device.allocate("float64", 2 * count)
        heights = device.allocate("float64", count)
        columns = device.allocate("uint8", count)
        device.launch(
            "fit_peaks",
            count,
            peaks=listed,
            count=count,
            sensors=self._sensors,
            cameras=cameras,
            places=places,
            heights=heights,
            columns=columns,
        )
        peaks = Peaks(
            counts.astype(np.int64),
            OnDevice(device, places, (2,)),
            OnDevice(device, heights),
            OnDevice(device, columns),
        )
        return peaks, others

    def rays(self, peaks: Peaks, table: RayTable) -> RayArrays:
        """Trace the rays through the peaks."""
        device = self._device
        count = int(peaks.counts.sum())
        origins = device.allocate("float64", 3 * count)
        directions = device.allocate("float64", 3 * count)
        device.launch(
            "trace_peaks",
            count,
            places=buffer_on(device, peaks.places),
            columns=buffer_on(device, peaks.columns),
            count=count,
            nodes=self._upload_once("nodes", table.nodes),
            scales=self._upload_once("scales", table.scales),
            origins=origins,
            directions=directions,
        )
        return RayArrays(
            counts=peaks.counts,
            origins=OnDevice(device, origins, (3,)),
            directions=OnDevice(device, directions, (3,)),
            sizes=peaks.heights,
            columns=peaks.columns,
        )
