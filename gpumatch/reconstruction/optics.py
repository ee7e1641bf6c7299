"""Learns a camera's background, noise, spot width and gain from one image, however crowded."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..io.images import MOST_PIXELS
from .layout import SATURATED, TILE, TYPICAL_PEAK, Prepared

LOW = 0.1
LOWER = 0.02  # quantiles of a tile, which even a crowd leaves to the background
Z_LOW = 1.282
Z_LOWER = 2.054  # where those lie in a normal distribution
SURE = 7  # times the noise: a peak that is certainly a spot
NOISE_MARGIN = 4.5
FAINTEST = 0.1  # the threshold for peaks, over the noise and over the typical peak
WIDTHS = (0.4, 4.0)  # px
USUAL_WIDTH = 0.7
SPARSE = 0.003  # peaks per pixel


@dataclass(frozen=True, eq=False)
class Overrides:
    """One camera's. None is learnt."""

    background: Array | None = None  # a grey level, or an image
    noise: float | None = None
    spot: float | None = None
    gain: float | None = None  # the typical peak above the background
    threshold: float | None = None
    saturation: float | None = None
    mask: Array | None = None  # true where the image is to be used
    static: Array | None = None  # what stays the same through a recording, above the smooth background


def per_camera(count: int, **given: Any) -> list[Overrides]:
    """Each keyword is one value for all cameras, or a list with one for each."""
    columns = {}
    for name, value in given.items():
        listed = isinstance(value, list | tuple) or np.ndim(value) in (1, 3)
        if listed and len(value) != count:
            raise ValueError(f"{name} must be one value, or one for each of the {count} cameras, not {len(value)}")
        columns[name] = [_checked(name, each) for each in (value if listed else [value] * count)]
    return [Overrides(**dict(zip(columns, values))) for values in zip(*columns.values())]


def _checked(name: str, value: Any) -> Any:
    if value is None:
        return None
    if name in ("background", "mask", "static"):
        array = value if isinstance(value, np.ndarray) and value.dtype == bool else checks.host_array(name, value)
        if array.ndim not in ((0, 2) if name == "background" else (2,)) or not np.isfinite(array).all():
            raise ValueError(f"{name} must be a finite image{', or a number' * (name == 'background')}")
        return array != 0 if name == "mask" else array.astype(np.float32)
    number = checks.number(name, value, least=0 if name == "noise" else None, infinite=name == "saturation")
    if name == "spot" and not WIDTHS[0] <= number <= WIDTHS[1]:
        raise ValueError(f"spot is a standard deviation in pixels, from {WIDTHS[0]} to {WIDTHS[1]}, not {number:g}")
    return number


@dataclass(frozen=True, eq=False)
class Optics:
    image: Prepared
    noise: float
    widths: tuple[float, float]
    typical: float  # peak, in grey levels
    threshold: float

    @property
    def least_peak(self) -> int:
        """The threshold in the residual's units."""
        return max(1, min(round(self.threshold * self.image.gain), 10**7))


def as_grey(name: str, image: Any) -> Array:
    """Colours are averaged. Masked entries become NaN."""
    if isinstance(image, np.ma.MaskedArray):
        image = np.ma.filled(image.astype(np.float32), np.nan)
    array = checks.host_array(name, image)
    if array.ndim == 3 and array.shape[2] in (1, 3, 4):
        array = array[..., :3].mean(axis=2, dtype=np.float32)
    if array.ndim != 2 or min(array.shape) < 4:
        raise ValueError(f"{name} must be an image of rows and columns, at least 4 of each, not of shape {array.shape}")
    if array.size > MOST_PIXELS:
        raise ValueError(f"{name} has {array.size} pixels; the limit is {MOST_PIXELS}")
    return array


def learn_optics(name: str, image: Array, given: Overrides) -> Optics:
    for what in "background", "mask", "static":
        if np.ndim(extra := getattr(given, what)) == 2 and extra.shape != image.shape:
            raise ValueError(f"the {what} of {name} has the shape {extra.shape}, but the image has {image.shape}")
    with np.errstate(over="ignore"):
        grey = image.astype(np.float32, order="C")
    if image.dtype.kind == "f":
        grey[~(np.abs(grey) < 1e30)] = np.nan
    if given.mask is not None:
        grey[~given.mask] = np.nan
    saturation = given.saturation or _saturation(grey, image.dtype)
    saturated = np.flatnonzero(grey >= saturation) if saturation < math.inf else np.empty(0, int)
    for known in given.background, given.static:
        if known is not None:
            grey -= known

    levels, noise = _background(grey, image.dtype.kind != "f")
    if given.background is None and np.median(levels) > 5 * noise and np.count_nonzero(grey[::4, ::4] == 0) > 16:
        grey[grey == 0] = np.nan  # a mask that was painted into the image
        levels, noise = _background(grey, image.dtype.kind != "f")
    noise = noise if given.noise is None else given.noise
    levels = levels + Z_LOW * noise if given.background is None else 0 * levels
    crosses, searched = _sample_peaks(grey, levels, noise)
    clutter = _clutter(crosses[:, 0], SURE * noise, searched)
    if clutter and not given.threshold:
        grey[_glare(grey, levels, clutter)] = np.nan
        crosses, searched = _sample_peaks(grey, levels, noise)
        clutter = _clutter(crosses[:, 0], SURE * noise, searched)
    crosses = crosses[crosses[:, 0] >= clutter]
    typical = given.gain or _typical(crosses[:, 0]) or 30 * noise or 1.0
    widths = (
        (given.spot, given.spot) if given.spot else _widths(crosses, typical, saturation - float(np.median(levels)))
    )
    threshold = given.threshold or max(NOISE_MARGIN * noise, FAINTEST * typical, clutter)
    _mark_saturated(grey, saturated[~np.isnan(grey.reshape(-1)[saturated])], levels)
    prepared = Prepared(grey, _with_border(levels).astype(np.float32), TYPICAL_PEAK / typical)
    return Optics(prepared, noise, widths, typical, threshold)


