"""Image preprocessing: learns a camera's background, noise and spots from one image, however
crowded.
"""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...advice import INVERT, Message
from ...cameras.camera import Camera
from ...checks import MOST_PIXELS, Array
from ..units import LARGEST_PEAK, SATURATED, TILE, TYPICAL_PEAK
from .background import BACKGROUND, Ground, flatten, measure_ground, with_border
from .blobs import BLOB, Blobs, find_blobs
from .bodies import Middles, bubbles_in, find_bodies, remove_bodies
from .faint_spots import (
    FAINT,
    best_filter,
    common_filter,
    filtered,
    offset_and_noise,
    white_noise_gain,
)
from .look import Look, checksum_of, look_of
from .options import OpticsOptions
from .polarity import has_dark_particles, white_level
from .spots import clutter_level, glare, mend_hot_pixels, spot_widths, sure_crosses, typical_peak

NO_BUBBLES = np.empty((0, 3))
MOST_IN_ALL = 2**30  # pixels of one frame


@dataclass(frozen=True)
class PreprocessingParameters:
    """How the threshold for peaks is set, and which pixels tell nothing."""

    noise_margin: float = 4.5  # times the noise; a megapixel then has a few false peaks
    faintest: float = 0.1  # of the typical peak; a spot's misfit leaves about as much
    peak_without_spots: float = 30  # times the noise, as the typical one of an empty image
    largest_grey: float = 1e30  # beyond this, float32 would overflow in the kernels
    painted_contrast: float = 5  # times the noise; so far above black, a 0 is a painted mask
    painted_pixels: int = 16  # among every 16th, so that a few dead pixels are no mask
    near_top: float = 0.97  # of the highest grey level
    fewest_piled: int = 4  # pixels at the highest level, which must be a third of those near it
    most_piled: float = 0.2  # of the image; more would be a flat background
    flicker_pixels: int = 2000  # the brightest of a reflection, which tell the pulse's light
    faintest_blob: float = 3  # px of diameter, as the threshold of their spots
    dome: float = 0.05  # of its neighbours' light, which a saturated pixel gains
    dome_passes: int = 3  # reach the middle of a flat top that is 7 px wide


PREPROCESSING = PreprocessingParameters()


@dataclass(frozen=True, eq=False)
class Preprocessed:
    """An image that is ready for the kernels, and what has been learnt of it."""

    grey: Array  # float32; NaN where it is masked, and its lowest bit is set where it is saturated
    levels: Array  # the background at the middle of each tile, and of one more all round
    noise: float
    widths: tuple[float, float]  # of a spot, along u and v
    typical: float  # peak, in grey levels
    thresholds: Array  # the least peak in each tile, as the noise may be higher in some
    is_inverted: bool
    has_fixed_spot: bool
    has_dark_particles: bool = False  # as the image is being used
    glow: Array | None = None  # a steep background, which has been taken off ``grey``
    blobs: Blobs | None = None  # large particles, for which ``grey`` holds spots
    look: Look | None = None  # of an image that has needed no repair, so others may follow it
    filter_width: float = 0  # of the matched filter that ``grey`` has been through
    bubbles: Array = field(default_factory=lambda: NO_BUBBLES)  # (n, 3) u, v and diameter

    @property
    def threshold(self) -> float:
        """The threshold in the quietest tiles."""
        return float(self.thresholds.min())

    @property
    def scale(self) -> float:
        """The factor from grey levels to the residual images' units."""
        return TYPICAL_PEAK / self.typical

    @property
    def is_masked(self) -> bool:
        """Whether any pixel is ignored."""
        return bool(np.isnan(self.grey.min()))

    @property
    def least_peak(self) -> int:
        """The threshold in the residual images' units."""
        return max(1, min(round(self.threshold * self.scale), LARGEST_PEAK))

    @property
    def least_peaks(self) -> Array:
        """Each tile's threshold in the residual images' units, as int32."""
        return np.rint(self.thresholds * self.scale).clip(1, LARGEST_PEAK).astype(np.int32).ravel()


def preprocess_frame(
    images: Sequence[ArrayLike],
    cameras: Sequence[Camera],
    options: Sequence[OpticsOptions],
    threads: int = 1,
    earlier: Sequence[Preprocessed] | None = None,
) -> list[Preprocessed]:
    """Check and preprocess one image a camera, perhaps with what an ``earlier`` frame has shown."""
    greys = checked_images(images, cameras)
    names = [f"images[{label}]" for label in range(len(cameras))]
    with ThreadPoolExecutor(min(threads, len(greys))) as pool:
        done = list(pool.map(preprocess, names, greys, options, earlier or [None] * len(greys)))
        widths = [image.filter_width for image in done]
        if len(set(widths)) == 1 or options[0].filter_width is not None:
            return done
        options = [replace(each, filter_width=common_filter(widths)) for each in options]
        return list(pool.map(preprocess, names, greys, options))


