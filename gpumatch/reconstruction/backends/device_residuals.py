"""Runs the reconstruction's kernels on a device. The images and the particles stay there."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...checks import Array
from ...devices.arguments import ABSENT, KEPT_STRUCTS, Buffer, Double, Packed
from ...devices.device import Device
from ...devices.resident import buffer_on
from ...matching.frame import RayArrays
from ...vectors import sample_step
from ..images.preprocessing import Preprocessed
from ..optics.otf import Otf
from ..optics.ray_table import RayTable
from ..optics.rig import Projection
from ..units import CACHE_CELLS, STRIP
from .device_peaks import PeakFinder
from .residuals import (
    PARTICLE,
    SENSOR,
    SPOT,
    STREAK_SUMS,
    VIEW,
    ImageLayout,
    NewParticles,
    Peaks,
    ShakeSettings,
)

PARTICLE_WORDS = PARTICLE.itemsize // 4
VIEW_WORDS = VIEW.itemsize // 4
SPOT_WORDS = SPOT.itemsize // 4
SENSOR_WORDS = SENSOR.itemsize // 4
PLACE_MOMENTS = 3
SHAPE_MOMENTS = 6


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
    """The ``ShakeSettings``."""


class Birth(Packed):
    def __new__(cls, new_particles: NewParticles) -> "Birth":
        return cls.of(
            centre=new_particles.centre.tolist(),
            unit=new_particles.unit,
            share=new_particles.share,
            iteration=new_particles.iteration,
        )


class Batch(Packed):
    """Every so many of the particles."""


@lru_cache(KEPT_STRUCTS)
def _shake(settings: ShakeSettings) -> Shake:
    return Shake.of(**vars(settings))


@lru_cache(KEPT_STRUCTS)
def _batch(first: int, step: int, count: int, cameras: int) -> Batch:
    return Batch.of(first=first, step=step, count=count, cameras=cameras)


class DeviceResiduals:
    """The ``Residuals`` of the back ends that run kernels."""

    def __init__(self, device: Device, images: Sequence[Preprocessed]) -> None:
        layout = self.layout = ImageLayout(images)
        self._device = device
        self._cameras = layout.cameras
        self._rows = 0  # of the particles' buffers that are in use
        # After ``tidy``, how many of those are left, until the host has had a reason to wait.
        self._kept: Buffer | None = None
        self._sensors = device.upload(layout.sensors.view(np.int32))
        each_sensor = self._sensors.split(*[SENSOR_WORDS] * layout.cameras)
        self._images = device.buffer("residual images", "int32", layout.pixels)
        self._particles, self._views = self._allocate(0)
        self._peaks = PeakFinder(device, layout, self._sensors, self._images)
        for camera, image in enumerate(images):
            device.launch(
                "load_image",
                layout.threads(camera),
                grey=device.upload(image.grey.view(np.int32)),
                background=device.upload(image.levels),
                gain=Double(image.scale),
                camera=each_sensor[camera],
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
            batch=_batch(first, step, count, self._cameras),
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
        horizons = projection.horizons
        self._horizons = self._device.upload(horizons.table()) if horizons else ABSENT
        if not self.count:
            return
        changes = self._changes(self.count)
        self._device.launch(
            "reshape_spots",
            self._particle_threads(self.count),
            particles=self._particles,
            views=self._views,
            count=self.count,
            cameras=self._cameras,
            space=self._space,
            sensors=self._sensors,
            maps=self._maps,
            otf=self._otf,
            images=self._images,
            **changes,
        )
        self._draw(self._views, 0, 1, changes)

    @property
    def count(self) -> int:
        if self._kept is not None:
            self._shorten(self._device.read(self._kept))
        return self._rows

    def _shorten(self, kept: Array) -> None:
        """To the particles that ``tidy`` has kept, which come first."""
        self._kept = None
        self._rows = int(kept[0])
        self._particles = self._particles.part(0, PARTICLE_WORDS * self._rows)
        self._views = self._views.part(0, VIEW_WORDS * self._cameras * self._rows)

    def peaks(self, thresholds: Array) -> Peaks:
        peaks, kept = self._peaks.find(thresholds, [] if self._kept is None else [self._kept])
        if kept:
            self._shorten(*kept)
        return peaks

    def rays(self, peaks: Peaks, table: RayTable) -> RayArrays:
        return self._peaks.rays(peaks, table)

    def add_matches(self, new_particles: NewParticles) -> None:
        device = self._device
        matches = new_particles.matches
        count = len(matches)
        if not count:
            return
        given = device.buffer("new particles", "int32", PARTICLE_WORDS * count)
        device.launch(
            "start_particles",
            count,
            rays=buffer_on(device, new_particles.frame.table),
            rows=device.upload(matches.rows),
            fits=device.upload(matches.fits),
            count=count,
            cameras=new_particles.frame.cameras,
            birth=Birth(new_particles),
            particles=given,
        )
        self._add(given, ABSENT, new_particles.streaks)

    def add_tracked(self, particles: Array, intensities: Array, streaks: Array | None) -> None:
        if len(particles):
            upload = self._device.upload
            self._add(upload(particles.view(np.int32)), upload(intensities), streaks)

    def _add(self, given: Buffer, intensities: int, streaks: Array | None) -> None:
        device = self._device
        before = self.count
        count = given.length // PARTICLE_WORDS
        all_particles, all_views = self._allocate(before + count)
        if before:
            device.copy(self._particles, all_particles)
            device.copy(self._views, all_views)
        self._particles = all_particles
        self._views = all_views
        self._rows = before + count
        width = VIEW_WORDS * self._cameras
        new_particles = all_particles.part(PARTICLE_WORDS * before, PARTICLE_WORDS * count)
        new_views = all_views.part(width * before, width * count)
        items = self._by_place(given, CACHE_CELLS)
        changes = self._changes(count)
        device.launch(
            "place_particles",
            self._particle_threads(count),
            given=given,
            intensities=intensities,
            streaks=ABSENT if streaks is None else device.upload(streaks),
            items=items,
            count=count,
            cameras=self._cameras,
            space=self._space,
            sensors=self._sensors,
            maps=self._maps,
            otf=self._otf,
            images=self._images,
            particles=new_particles,
            views=new_views,
            **changes,
        )
        self._draw(new_views, 0, 1, changes)

    def shake(self, settings: ShakeSettings, batches: int) -> None:
        device = self._device
        for first in range(min(batches, self.count)):
            count = len(range(first, self.count, batches))
            batch = _batch(first, batches, count, self._cameras)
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
                shake=_shake(settings),
                moments=moments,
                roster=roster,
                roster_size=roster_size,
                sensors=self._sensors,
                maps=self._maps,
                horizons=self._horizons,
                images=self._images,
                **changes,
            )
            self._draw(self._views, first, batches, changes)

    def shake_streaks(self, batches: int) -> None:
        device = self._device
        for first in range(min(batches, self.count)):
            count = len(range(first, self.count, batches))
            batch = _batch(first, batches, count, self._cameras)
            sums = device.zeros("moments", "int32", STREAK_SUMS * self._cameras * count)
            changes = self._changes(count)
            device.launch(
                "measure_streaks",
                STRIP * count,
                views=self._views,
                batch=batch,
                sensors=self._sensors,
                images=self._images,
                sums=sums,
            )
            device.launch(
                "shake_streaks",
                self._particle_threads(count),
                particles=self._particles,
                views=self._views,
                batch=batch,
                space=self._space,
                sums=sums,
                sensors=self._sensors,
                maps=self._maps,
                otf=self._otf,
                images=self._images,
                **changes,
            )
            self._draw(self._views, first, batches, changes)

    def tidy(self, cells: float, reach: float, pixels: float) -> None:
        device = self._device
        count = self.count
        if not count:
            return
        items = self._by_place(self._particles, cells)
        self._kept = device.allocate("int64", 1)
        device.launch("count_kept", 1, items=items, count=count, kept=self._kept)
        self._particles, self._views = self._take(items, count)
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

    def _by_place(self, particles: Buffer, cells: float) -> Buffer:
        """The particles' items, sorted by place. Those of dropped ones come last."""
        device = self._device
        count = particles.length // PARTICLE_WORDS
        items = device.buffer("items", "uint64", count)
        device.launch(
            "code_particles",
            count,
            particles=particles,
            count=count,
            cells=Double(cells),
            items=items,
        )
        return device.sort(items, 32, 63)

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

    def _records(self, particles: Array, views: Array) -> tuple[Array, Array]:
        return particles.view(PARTICLE), views.view(VIEW).reshape(-1, self._cameras)

    def particles(self) -> tuple[Array, Array]:
        kept = [] if self._kept is None else [self._kept]
        records = self._device.collect_together(self._particles, self._views, *kept)
        if kept:
            self._shorten(records.pop())
        particles, views = self._records(*records)
        return particles[: self._rows], views[: self._rows]

    def sample(self, most: int) -> tuple[Array, Array, Array]:
        device = self._device
        count = min(most, self._rows)
        kept = device.upload(np.array([self._rows])) if self._kept is None else self._kept
        items = device.buffer("items", "uint64", most)
        device.launch("choose_sample", most, kept=kept, most=most, items=items)
        particles, views = self._take(items, count)
        moments = device.allocate("int32", SHAPE_MOMENTS * self._cameras * count)
        device.clear(moments)
        device.launch(
            "measure_shapes",
            STRIP * count,
            views=views,
            batch=_batch(0, 1, count, self._cameras),
            sensors=self._sensors,
            images=self._images,
            moments=moments,
        )
        *records, sums, length = device.collect_together(particles, views, moments, kept)
        self._shorten(length)
        chosen = len(range(0, self._rows, sample_step(self._rows, most)))
        found, seen = self._records(*records)
        return (
            found[:chosen],
            seen[:chosen],
            sums.reshape(count, self._cameras, SHAPE_MOMENTS)[:chosen],
        )

    def residual(self) -> Array:
        return self._device.read(self._images)