def _saturation(grey: Array, dtype: np.dtype[Any]) -> float:
    """The highest grey level, if pixels pile up there."""
    top = float(np.fmax.reduce(grey, axis=None))
    if dtype.kind != "f" and top == np.iinfo(dtype).max:
        return top
    high = grey[grey >= 0.97 * top] if top > 0 else np.empty(0)
    piled = np.count_nonzero(high == top)
    return top if 4 <= piled < 0.2 * grey.size and piled > len(high) / 3 else math.inf


def tiles_of(image: Array) -> Array:
    """(rows, columns, TILE²). The last tiles are filled by reflection."""
    if any(side % TILE for side in image.shape):
        image = np.pad(image, [(0, -side % TILE) for side in image.shape], "symmetric")
    rows, columns = (side // TILE for side in image.shape)
    return image.reshape(rows, TILE, columns, TILE).swapaxes(1, 2).reshape(rows, columns, -1)


def _background(grey: Array, whole_numbers: bool) -> tuple[Array, float]:
    """The LOW quantile of each tile, smoothed, and the noise."""
    unsorted = tiles_of(grey)
    tiles = np.sort(unsorted, axis=2)  # NaN goes last
    counts = np.full(tiles.shape[:2], TILE * TILE)
    counts[np.isnan(tiles[..., -1])] = np.isfinite(tiles[np.isnan(tiles[..., -1])]).sum(axis=1)
    # Averaging a few neighbouring ranks gets past the steps of whole numbers.
    lower, low = (
        np.take_along_axis(tiles, (counts[..., None] * share * np.linspace(0.6, 1.4, 9)).astype(int), axis=2).mean(
            axis=2
        )
        for share in (LOWER, LOW)
    )
    usable = counts >= TILE * TILE // 4
    if not usable.any():
        return np.zeros(counts.shape), 0.0
    around = np.pad(np.where(usable, low, np.nan), 1, "edge")
    nine = np.sort(np.lib.stride_tricks.sliding_window_view(around, (3, 3)).reshape(*low.shape, 9), axis=2)
    smooth = np.take_along_axis(nine, (np.isfinite(nine).sum(axis=2, keepdims=True) - 1).clip(0) // 2, axis=2)[..., 0]
    smooth[np.isnan(smooth)] = np.median(low[usable])
    spreads = (low - lower)[usable] / (Z_LOWER - Z_LOW)
    noise = float(np.mean(np.sort(spreads)[: max(1, len(spreads) * 3 // 4)])) * 1.12  # crowded tiles spread wider
    return smooth, max(noise, _noise_above(unsorted, tiles), 0.3 * whole_numbers)


def _noise_above(tiles: Array, in_order: Array) -> float:
    """Noise that is skewed, or cut off at black, is wider above its median. It is known by being white."""
    tiles, in_order = (each.reshape(-1, TILE * TILE) for each in (tiles, in_order))
    spreads = in_order[:, -8] - in_order[:, 8]
    lively = np.flatnonzero((spreads > 0) & ~np.isnan(in_order[:, -1]))
    quiet = lively[spreads[lively].argsort(kind="stable")[: len(lively) // 3]]
    if not len(quiet):
        return 0
    quiet = quiet[:: len(quiet) // 200 + 1]
    offsets = (tiles[quiet] - tiles[quiet].mean(axis=1, keepdims=True)).astype(float)
    if (offsets[:, 1:] * offsets[:, :-1]).sum() > 0.2 * np.square(offsets).sum():
        return 0
    return float(
        (in_order[quiet, -9:-3].mean() - in_order[quiet, 120:136].mean()) / 2
    )  # the quantiles at 2 and 0 sigma


def _with_border(levels: Array) -> Array:
    return np.pad(levels, 1, "reflect", reflect_type="odd") if min(levels.shape) > 1 else np.pad(levels, 1, "edge")


def _sample_peaks(grey: Array, levels: Array, noise: float) -> tuple[Array, int]:
    """Some sure peaks, each with the pixels to its left and right, above and under it; and the pixels searched."""
    for step in max(1, grey.size // 400_000), 1:
        rows = np.arange(1, len(grey) - 1, step)
        floors = levels[rows // TILE].astype(np.float32).repeat(TILE, axis=1)[:, 1 : grey.shape[1] - 1]
        middle = grey[1:-1:step]
        high = (
            (middle[:, 1:-1] > floors + np.float32(SURE * noise))
            & (middle[:, 1:-1] > middle[:, 2:])
            & (middle[:, 1:-1] >= middle[:, :-2])
        )
        at, columns = np.nonzero(high)
        y = rows[at]
        x = columns + 1
        crosses = (
            np.column_stack([grey[y, x], grey[y, x - 1], grey[y, x + 1], grey[y - 1, x], grey[y + 1, x]])
            - floors[at, columns, None]
        )
        crosses = crosses[(crosses[:, 0] >= crosses[:, 3]) & (crosses[:, 0] > crosses[:, 4])].astype(float)
        if len(crosses) > 300 or step == 1:
            break
    return crosses, middle.size


def _clutter(peaks: Array, least: float, pixels: int) -> float:
    """Dust and blurred particles give ever more specks the fainter one looks, and drown the others in ghosts.

    Where the count follows such a power law, this is the level above which peaks are sparse. Elsewhere it is 0.
    """
    faint, middling, bright = (np.count_nonzero(peaks > factor * least) for factor in (1, 3, 9))
    if faint <= SPARSE * pixels or middling > 0.45 * faint or bright * faint < 0.5 * middling**2 or bright < 20:
        return 0
    return float(np.sort(peaks)[-int(SPARSE * pixels) - 1])


def _glare(grey: Array, levels: Array, clutter: float) -> Array:
    """In a sparse image, the tiles that are thick with peaks: walls that glitter."""
    from scipy import ndimage

    peaks = tiles_of(grey == ndimage.maximum_filter(np.nan_to_num(grey), 3)) & (
        tiles_of(grey) > levels[..., None] + clutter
    )
    counts = peaks.sum(axis=2)
    usual = SPARSE * TILE * TILE
    thick = (counts >= 4 * usual) & (ndimage.uniform_filter(counts.astype(float), 3) >= 2 * usual)
    return ndimage.binary_dilation(thick).repeat(TILE, axis=0).repeat(TILE, axis=1)[: len(grey), : grey.shape[1]]


def _typical(peaks: Array) -> float:
    """The median by light, so that many faint specks do not count. A few very bright ones are held down."""
    if not len(peaks):
        return 0
    peaks = np.sort(peaks)
    light = np.minimum(peaks, peaks[len(peaks) * 9 // 10]).cumsum()
    return float(peaks[light.searchsorted(light[-1] / 2)])


def _widths(crosses: Array, typical: float, saturation: float) -> tuple[float, float]:
    """Merged spots are wider, each by its own amount, so the single ones are where the widths crowd most."""
    clear = crosses[(crosses[:, 0] > 0.5 * typical) & (crosses > 0).all(axis=1)]
    clear = unsaturated if len(unsaturated := clear[clear[:, 0] < 0.95 * saturation]) >= 10 else clear
    if len(clear) < 3:
        return USUAL_WIDTH, USUAL_WIDTH
    logs = np.log(clear)
    widths = -0.5 * np.log(np.maximum(2 * logs[:, :1] - logs[:, [1, 3]] - logs[:, [2, 4]], 1e-3))
    centre = np.quantile(widths, 0.35, axis=0)
    for share in 0.6, 0.5, 0.4, 0.3, 0.3, 0.3:
        nearest = np.square(widths - centre).sum(axis=1).argsort()[: max(3, int(share * len(widths)))]
        centre = widths[nearest].mean(axis=0)
    across, down = np.exp(centre).clip(*WIDTHS).tolist()
    return across, down


def _mark_saturated(grey: Array, places: Array, levels: Array) -> None:
    """Set their lowest bits, and clear all others. Flat tops get a slight dome, so that they peak in the middle."""
    flat = grey.reshape(-1)
    height, width = grey.shape
    y, x = np.divmod(places, width)
    floors = levels[y // TILE, x // TILE]
    around = [
        (y + dy).clip(0, height - 1) * width + (x + dx).clip(0, width - 1)
        for dy in (-1, 0, 1)
        for dx in (-1, 0, 1)
        if dy or dx
    ]
    tops = flat[places].copy()
    for _ in range(3):
        flat[places] = tops + 0.05 * sum(np.nan_to_num(flat[each] - floors).clip(0) for each in around)
    bits = flat.view(np.int32)
    bits &= ~SATURATED
    bits[places] |= SATURATED
