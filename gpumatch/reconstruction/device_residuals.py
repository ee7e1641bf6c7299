"""Runs the reconstruction's kernels on a device. The images and the particles stay there."""

from collections.abc import Sequence

import numpy as np

from ..checks import Array
from ..devices.arguments import Buffer, Double, Packed
from ..devices.device import Device
from .otf import Otf
from .preprocessing import Preprocessed
from .residuals import PARTICLE, SENSOR, SPOT, VIEW, ImageLayout, Projection, ShakeSettings
from .units import SEGMENT, STRIP

PARTICLE_WORDS = PARTICLE.itemsize // 4
VIEW_WORDS = VIEW.itemsize // 4
SPOT_WORDS = SPOT.itemsize // 4
SENSOR_WORDS = SENSOR.itemsize // 4
PEAK_WORDS = 6
PLACE_MOMENTS = 3
SHAPE_MOMENTS = 6
PIXELS_PER_PEAK = 32  # that the list of peaks has room for at first; a crowded image has 25 or more


class Space(Packed):
    def __new__(cls, projection: Projection, otf: Otf) -> "Space":
        return cls.of(
            degree=projection.degree,
            map_size=projection.maps.shape[1],
            otf_degree=otf.degree,
            otf_size=otf.table().shape[1],
            half=projection.half.tolist(),
        )


class Shake(Packed):
    def __new__(cls, settings: ShakeSettings) -> "Shake":
        return cls.of(**vars(settings))


class Batch(Packed):
    def __new__(cls, first: int, step: int, count: int, cameras: int) -> "Batch":
        return cls.of(first=first, step=step, count=count, cameras=cameras)