def checked_images(images: Sequence[ArrayLike], cameras: Sequence[Camera]) -> list[Array]:
    """One array of grey levels a camera, or an error that says what is wrong with them."""
    if not hasattr(images, "__len__") or isinstance(images, str) or len(images) != len(cameras):
        raise ValueError(f"images must hold one array for each of the {len(cameras)} cameras")
    names = [f"images[{label}]" for label in range(len(cameras))]
    greys = list(map(_as_grey, names, images))
    for name, grey, camera in zip(names, greys, cameras):
        check_size(name, grey.shape, camera)
    if sum(grey.size for grey in greys) > MOST_IN_ALL:
        raise ValueError(f"a frame's images may have {MOST_IN_ALL} pixels in all")
    return greys


def inversion_warning(images: Sequence[Preprocessed]) -> str | None:
    """A warning if most images, as they are being used, show dark particles on a bright ground."""
    wrong = [image for image in images if image.has_dark_particles]
    if len(wrong) <= len(images) / 2:
        return None
    if wrong[0].is_inverted:
        return "the particles look bright on a dark ground, but the images are being inverted"
    return Message("the images look inverted: the particles are dark on a bright ground.", INVERT)


def check_size(name: object, shape: tuple[int, ...], camera: Camera) -> None:
    """An image must have the size that its camera was calibrated for, if that is known."""
    if camera.size and shape[1::-1] != camera.size:
        columns, rows = camera.size
        raise ValueError(
            f"{name} is {shape[1]} by {shape[0]} pixels, but {camera.name or 'its camera'} was "
            f"calibrated for {columns} by {rows}"
        )


def _as_grey(name: str, image: Any) -> Array:
    """Colours are averaged. Masked entries become NaN."""
    if isinstance(image, np.ma.MaskedArray):
        image = np.ma.filled(image.astype(np.float32), np.nan)
    array = checks.host_array(name, image)
    if array.ndim == 3 and array.shape[2] in (1, 3, 4):
        array = array[..., :3].mean(axis=2, dtype=np.float32)
    if array.ndim != 2 or min(array.shape) < 4:
        raise ValueError(
            f"{name} must be an image of rows and columns, at least 4 of each, not of shape "
            f"{array.shape}"
        )
    if array.size > MOST_PIXELS:
        raise ValueError(f"{name} has {array.size} pixels; the limit is {MOST_PIXELS}")
    return array


def preprocess(
    name: str, image: Array, given: OpticsOptions, earlier: Preprocessed | None = None
) -> Preprocessed:
    """Learn from an image of grey levels whatever is not ``given``."""
    grey = _masked(name, image, given)
    if given.invert:
        grey, given = _as_negative(grey, image.dtype, given)
    whole_numbers = image.dtype.kind != "f"
    saturation = _saturation(grey, image.dtype) if given.saturation is None else given.saturation
    saturated = np.flatnonzero(grey >= saturation) if saturation < math.inf else np.empty(0, int)
    if given.background is not None:
        grey -= given.background
    if given.static is not None:
        grey -= given.static * (pulse_strength(grey, given.static) if given.static_flickers else 1)
    look = look_of(grey)
    seeks_bodies = given.bodies_move or given.finds_bubbles
    if earlier and earlier.look and not seeks_bodies and look.is_like(earlier.look, earlier.noise):
        return _as_earlier(grey, saturated, earlier)
    if not given.spot and (blobs := find_blobs(grey)):
        return _of_blobs(blobs, grey, given)
    learnt = _of_spots(grey, given, whole_numbers, saturation, look)
    _mark_saturated(learnt.grey, _unmasked(learnt.grey, saturated), learnt.levels[1:-1, 1:-1])
    return learnt


def _as_earlier(grey: Array, saturated: Array, earlier: Preprocessed) -> Preprocessed:
    """An image that looks like an earlier one, with all that was learnt from that."""
    levels = earlier.levels[1:-1, 1:-1]
    if earlier.filter_width:
        grey = filtered(grey, levels, earlier.filter_width)
    _mark_saturated(grey, _unmasked(grey, saturated), levels)
    return replace(earlier, grey=grey)


