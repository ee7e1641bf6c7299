"""The one-page report of a field: its middle planes, or its profiles if it is a line of cells."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array
from ..fields.files import StoredField
from .page import PAGE_INCHES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ARROWS = 18  # along a side of a plane
USUAL = 0.995  # the quantile that ends a colour scale, so that a few outliers do not


def draw_field(field: StoredField, name: str) -> "Figure":
    """A row for each plane, and a column for each quantity."""
    from matplotlib.figure import Figure

    long_axes = [axis for axis in range(3) if field.grid.shape[axis] > 1]
    planes = [pair for pair in ([0, 1], [0, 2], [1, 2]) if set(pair) <= set(long_axes)]
    width, height = PAGE_INCHES
    figure = Figure(figsize=(width, height / 2 * max(len(planes), 1)), layout="constrained")
    cells = " by ".join(map(str, field.grid.shape))
    figure.suptitle(f"{name}: {cells} cells", parse_math=False)
    rows = figure.subplots(max(len(planes), 1), 3, squeeze=False)
    quantities = _quantities(field.arrays)
    for pair, row in zip(planes, rows):
        _draw_plane(row, field, pair, quantities)
    if not planes:
        _draw_profiles(rows[0], field, [*long_axes, 0][0], quantities)
    return figure


def _quantities(arrays: dict[str, Array]) -> dict[str, Array]:
    speed = {"speed": np.linalg.norm(arrays["velocity"], axis=-1)}
    if "q" in arrays:
        return speed | {"vorticity": np.linalg.norm(arrays["vorticity"], axis=-1), "Q": arrays["q"]}
    energy = np.einsum("...ii", arrays["stresses"]) / 2
    return speed | {"turbulent kinetic energy": energy, "samples": arrays["counts"]}


def _label(field: StoredField, axis: int) -> str:
    return "xyz"[axis] + f" ({field.unit})" * bool(field.unit)


def _draw_plane(
    row: Any, field: StoredField, pair: list[int], quantities: dict[str, Array]
) -> None:
    across = 3 - sum(pair)
    middle = field.grid.shape[across] // 2
    first, second = (field.grid.axes[axis] for axis in pair)
    for axes, (title, values) in zip(row, quantities.items()):
        cut = values.take(middle, across).T
        known = np.abs(cut[np.isfinite(cut)])
        top = float(np.quantile(known, USUAL)) if known.any() else 1
        scale = {"cmap": "RdBu_r", "vmin": -top} if title == "Q" else {"vmin": 0}
        axes.figure.colorbar(axes.pcolormesh(first, second, cut, vmax=top, **scale), ax=axes)
        where = f"{'xyz'[across]} = {field.grid.axes[across][middle]:.3g}"
        axes.set(xlabel=_label(field, pair[0]), ylabel=_label(field, pair[1]))
        axes.set_title(f"{title} at {where}", size="medium")
    some = tuple(slice(None, None, -(-len(each) // ARROWS)) for each in (first, second))
    arrows = field.arrays["velocity"].take(middle, across)[some][..., pair].T
    if np.nan_to_num(arrows).any():
        row[0].quiver(first[some[0]], second[some[1]], *arrows, color="white", angles="xy")


def _draw_profiles(row: Any, field: StoredField, axis: int, quantities: dict[str, Array]) -> None:
    places = field.grid.axes[axis]
    velocity = field.arrays["velocity"].reshape(-1, 3)
    sigmas = field.arrays.get("velocity_sigmas", 0 * velocity).reshape(-1, 3)
    for name, values, errors in zip("uvw", velocity.T, np.nan_to_num(sigmas.T)):
        row[0].errorbar(places, values, errors, fmt=".-", label=name)
    row[0].legend()
    row[0].set(xlabel=_label(field, axis), ylabel="velocity")
    for axes, (title, values) in zip(row[1:], list(quantities.items())[1:]):
        axes.plot(places, values.ravel(), ".-")
        axes.set(xlabel=_label(field, axis), ylabel=title)