class DeviceResiduals:
    """The ``Residuals`` of the back ends that run kernels."""

    def __init__(self, device: Device, images: Sequence[Preprocessed]) -> None:
        layout = self.layout = ImageLayout(images)
        self._device = device
        self._cameras = layout.cameras
        self._count = 0
        self._sensors = device.upload(layout.sensors.view(np.int32))
        self._each_sensor = self._sensors.split(*[SENSOR_WORDS] * layout.cameras)
        self._images = device.buffer("residual images", "int32", layout.pixels)
        self._particles, self._views = self._allocate(0)
        self._peak_room = layout.pixels // PIXELS_PER_PEAK
        # The threads of a launch that gives a team each segment of an image.
        self._image_threads = [image.grey.size * STRIP // SEGMENT for image in images]
        for camera, image in enumerate(images):
            device.launch(
                "load_image",
                self._image_threads[camera],
                grey=device.upload(image.grey.view(np.int32)),
                background=device.upload(image.levels),
                gain=Double(image.scale),
                camera=self._each_sensor[camera],
                images=self._images,
            )

    def _allocate(self, count: int) -> tuple[Buffer, Buffer]:
        particles = self._device.allocate("int32", PARTICLE_WORDS * count)
        views = self._device.allocate("int32", VIEW_WORDS * self._cameras * count)
        return particles, views

    def _changes(self, count: int) -> dict[str, Buffer]:
        """Where a kernel tells ``draw_spots`` what it has done to so many particles."""
        former = self._device.buffer("former spots", "int32", SPOT_WORDS * self._cameras * count)
        return {"former": former, "changed": self._device.buffer("changed", "int32", count)}

    def _draw(self, views: Buffer, first: int, step: int, changes: dict[str, Buffer]) -> None:
        count = changes["changed"].length
        self._device.launch(
            "draw_spots",
            STRIP * count,
            views=views,
            **changes,
            batch=Batch(first, step, count, self._cameras),
            sensors=self._sensors,
            images=self._images,
        )

    def _particle_threads(self, count: int) -> int:
        """A card needs a thread a particle. For the CPU this says how much there is to share."""
        return count * (1 if self._device.width > 1 else STRIP)

    def use(self, projection: Projection, otf: Otf) -> None:
        self._space = Space(projection, otf)
        self._maps = self._device.upload(projection.maps)
        self._otf = self._device.upload(otf.table())
        if not self._count:
            return
        changes = self._changes(self._count)
        self._device.launch(
            "reshape_spots",
            self._particle_threads(self._count),
            particles=self._particles,
            views=self._views,
            count=self._count,
            cameras=self._cameras,
            space=self._space,
            sensors=self._sensors,
            maps=self._maps,
            otf=self._otf,
            images=self._images,
            **changes,
        )
        self._draw(self._views, 0, 1, changes)

    def peaks(self, thresholds: Array) -> list[Array]:
        device = self._device
        uploaded = device.upload(thresholds)
        length = device.zeros("count of peaks", "uint64", 1)
        peaks = device.buffer("peaks", "int32", PEAK_WORDS * self._peak_room)
        for sensor, threads in zip(self._each_sensor, self._image_threads):
            device.launch(
                "list_peaks",
                threads,
                images=self._images,
                camera=sensor,
                thresholds=uploaded,
                capacity=self._peak_room,
                length=length,
                peaks=peaks,
            )
        count = int(device.read(length)[0])
        if count > self._peak_room:
            self._peak_room = count
            return self.peaks(thresholds)
        listed = device.read(peaks.part(0, PEAK_WORDS * count))
        return self.layout.peaks_by_camera(listed.reshape(-1, PEAK_WORDS))

    def add(self, particles: Array, intensities: Array) -> None:
        device = self._device
        before = self._count
        count = len(particles)
        if not count:
            return
        all_particles, all_views = self._allocate(before + count)
        if before:
            device.copy(self._particles, all_particles)
            device.copy(self._views, all_views)
        self._particles = all_particles
        self._views = all_views
        self._count = before + count
        width = VIEW_WORDS * self._cameras
        new_particles = all_particles.part(PARTICLE_WORDS * before, PARTICLE_WORDS * count)
        new_views = all_views.part(width * before, width * count)
        device.copy(device.upload(particles.view(np.int32)), new_particles)
        changes = self._changes(count)
        device.launch(
            "place_particles",
            self._particle_threads(count),
            particles=new_particles,
            intensities=device.upload(intensities),
            count=count,
            cameras=self._cameras,
            space=self._space,
            sensors=self._sensors,
            maps=self._maps,
            otf=self._otf,
            images=self._images,
            views=new_views,
            **changes,
        )
        self._draw(new_views, 0, 1, changes)

    def shake(self, settings: ShakeSettings, batches: int) -> None:
        device = self._device
        for first in range(min(batches, self._count)):
            count = len(range(first, self._count, batches))
            batch = Batch(first, batches, count, self._cameras)
            sums = PLACE_MOMENTS * self._cameras * count
            moments, roster_size = device.zeros("moments", "int32", sums + 1).split(sums, 1)
            roster = device.buffer("roster", "int32", count)
            changes = self._changes(count)
            device.launch(
                "measure_places",
                STRIP * count,
                particles=self._particles,
                views=self._views,
                batch=batch,
                wake=int(settings.wake),
                sensors=self._sensors,
                images=self._images,
                moments=moments,
                roster=roster,
                roster_size=roster_size,
                changed=changes["changed"],
            )
            device.launch(
                "shake_particles",
                self._particle_threads(count),
                particles=self._particles,
                views=self._views,
                batch=batch,
                space=self._space,
                shake=Shake(settings),
                moments=moments,
                roster=roster,
                roster_size=roster_size,
                sensors=self._sensors,
                maps=self._maps,
                images=self._images,
                **changes,
            )
            self._draw(self._views, first, batches, changes)

    def tidy(self, cells: float, reach: float, pixels: float) -> int:
        device = self._device
        if not self._count:
            return 0
        items = self._sort_by_place(cells)
        count = self._count
        changes = self._changes(count)
        device.launch(
            "find_duplicates",
            self._particle_threads(count),
            particles=self._particles,
            views=self._views,
            items=items,
            count=count,
            cameras=self._cameras,
            cells=Double(cells),
            reach=Double(reach),
            pixels=Double(pixels),
            is_duplicate=changes["changed"],
        )
        device.launch(
            "drop_particles",
            count,
            chosen=changes["changed"],
            count=count,
            cameras=self._cameras,
            particles=self._particles,
            views=self._views,
            former=changes["former"],
        )
        self._draw(self._views, 0, 1, changes)
        return count

    def _sort_by_place(self, cells: float) -> Buffer:
        """Keeps the particles that are not dropped, and returns their sorted items."""
        device = self._device
        items = device.buffer("items", "uint64", self._count)
        kept = device.buffer("starts", "int64", 1)
        device.launch(
            "code_particles",
            self._count,
            particles=self._particles,
            count=self._count,
            cells=Double(cells),
            items=items,
        )
        items = device.sort(items, 32, 63)
        device.launch("count_kept", 1, items=items, count=self._count, kept=kept)
        self._count = int(device.read(kept)[0])
        self._particles, self._views = self._take(items, self._count)
        return items

    def _take(self, items: Buffer, count: int) -> tuple[Buffer, Buffer]:
        """The particles and the views whose indices are the items' lower halves."""
        taken = self._allocate(count)
        widths = PARTICLE_WORDS, VIEW_WORDS * self._cameras
        for rows, width, to in zip((self._particles, self._views), widths, taken):
            self._device.launch(
                "take_rows",
                STRIP * count,
                rows=rows,
                width=width,
                items=items,
                count=count,
                index_bits=32,
                taken=to,
            )
        return taken

    def _read(self, particles: Buffer, views: Buffer) -> tuple[Array, Array]:
        read = self._device.read
        return read(particles).view(PARTICLE), read(views).view(VIEW).reshape(-1, self._cameras)

    def particles(self) -> tuple[Array, Array]:
        return self._read(self._particles, self._views)

    def sample(self, step: int) -> tuple[Array, Array, Array]:
        device = self._device
        chosen = np.arange(0, self._count, step, dtype=np.uint64)
        count = len(chosen)
        particles, views = self._take(device.upload(chosen), count)
        moments = device.zeros("moments", "int32", SHAPE_MOMENTS * self._cameras * count)
        device.launch(
            "measure_shapes",
            STRIP * count,
            views=views,
            batch=Batch(0, 1, count, self._cameras),
            sensors=self._sensors,
            images=self._images,
            moments=moments,
        )
        shape = count, self._cameras, SHAPE_MOMENTS
        return *self._read(particles, views), device.read(moments).reshape(shape)

    def residual(self) -> Array:
        return self._device.read(self._images)