def _of_spots(
    grey: Array, given: OpticsOptions, whole_numbers: bool, saturation: float, look: Look
) -> Preprocessed:
    """Learn the background, the noise and the spots of an image of tracers."""
    # 1. Take away what is no tracer.
    checksum = checksum_of(grey)
    bubbles, middles = _without_bodies(grey, given)
    levels, ground, glow = _background(grey, given, whole_numbers)
    if middles:
        levels[middles.tiles] = middles.level
        ground.noises[middles.tiles] = max(middles.noise, ground.noise)
    crosses, clutter = _crosses_above_clutter(grey, levels, ground, mask_glare=not given.threshold)
    is_untouched = checksum_of(grey) == checksum
    are_dark = has_dark_particles(grey)

    # 2. Bring out faint spots.
    if filter_width := 0 if clutter else _filter_width(grey, levels, ground, crosses, given):
        grey = filtered(grey, levels, filter_width)
        levels, ground = _filtered_ground(grey, levels, ground, filter_width)
        crosses, _ = sure_crosses(grey, levels, ground.noises)

    # 3. Measure the spots.
    without_spots = PREPROCESSING.peak_without_spots * ground.noise or 1
    typical = given.gain or typical_peak(crosses[:, 0]) or without_spots
    if given.spot:
        widths = (given.spot, given.spot)
    else:
        widths = spot_widths(crosses, typical, saturation - float(np.median(levels)))
    least = max(PREPROCESSING.faintest * typical, clutter)
    thresholds = (PREPROCESSING.noise_margin * ground.noises).clip(least)
    if given.threshold:
        thresholds[:] = given.threshold
    return Preprocessed(
        grey=grey,
        levels=with_border(levels).astype(np.float32),
        noise=ground.noise,
        widths=widths,
        typical=typical,
        thresholds=thresholds,
        is_inverted=bool(given.invert),
        has_fixed_spot=bool(given.spot),
        has_dark_particles=are_dark,
        glow=glow,
        look=look if is_untouched else None,
        filter_width=filter_width,
        bubbles=bubbles,
    )


def _without_bodies(grey: Array, given: OpticsOptions) -> tuple[Array, Middles | None]:
    """Remove the bodies, and return any bubbles among them that are asked for.

    A wide one may be a wall, and stays unless bodies are known to move.
    """
    widest = np.inf if given.bodies_move else BLOB.diameters[1]
    if given.bodies_move is False or (covered := find_bodies(grey, widest)) is None:
        return NO_BUBBLES, None
    bubbles = bubbles_in(grey, covered) if given.finds_bubbles else NO_BUBBLES
    return bubbles, remove_bodies(grey, covered)


def _filter_width(
    grey: Array, levels: Array, ground: Ground, crosses: Array, given: OpticsOptions
) -> float:
    """That of the matched filter. What users give is of their own pixels, and so rules it out."""
    if given.spot or given.threshold or given.gain or given.noise is not None or not ground.noise:
        return 0
    if given.filter_width is not None:
        return given.filter_width
    is_faint = typical_peak(crosses[:, 0]) < FAINT.faint * ground.noise
    return best_filter(grey, levels, ground.noise) if is_faint else 0


def _filtered_ground(
    grey: Array, levels: Array, ground: Ground, filter_width: float
) -> tuple[Array, Ground]:
    """The levels and the noise of an image that has been filtered."""
    offset, noise = offset_and_noise(grey, levels)
    share = max(noise / ground.noise, white_noise_gain(filter_width))
    return levels + offset, ground._replace(
        noise=share * ground.noise, noises=share * ground.noises
    )


def _unmasked(grey: Array, places: Array) -> Array:
    return places[~np.isnan(grey.reshape(-1)[places])]


