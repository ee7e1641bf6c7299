"""Step 6 of both rules: fit the tuples, and keep those that are candidates."""

from ...devices.arguments import ABSENT, Buffer
from ...devices.device import Device
from ..search import Search
from .culling import SlabRays
from .store import Kept, Store
from .structs import EVERYWHERE, SPARE, FitLimits, Keys, Ownership


class Fitter:
    """Gathers the candidates of one search in ``found``."""

    def __init__(self, search: Search, device: Device, rays: Buffer, store: Store) -> None:
        self._rays = rays
        self._cameras = search.frame.cameras
        self._size = search.size
        self._store = store
        self._limits = FitLimits(search.settings.limits)
        self._tolerances_squared = device.upload(search.frame.tolerances**2)
        self._weights = device.upload(search.frame.weights)
        self.found: list[tuple[Kept, Kept]] = []  # rows and fits

    def fit(
        self,
        device: Device,
        rows: Buffer,
        count: Buffer,
        length: Buffer,
        ownership: Ownership = EVERYWHERE,
        voxels: tuple[Buffer, Keys] | None = None,
    ) -> tuple[Buffer, Buffer]:
        """Queue the fit of ``count`` rows.

        ``voxels`` tells which run found each, if only its own voxel may keep it.
        """
        capacity = rows.length // self._cameras
        cameras = self._cameras
        kept_rows = device.buffer("kept", "int32", rows.length)
        kept_fits = device.buffer("fits", "float64", 4 * capacity)
        runs: int = ABSENT
        mask = 0
        if voxels:
            runs, keys = voxels
            mask = keys.runs // cameras - 1
        device.launch(
            "fit_tuples",
            capacity,
            rays=self._rays,
            rows=rows,
            count=count,
            cameras=cameras,
            limits=self._limits,
            tolerances_squared=self._tolerances_squared,
            weights=self._weights,
            runs=runs,
            voxel_mask=mask,
            ownership=ownership,
            kept_rows=kept_rows,
            kept_fits=kept_fits,
            capacity=capacity,
            length=length,
        )
        return kept_rows, kept_fits

    def lasting(
        self, device: Device, rows: Buffer, fits: Buffer, count: int
    ) -> list[tuple[Kept, Kept]]:
        """Copies of the first ``count`` results of ``fit``, for ``found``."""
        if not count:
            return []
        kept_rows = self._store.keep(device, rows.part(0, count * self._cameras))
        return [(kept_rows, self._store.keep(device, fits.part(0, 4 * count)))]

    def fit_places(
        self,
        device: Device,
        tuples: Buffer,
        table: SlabRays,
        keys: Keys,
        lengths: list[Buffer],
        ownership: Ownership,
        last_runs: Buffer | None = None,
    ) -> tuple[Buffer, Buffer]:
        """Fit the tuples at a list of places in a slab's table.

        The last two ``lengths`` are the list's and the candidates'.
        """
        size = self._size
        capacity = tuples.length // size - SPARE
        rows = device.buffer("rows", "int32", keys.cameras * capacity)
        device.begin("fit")
        device.launch(
            "name_tuples",
            capacity,
            tuples=tuples,
            length=lengths[-2],
            capacity=capacity,
            size=size,
            ids=table.ids,
            keys=keys,
            rows=rows,
        )
        voxels = None if last_runs is None else (last_runs, keys)
        return self.fit(device, rows, lengths[-2], lengths[-1], ownership, voxels)
