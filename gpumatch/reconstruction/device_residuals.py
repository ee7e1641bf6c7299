"""Runs the reconstruction's kernels on a device. The images and the particles stay there."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from ..checks import Array
from ..devices.arguments import Buffer, Double, Packed
from ..devices.device import Device
from .preprocessing import Preprocessed
from .residuals import PARTICLE, ImageLayout, Projection, ShakeSettings
from .units import SEGMENT

RECORD = 8
SPOT = 6  # words
WORK = 8  # a particle or a segment is worth so many simple items, in sharing a kernel among threads


class Spots(Packed):
    def __new__(cls, of: ImageLayout) -> "Spots":
        return cls.of(cameras=of.cameras, margin=of.margin, side=of.side, taps=of.taps)


class Space(Packed):
    def __new__(cls, of: Projection) -> "Space":
        return cls.of(degree=of.degree, map_size=of.maps.shape[1], half=of.half.tolist())


class Rules(Packed):
    def __new__(cls, of: ShakeSettings) -> "Rules":
        return cls.of(**asdict(of))


class DeviceResiduals:
    def __init__(self, device: Device, images: Sequence[Preprocessed]) -> None:
        plan = ImageLayout(images)
        self._device = device
        self._plan = plan
        self._shape = Spots(plan)
        self._count = 0
        self._sensors = device.upload(plan.sensors)
        self._profiles = device.upload(plan.profiles)
        self._images = device.buffer("residual images", "int32", plan.pixels)
        self._particles, self._spots = self._allocate(0)
        self._maps: Buffer | None = None
        for camera, image in enumerate(images):
            device.launch(
                "load_image",
                image.grey.size // 16,
                grey=device.upload(image.grey),
                levels=device.upload(image.levels),
                nodes=image.levels.shape[1],
                gain=Double(image.scale),
                sensor=self._sensor(camera),
                margin=plan.margin,
                images=self._images,
            )

    def _sensor(self, camera: int) -> Buffer:
        return self._sensors.part(4 * camera, 4)

    def _allocate(self, count: int) -> tuple[Buffer, Buffer]:
        return self._device.allocate("int32", RECORD * count), self._device.allocate(
            "int32", SPOT * self._plan.cameras * count
        )

    def peaks(self, thresholds: Sequence[int]) -> list[Array]:
        device = self._device
        images = self._images
        margin = self._plan.margin
        segments = [
            -(-width // SEGMENT) * height for width, height in self._plan.sensors[:, 2:].tolist()
        ]
        counts = device.buffer("peaks per segment", "int32", sum(segments))
        for camera, own in enumerate(counts.split(*segments)):
            device.launch(
                "count_peaks",
                WORK * own.length,
                images=images,
                sensor=self._sensor(camera),
                margin=margin,
                segments=own.length,
                threshold=thresholds[camera],
                counts=own,
            )
        ends = device.scan("ends of peaks", counts).split(*segments)
        lasts = device.buffer("last peaks", "int32", len(segments))
        for camera, own in enumerate(ends):
            device.copy(own.part(own.length - 1, 1), lasts.part(camera, 1))
        bounds = device.read(lasts).tolist()
        peaks = device.buffer("peaks", "int32", 7 * bounds[-1])
        for camera, own in enumerate(counts.split(*segments)):
            device.launch(
                "list_peaks",
                WORK * own.length,
                images=images,
                sensor=self._sensor(camera),
                margin=margin,
                segments=own.length,
                threshold=thresholds[camera],
                counts=own,
                ends=ends[camera],
                peaks=peaks,
            )
        return np.split(device.read(peaks).reshape(-1, 7), bounds[:-1])

    def add(self, found: Array, iteration: int, projection: Projection) -> None:
        device = self._device
        before = self._count
        count = len(found)
        width = SPOT * self._plan.cameras
        self._maps = self._maps or device.upload(projection.maps)
        particles, spots = self._allocate(before + count)
        if before:
            device.copy(self._particles, particles)
            device.copy(self._spots, spots)
        self._particles = particles
        self._spots = spots
        self._count = before + count
        device.launch(
            "place_particles",
            WORK * count,
            found=device.upload(found),
            count=count,
            round=iteration,
            space=Space(projection),
            shape=self._shape,
            sensors=self._sensors,
            maps=self._maps,
            images=self._images,
            particles=particles.part(RECORD * before, RECORD * count),
            spots=spots.part(width * before, width * count),
        )
        self._draw()

    def _draw(self) -> None:
        self._device.launch(
            "draw_spots",
            self._work(),
            spots=self._spots,
            count=self._count,
            shape=self._shape,
            sensors=self._sensors,
            profiles=self._profiles,
            images=self._images,
        )

    def _work(self) -> int:
        """A card needs a thread a particle. For the CPU this says how much there is to share."""
        return self._count * (1 if self._device.width > 1 else WORK)

    def shake(self, rules: ShakeSettings, projection: Projection) -> None:
        assert self._maps is not None
        self._device.launch(
            "refine_particles",
            self._work(),
            particles=self._particles,
            spots=self._spots,
            count=self._count,
            space=Space(projection),
            shape=self._shape,
            rules=Rules(rules),
            sensors=self._sensors,
            maps=self._maps,
            profiles=self._profiles,
            images=self._images,
        )
        self._draw()

    def tidy(self, cells: float, reach: float, nearest: int) -> int:
        device = self._device
        count = self._count
        cameras = self._plan.cameras
        if not count:
            return 0
        items = device.buffer("items", "uint64", count)
        kept = device.buffer("starts", "int64", 1)
        device.launch(
            "code_particles",
            count,
            particles=self._particles,
            count=count,
            cells=Double(cells),
            items=items,
        )
        items = device.sort(items, 32, 63)
        device.launch("count_kept", 1, items=items, count=count, kept=kept)
        self._count = count = int(device.read(kept)[0])
        particles, spots = self._allocate(count)
        device.launch(
            "take_rows",
            count,
            rows=self._particles,
            width=RECORD,
            items=items,
            count=count,
            index_bits=32,
            taken=particles,
        )
        device.launch(
            "take_rows",
            count,
            rows=self._spots,
            width=SPOT * cameras,
            items=items,
            count=count,
            index_bits=32,
            taken=spots,
        )
        self._particles = particles
        self._spots = spots
        device.launch(
            "drop_twins",
            self._work(),
            particles=particles,
            spots=spots,
            items=items,
            count=count,
            cameras=cameras,
            cells=Double(cells),
            reach=Double(reach),
            nearest=nearest,
        )
        self._draw()
        return count

    def particles(self) -> tuple[Array, Array]:
        spots = self._device.read(self._spots).reshape(-1, self._plan.cameras, SPOT)
        return self._device.read(self._particles).view(PARTICLE), spots

    def residual(self) -> Array:
        return self._device.read(self._images)