def pulse_strength(grey: Array, static: Array) -> float:
    """How bright a reflection is in an image, over its light in ``static``."""
    lit = np.flatnonzero(static > 0)
    count = min(PREPROCESSING.flicker_pixels, len(lit))
    light = static.ravel()[lit]
    brightest = lit[light >= np.partition(light, -count)[-count]]
    y, x = np.divmod(brightest, grey.shape[1])
    ground = measure_ground(grey, whole_numbers=False)
    levels = (ground.low + BACKGROUND.z_low * ground.noises)[y // TILE, x // TILE]
    ratios = (grey[y, x] - levels) / static[y, x]
    ratios = ratios[np.isfinite(ratios)]
    return float(np.median(ratios)) if len(ratios) else 1


def _of_blobs(blobs: Blobs, grey: Array, given: OpticsOptions) -> Preprocessed:
    """An image of large particles, in which a grey level is a pixel of diameter."""
    spots = np.where(np.isnan(grey), grey, blobs.as_spots(grey.shape))
    levels = np.zeros([-(-side // TILE) for side in grey.shape], np.float32)
    _mark_saturated(spots, np.empty(0, int), levels)
    return Preprocessed(
        grey=spots,
        levels=with_border(levels),
        noise=0,
        widths=(blobs.width, blobs.width),
        typical=float(np.median(blobs.diameters)),
        thresholds=levels + PREPROCESSING.faintest_blob,
        is_inverted=bool(given.invert),
        has_fixed_spot=True,
        blobs=blobs,
    )


def _masked(name: str, image: Array, given: OpticsOptions) -> Array:
    """A float32 copy, with NaN for the pixels that are masked or hold no number."""
    for what in "background", "mask", "static":
        other = getattr(given, what)
        if np.ndim(other) == 2 and other.shape != image.shape:
            raise ValueError(
                f"the {what} of {name} has the shape {other.shape}, but the image has {image.shape}"
            )
    with np.errstate(over="ignore"):
        grey = image.astype(np.float32, order="C")
    if image.dtype.kind == "f":
        grey[~(np.abs(grey) < PREPROCESSING.largest_grey)] = np.nan
    if given.mask is not None:
        grey[~given.mask] = np.nan
    return grey


def _as_negative(
    grey: Array, dtype: np.dtype[Any], given: OpticsOptions
) -> tuple[Array, OpticsOptions]:
    """The inverted image, and the options that users give in the grey levels of their own."""
    white = white_level(dtype)
    if given.background is not None:
        given = replace(given, background=white - given.background)
    if given.saturation is not None and given.saturation < math.inf:
        given = replace(given, saturation=white - given.saturation)
    return white - grey, given


def _saturation(grey: Array, dtype: np.dtype[Any]) -> float:
    """The highest grey level, if pixels pile up there."""
    tops = np.fmax.reduce(grey, axis=1)
    top = float(np.fmax.reduce(tops))
    if dtype.kind != "f" and top == np.iinfo(dtype).max:
        return top
    if not top > 0:
        return math.inf
    near_top = PREPROCESSING.near_top * top
    high_rows = grey[tops >= near_top]
    high = high_rows[high_rows >= near_top]
    piled = np.count_nonzero(high == top)
    if (
        PREPROCESSING.fewest_piled <= piled < PREPROCESSING.most_piled * grey.size
        and piled > len(high) / 3
    ):
        return top
    return math.inf


def _background(
    grey: Array, given: OpticsOptions, whole_numbers: bool
) -> tuple[Array, Ground, Array | None]:
    """Each tile's level, the noise, and the glow that is taken off ``grey``.

    A mask that was painted into it becomes NaN.
    """
    ground = measure_ground(grey, whole_numbers)
    glow = None
    if given.background is None:
        far_above_black = np.median(ground.low) > PREPROCESSING.painted_contrast * ground.noise
        if far_above_black and np.count_nonzero(grey[::4, ::4] == 0) > PREPROCESSING.painted_pixels:
            grey[grey == 0] = np.nan
            ground = measure_ground(grey, whole_numbers)
        ground, glow = flatten(grey, ground, whole_numbers)
    if given.noise is not None:
        ground = ground._replace(noise=given.noise, noises=np.full(ground.low.shape, given.noise))
    if given.background is not None:
        return np.zeros_like(ground.low), ground, glow
    return ground.low + BACKGROUND.z_low * ground.noises, ground, glow


def _crosses_above_clutter(
    grey: Array, levels: Array, ground: Ground, mask_glare: bool
) -> tuple[Array, float]:
    """The sure peaks that stand out of the clutter, and its level.

    Hot pixels in ``grey`` are mended, and glare becomes NaN.
    """
    crosses, searched = sure_crosses(grey, levels, ground.noises)
    if mend_hot_pixels(grey, levels, ground.noise, crosses):
        crosses, searched = sure_crosses(grey, levels, ground.noises)
    clutter = clutter_level(crosses[:, 0], ground.noise, searched)
    if clutter and mask_glare:
        grey[glare(grey, levels, clutter)] = np.nan
        return _crosses_above_clutter(grey, levels, ground, mask_glare=False)
    return crosses[crosses[:, 0] >= clutter], clutter


def _mark_saturated(grey: Array, places: Array, levels: Array) -> None:
    """Set their lowest bits, and clear all others."""
    flat = grey.reshape(-1)
    if len(places):
        _raise_domes(grey, places, levels)
    bits = flat.view(np.int32)
    bits &= ~SATURATED
    bits[places] |= SATURATED


def _raise_domes(grey: Array, places: Array, levels: Array) -> None:
    """Flat tops get a slight dome, so that they peak in the middle."""
    flat = grey.reshape(-1)
    height, width = grey.shape
    y, x = np.divmod(places, width)
    floors = levels[y // TILE, x // TILE]
    steps = [step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)]
    neighbours = [
        (y + dy).clip(0, height - 1) * width + (x + dx).clip(0, width - 1) for dy, dx in steps
    ]
    tops = flat[places].copy()
    for _ in range(PREPROCESSING.dome_passes):
        light_around = sum(np.nan_to_num(flat[each] - floors).clip(0) for each in neighbours)
        flat[places] = tops + PREPROCESSING.dome * light_around
