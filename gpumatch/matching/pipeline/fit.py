"""Step 6 of both rules: fit the tuples, and keep those that are candidates."""

from ...devices.arguments import ABSENT, Buffer
from ...devices.device import Device
from ..search import Search
from .store import Kept, Store
from .structs import EVERYWHERE, FitLimits, Keys, Ownership


class Fitter:
    """Gathers the candidates of one search in ``found``."""

    def __init__(self, search: Search, device: Device, rays: Buffer, store: Store) -> None:
        self._rays = rays
        self._cameras = search.frame.cameras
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
        voxels: tuple[Buffer, Keys, Ownership] | None = None,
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
        ownership = EVERYWHERE
        if voxels:
            runs, keys, ownership = voxels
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

    def keep(self, device: Device, rows: Buffer, fits: Buffer, count: int) -> None:
        """Add the first ``count`` results of ``fit`` to ``found``."""
        if count:
            kept_rows = self._store.keep(device, rows.part(0, count * self._cameras))
            kept_fits = self._store.keep(device, fits.part(0, 4 * count))
            self.found.append((kept_rows, kept_fits))
